"""A problem's log-likelihood and its derivatives, evaluated from Python."""

import abc
from collections.abc import Callable
from typing import cast

import jax
import numpy as np
from jaxtyping import Int, PyTree

from jaxsim.estimators import are_shared, derivatives_task, takes_blocks
from jaxsim.fitting.request._coordinates import Terms, Vector
from jaxsim.fitting.request._uniforms import Uniforms
from jaxsim.models import Adapted, AdaptedLikelihood, UnitLikelihood
from jaxsim.runtime import Outputs, Runner, shaped_like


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
    """With ``places``, the function has further parameters, which stay at zero."""

    def __init__(
        self,
        function: UnitLikelihood,
        runner: Runner,
        like: PyTree,
        uniforms: Uniforms,
        places: Int[np.ndarray, " param"] | slice = np.s_[:],
    ) -> None:
        super().__init__(runner, like)
        self._function, self._plain, self._uniforms = function, runner, uniforms
        self._places = places
        self.is_adapted, self.is_simulated = function.is_adapted, function.n_dims > 0
        self.needs_few_draws = function.needs_few_draws
        self.takes_blocks = takes_blocks(function)
        self.are_draws_shared = uniforms.given is not None and bool(are_shared(uniforms.given))

    def _params(self, x: Vector) -> PyTree:
        whole = np.zeros(sum(leaf.size for leaf in jax.tree.leaves(self._like)))
        whole[self._places] = x
        return shaped_like(self._like, whole)

    def adapt(self, x: Vector) -> None:
        task = cast(AdaptedLikelihood, self._function).proposing(self._params(x))
        self._runner = self._plain.with_outputs(task, join=Adapted)

    def begin(self, x: Vector, n_draws: int, replicate: int) -> Callable[[], Outputs]:
        """Start to compile what a call needs."""
        uniforms = self._uniforms.make(n_draws, replicate, may_be_longer=self.takes_blocks)
        counts = np.array(n_draws, np.int32), len(self.weights)
        task = derivatives_task(self._function, self._params(x), *counts)
        return self._runner.begin(task, uniforms)

    def __call__(self, x: Vector, n_draws: int, replicate: int) -> Terms:
        (values, scores), hessian, _ = self.begin(x, n_draws, replicate)()
        own = self._places
        values, scores = (part.astype(float, copy=False) for part in (values, scores[:, own]))
        with np.errstate(invalid="ignore", over="ignore"):
            value, score = (self.processes.total(self.weights @ part) for part in (values, scores))
            return Terms(value, score, ((hessian + hessian.T) / 2)[own][:, own], values, scores)
