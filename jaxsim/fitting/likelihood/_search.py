"""Newton steps on a problem, driven from Python."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Array, Float, Int

from jaxsim.errors import Status
from jaxsim.estimators import (
    ROUNDS_AMONG_KINKS,
    STEPS_AMONG_KINKS,
    covariance,
    hessian_across_kinks,
    is_settled,
)
from jaxsim.fitting.likelihood._objective import Objective
from jaxsim.fitting.request._coordinates import Coordinates, Terms, Vector
from jaxsim.fitting.request._progress import Progress
from jaxsim.solvers import NewtonState, Quadratic, newton_steps

# At this decrement the curvature is settled to five digits, and the last step mends the rest.
_SIMULATED_TOLERANCE = 1e-9
_LONG_CLIMB = 20


class Optimum(NamedTuple):
    """Where a search stands, with the derivatives there in the search's coordinates."""

    state: NewtonState
    terms: Terms
    n_draws: int
    adapted_at: Vector | None
    """Where the proposals were fitted."""
    terms_at: Vector
    """A converged search has taken one tiny step beyond this."""

    @property
    def x(self) -> Vector:
        return np.asarray(self.state.x)

    @property
    def converged(self) -> bool:
        return bool(self.state.status == Status.CONVERGED)

    @property
    def has_failed(self) -> bool:
        return int(self.state.status) not in (Status.CONVERGED, Status.RUNNING)

    def with_status(self, status: Status, **fields: np.ndarray) -> "Optimum":
        return self._replace(state=self.state._replace(status=status.value, **fields))

    def is_regular(self, coordinates: Coordinates) -> bool:
        """Whether the log-likelihood is clearly concave here, and no covariance is singular."""
        free = ~np.asarray(self.state.held)
        hessian = np.asarray(self.state.at.hessian)[np.ix_(free, free)]
        if not (np.isfinite(hessian).all() and (np.diagonal(hessian) > 0).all()):
            return False
        size = np.sqrt(np.diagonal(hessian))
        concave = (np.linalg.eigvalsh(hessian / size[:, None] / size) > 1e-9).all()
        return bool(concave and (coordinates.room_to_singular(self.x) > 0).all())

    def ahead(self, coordinates: Coordinates) -> Vector:
        """After the next Newton step, if that is short and safe enough to take unseen."""
        if self.converged or self.state.decrement > 1 or not self.is_regular(coordinates):
            return self.x
        x = self.x - self.inverse_hessian() @ self.state.at.gradient
        return x if ((coordinates.lower <= x) & (x <= coordinates.upper)).all() else self.x

    def inverse_hessian(self) -> Float[np.ndarray, "param param"]:
        """The covariance if weights had mean one, with zeros for the parameters on a bound."""
        blank = np.zeros((1, len(self.x)))
        inverse = covariance(
            "hessian", self.state.at.hessian, blank, np.ones(1), None, self.state.held
        )
        return np.asarray(inverse)


class Search:
    def __init__(
        self,
        objective: Objective,
        coordinates: Coordinates,
        progress: Progress,
        frequencies: Int[np.ndarray, " unit"] | None = None,
    ) -> None:
        self.objective, self.coordinates, self.progress = objective, coordinates, progress
        self.frequencies = np.ones(len(objective.weights)) if frequencies is None else frequencies
        """How many independent units each of the objective's stands for."""
        self.n_units = int(objective.processes.total(self.frequencies @ (objective.weights != 0)))
        # The solver's tolerance is in standard errors, which must not shrink as the weights grow.
        self.mean_weight = float(objective.processes.total(objective.weights.sum())) / self.n_units
        self.tolerance = _SIMULATED_TOLERANCE if objective.is_simulated else 0.0
        """The decrement at which a search has converged, if rounding allows less."""
        self._adapted_at: Vector | None = None

    def within(self, coordinates: Coordinates) -> "Search":
        """The search with other limits. It takes the objective over for as long as it runs."""
        self._adapted_at = None
        other = copy.copy(self)
        other.coordinates = coordinates
        return other

    def adapt(self, x: Vector) -> None:
        if not np.array_equal(x, self._adapted_at):  # type: ignore
            self.objective.adapt(self.coordinates.stored(x))
        self._adapted_at = x

    def restore(self, optimum: Optimum) -> None:
        """Go back to the objective on which an optimum was found."""
        if optimum.adapted_at is not None:
            self.adapt(optimum.adapted_at)

    def log_likelihood(self, optimum: Optimum) -> float:
        return float(-optimum.state.at.value * self.mean_weight)

    def evaluate(self, x: Vector, n_draws: int, replicate: int = 0) -> tuple[Quadratic, Terms]:
        """Minus the log-likelihood with weights of mean one, and the terms that it sums."""
        terms = self.objective(self.coordinates.stored(x), n_draws, replicate)
        with np.errstate(all="ignore"):
            terms = self.coordinates.pull_back(x, terms)
            value, gradient, hessian = (-part / self.mean_weight for part in terms[:3])
        self.progress.step(float(terms.value), n_draws)
        # A fixed parameter may sit where its own derivatives do not exist.
        fixed = self.coordinates.fixed
        hessian = np.where(fixed[:, None] | fixed, np.eye(len(x)), hessian)
        return Quadratic(value, np.where(fixed, 0, gradient), hessian), terms

    def remeasured(self, near: Optimum, x: Vector, replicate: int = 0) -> Optimum:
        """With the derivatives at ``x``, and a Hessian that takes in the curvature of any kinks."""

        def gradients(points: Float[Array | np.ndarray, "point param"]) -> np.ndarray:
            return np.stack([self.evaluate(p, near.n_draws, replicate)[0].gradient for p in points])

        at, terms = self.evaluate(x, near.n_draws, replicate)
        if self.coordinates.has_kinks:
            free = ~np.asarray(near.state.held)
            wide = np.asarray(hessian_across_kinks(gradients, x, near.state.at.hessian, free))
            at, terms = at._replace(hessian=wide), terms._replace(hessian=-self.mean_weight * wide)
        return near._replace(state=near.state._replace(x=x, at=at), terms=terms, terms_at=x)

    def climb(
        self,
        start: Vector | Optimum,
        n_draws: int,
        *,
        tolerance: float = 0.0,
        max_steps: int = 200,
        hessian: Float[np.ndarray, "param param"] | None = None,
        is_lost: Callable[[Vector], bool] | None = None,
    ) -> Optimum:
        """Take Newton steps until they end, or until the decrement is below ``tolerance``.

        A ``hessian`` stands in for the exact one at every step. A long climb is given up at a
        point that ``is_lost``.
        """
        latest: list[Any] = [None, None, None]

        def objective(x: Vector) -> Quadratic:
            at, terms = self.evaluate(x, n_draws)
            latest[:] = at.gradient, terms, x
            return at if hessian is None else at._replace(hessian=hessian)

        first = start.state if isinstance(start, Optimum) else start
        seen = (start.terms, start.terms_at) if isinstance(start, Optimum) else None
        lower, upper = self.coordinates.lower, self.coordinates.upper
        state: Any = None
        for state in newton_steps(
            objective,
            first,
            lower=lower,
            upper=upper,
            max_steps=max_steps,
            dtype=self.objective.dtype,
            tolerance=self.tolerance,
        ):
            if seen is None or np.array_equal(latest[0], state.at.gradient):
                seen = latest[1], latest[2]
            if state.decrement < tolerance:
                break
            is_long = state.status == Status.RUNNING and state.n_steps >= _LONG_CLIMB
            if is_long and is_lost and is_lost(np.asarray(state.x)):
                state = state._replace(status=Status.MAX_STEPS.value)
                break
        terms, x = cast(tuple[Terms, Vector], seen)
        return Optimum(state, terms, n_draws, self._adapted_at, x)

    def resume(self, near: Optimum) -> Optimum:
        """Carry a climb that stopped early on to its end."""
        if not self.coordinates.has_kinks or near.state.status == Status.NOT_FINITE:
            return self.climb(near, near.n_draws)
        for _ in range(ROUNDS_AMONG_KINKS):
            hessian = np.asarray(near.state.at.hessian)
            optimum = self.climb(
                near.x, near.n_draws, tolerance=1e-4, max_steps=STEPS_AMONG_KINKS, hessian=hessian
            )
            step, near = optimum.x - near.x, self.remeasured(optimum, optimum.x)
            is_near = is_settled(near.state) and abs(step @ hessian @ step) < 1
            if is_near and near.is_regular(self.coordinates):
                return near.with_status(Status.CONVERGED)
        if is_settled(near.state) and not near.is_regular(self.coordinates):
            return near.with_status(Status.SINGULAR)
        return near if near.has_failed else near.with_status(Status.MAX_STEPS)
