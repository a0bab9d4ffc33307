"""A problem's log-likelihood and its derivatives, evaluated from Python."""

import abc
from typing import cast

import numpy as np
from jaxtyping import PyTree

from jaxsim.estimators import are_shared, derivatives_task, takes_blocks
from jaxsim.fitting.request._coordinates import Terms, Vector
from jaxsim.fitting.request._uniforms import Uniforms
from jaxsim.models import Adapted, AdaptedLikelihood, UnitLikelihood
from jaxsim.runtime import Runner, shaped_like


class Objective(abc.ABC):
    """What a search maximises, in the stored parameters. Replicate zero is the fit's own draws."""

    is_adapted = takes_blocks = are_draws_shared = is_simulated = needs_few_draws = False

    def __init__(self, runner: Runner, like: PyTree) -> None:
        self._runner, self._like = runner, like
        self.weights, self.dtype = runner.weights, runner.hardware.dtype
        self.processes = runner.hardware.processes

    @abc.abstractmethod
    def __call__(self, x: Vector, n_draws: int, replicate: int) -> Terms: ...

    def adapt(self, x: Vector) -> None:
        """Fit each unit's proposal at this point."""
        raise NotImplementedError


class LikelihoodObjective(Objective):
    def __init__(
        self, function: UnitLikelihood, runner: Runner, like: PyTree, uniforms: Uniforms
    ) -> None:
        super().__init__(runner, like)
        self._function, self._plain, self._uniforms = function, runner, uniforms
        self.is_adapted, self.is_simulated = function.is_adapted, function.n_dims > 0
        self.needs_few_draws = function.needs_few_draws
        self.takes_blocks = takes_blocks(function)
        self.are_draws_shared = uniforms.given is not None and bool(are_shared(uniforms.given))

    def adapt(self, x: Vector) -> None:
        task = cast(AdaptedLikelihood, self._function).proposing(shaped_like(self._like, x))
        self._runner = self._plain.with_outputs(task, join=Adapted)

    def __call__(self, x: Vector, n_draws: int, replicate: int) -> Terms:
        uniforms = self._uniforms.make(n_draws, replicate, may_be_longer=self.takes_blocks)
        params = shaped_like(self._like, x)
        task = derivatives_task(self._function, params, np.array(n_draws, np.int32))
        each, hessian, _ = self._runner.run(task, uniforms)
        values, scores = (part.astype(float, copy=False) for part in each)
        with np.errstate(invalid="ignore", over="ignore"):
            value, score = (self.processes.total(self.weights @ part) for part in (values, scores))
            return Terms(value, score, (hessian + hessian.T) / 2, values, scores)
