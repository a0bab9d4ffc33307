"""Newton steps on a problem, driven from Python."""

from typing import Any, NamedTuple

import numpy as np

from jaxsim.errors import Status
from jaxsim.fitting._coordinates import Coordinates, Vector
from jaxsim.fitting._objective import Objective, Terms
from jaxsim.fitting._progress import Progress
from jaxsim.solvers import NewtonState, Quadratic, newton_steps


class Optimum(NamedTuple):
    """Where a search ended, with the derivatives there in the search's coordinates."""

    state: NewtonState
    terms: Terms
    n_draws: int

    @property
    def x(self) -> Vector:
        return np.asarray(self.state.x)

    @property
    def converged(self) -> bool:
        return bool(self.state.status == Status.CONVERGED)


class Search:
    def __init__(self, objective: Objective, coordinates: Coordinates, progress: Progress) -> None:
        self.objective, self.coordinates, self._progress = objective, coordinates, progress
        # The solver's tolerance is in standard errors, which must not shrink as the weights grow.
        self._mean_weight = objective.weights.mean()

    def evaluate(self, x: Vector, n_draws: int) -> tuple[Quadratic, Terms]:
        """Minus the log-likelihood with weights of mean one, and the terms that it sums."""
        weights = self.objective.weights
        terms = self.objective(self.coordinates.stored(x), n_draws)
        with np.errstate(all="ignore"):
            terms = self.coordinates.pull_back(x, terms, weights)
            total = weights @ terms.values, weights @ terms.scores, terms.hessian
        self._progress.step(float(total[0]), n_draws)
        value, gradient, hessian = (-part / self._mean_weight for part in total)
        # A fixed parameter may sit where its own derivatives do not exist.
        fixed = self.coordinates.fixed
        hessian = np.where(fixed[:, None] | fixed, np.eye(len(x)), hessian)
        return Quadratic(value, np.where(fixed, 0, gradient), hessian), terms

    def climb(self, start: Vector, n_draws: int, *, roughly: float = 0.0) -> Optimum:
        """Take Newton steps until they end, or until the decrement is below ``roughly``."""
        latest: list[Any] = []

        def objective(x: Vector) -> Quadratic:
            at, terms = self.evaluate(x, n_draws)
            latest[:] = x, terms
            return at

        lower, upper = self.coordinates.lower, self.coordinates.upper
        best = None
        for state in newton_steps(objective, start, lower=lower, upper=upper):
            is_new = best is None or np.array_equal(latest[0], state.x)
            best = Optimum(state, latest[1] if is_new or best is None else best.terms, n_draws)
            if state.decrement < roughly:
                break
        assert best is not None
        return best
