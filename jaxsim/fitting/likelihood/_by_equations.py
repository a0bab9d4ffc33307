"""Fitting by simulated scores, moments, EM or sequential simulation.

All start from a rough maximum of the simulated likelihood. They differ only in their equations.
"""

import copy
from typing import NamedTuple, cast

import numpy as np

from jaxsim.errors import Status
from jaxsim.estimators import noise_of_total
from jaxsim.fitting.likelihood._diagnosis import refuse_singular
from jaxsim.fitting.likelihood._equation_objective import EquationObjective
from jaxsim.fitting.likelihood._equations import Equations
from jaxsim.fitting.likelihood._rounds import rounds_of
from jaxsim.fitting.likelihood._search import Optimum, Search
from jaxsim.fitting.likelihood._simulation_error import LARGE, SimulationError, no_error
from jaxsim.fitting.likelihood._strategy import Solution
from jaxsim.fitting.request._coordinates import Vector
from jaxsim.fitting.request._methods import MSM
from jaxsim.fitting.request._options import AutoDraws
from jaxsim.fitting.request._record import Job, JTest, j_test_of
from jaxsim.fitting.request._uniforms import draws_needed, with_enough_draws
from jaxsim.models import AdaptedLikelihood, ChoiceSpecification
from jaxsim.runtime import Runner

PILOT_DRAWS = AutoDraws(tolerance=0.06, limit=2048)
_DEFAULT_DRAWS = AutoDraws(tolerance=0.1, limit=4096)
_MOST_ROUNDS = 30
_STEPS_OVER_JUMPS = 40
# Squared distances from the root, in standard errors: the one aimed for, and the one accepted. The
# Jacobian is only near the truth, so the last digits may be out of reach.
_SETTLED, _AS_NEAR_AS_JUMPS_ALLOW = (1e-7, 1e-4), (1e-3, 0.05)


class Root(NamedTuple):
    solution: Solution
    j_test: JTest | None
    failure: str
    """Why it failed, where the general diagnosis would not know."""
    caution: str


class RootSearch:
    def __init__(self, pilot: Optimum, search: Search, job: Job, runner: Runner) -> None:
        self._pilot, self._likelihood, self._job, method = pilot, search, job, job.method
        self._options = method if isinstance(method, MSM) else MSM()
        if self._options.extra:
            spec = cast(ChoiceSpecification, job.spec)
            extra = spec.extra_instruments(self._options.extra, job.data)
            runner = job.runner({**job.problem.data, "extra": extra})
        # A parameter that the likelihood holds on a bound has no equation to satisfy.
        held, coordinates = np.asarray(pilot.state.held), copy.copy(search.coordinates)
        coordinates.lower, coordinates.upper = (
            np.where(held, pilot.x, b) for b in (coordinates.lower, coordinates.upper)
        )
        coordinates.fixed = held
        directions = coordinates.stored_jacobian(pilot.x)[:, ~held]
        self._objective = EquationObjective(job, runner, directions)
        self._search = Search(self._objective, coordinates, search.progress)
        self._is_diagonal = self._options.weighting == "diagonal"

    def _hessian(self, x: Vector) -> np.ndarray:
        """The log-likelihood's, in the stored parameters: the expected Jacobian of a score."""
        search, pilot = self._likelihood, self._pilot
        if not search.coordinates.has_kinks:
            return search.objective(search.coordinates.stored(x), pilot.n_draws, 0).hessian
        free = ~np.asarray(pilot.state.held)
        back = np.linalg.pinv(search.coordinates.stored_jacobian(x)[:, free])
        return back.T @ search.remeasured(pilot, x).terms.hessian[np.ix_(free, free)] @ back

    def _round(
        self,
        equations: Equations,
        x: Vector,
        n_draws: int,
        jacobian: np.ndarray | None = None,
        *,
        follow: bool = False,
    ) -> Optimum:
        stored = self._search.coordinates.stored(x)
        self._objective.begin(equations, stored, n_draws, self._is_diagonal, follow)
        self._objective.jacobian = jacobian
        # At a kink a score jumps, and so does an instrument.
        is_smooth = equations.is_smooth and not self._search.coordinates.has_kinks
        tolerance, enough = _SETTLED if is_smooth else _AS_NEAR_AS_JUMPS_ALLOW
        # A smooth score has an exact root, and the solver's own tolerance finds it.
        tolerance *= not (equations.is_score and is_smooth)
        optimum = self._search.climb(
            x, n_draws, tolerance=tolerance, max_steps=0 if self._objective.n_failed else 30
        )
        if not (is_smooth or optimum.state.decrement < enough or self._objective.n_failed):
            optimum = self._over_jumps(optimum, tolerance)
        if optimum.state.decrement < enough:
            is_regular = optimum.is_regular(self._search.coordinates)
            return optimum.with_status(Status.CONVERGED if is_regular else Status.SINGULAR)
        return optimum

    def _over_jumps(self, stalled: Optimum, tolerance: float) -> Optimum:
        """Shrinking Newton steps, taken even uphill: a descent stops at the first large jump."""
        best = latest = stalled
        for step in range(_STEPS_OVER_JUMPS):
            if not np.isfinite(latest.state.decrement) or best.state.decrement < tolerance:
                break
            move = latest.inverse_hessian() @ latest.state.at.gradient / (1 + step / 4)
            latest = self._search.climb(latest.x - move, stalled.n_draws, max_steps=0)
            best = min(best, latest, key=lambda optimum: float(optimum.state.decrement))
        return best

    def _with_jacobian(self, optimum: Optimum, jacobian: np.ndarray) -> Optimum:
        self._objective.jacobian = jacobian
        at, terms = self._search.evaluate(optimum.x, optimum.n_draws)
        optimum = optimum._replace(state=optimum.state._replace(at=at), terms=terms)
        is_regular = optimum.is_regular(self._search.coordinates)
        return optimum if is_regular else optimum.with_status(Status.SINGULAR)

    def _renewing(self, equations: Equations, x: Vector, n_draws: int) -> Optimum:
        """The root when the instruments are renewed at every point, as if they were iterated."""
        hessian, coordinates = self._hessian(x), self._search.coordinates
        # A narrower difference would drown in rounding.
        width = 1e-4 if self._objective.dtype == np.float64 else 0.03
        width = 0.5 if coordinates.has_kinks else width

        def full_jacobian(optimum: Optimum) -> np.ndarray:
            stored = coordinates.stored(optimum.x)
            return self._objective.full_jacobian(stored, n_draws, hessian, width)

        optimum = self._round(equations, x, n_draws, hessian, follow=True)
        if not optimum.converged:
            optimum = self._round(
                equations, optimum.x, n_draws, full_jacobian(optimum), follow=True
            )
        return (
            self._with_jacobian(optimum, full_jacobian(optimum)) if optimum.converged else optimum
        )

    def _root(
        self, adapted: AdaptedLikelihood | None, x: Vector, n_draws: int
    ) -> tuple[Optimum, Equations]:
        rounds, has_extra = rounds_of(self._job, adapted, n_draws), bool(self._options.extra)
        is_iterated = self._options.instruments == "iterated"
        if rounds[0].is_score:
            optimum = self._round(rounds[0], x, n_draws, self._hessian(x))
            if optimum.converged:
                optimum = self._with_jacobian(optimum, self._hessian(optimum.x))
        elif is_iterated and not has_extra:
            optimum = self._renewing(rounds[0], x, n_draws)
        else:
            # Each further round renews the instruments and the weighting.
            n_more = _MOST_ROUNDS if is_iterated else len(rounds) > 1 or has_extra
            optimum = self._round(rounds[0], x, n_draws)
            for _ in range(n_more):
                if not optimum.converged or (is_iterated and optimum.state.n_steps == 0):
                    break
                optimum = self._round(rounds[-1], optimum.x, n_draws)
            if is_iterated and optimum.converged and optimum.state.n_steps:
                optimum = optimum.with_status(Status.MAX_STEPS)
        return refuse_singular(optimum, self._likelihood.coordinates), rounds[-1]

    def _error(self, optimum: Optimum, is_score: bool) -> SimulationError:
        """The spread over seeds, and for a score the gap to the likelihood's maximum."""
        search, inverse = self._search, optimum.inverse_hessian()
        weights = self._objective.weights / search.mean_weight
        runs = [
            optimum.terms.scores,
            *(search.evaluate(optimum.x, optimum.n_draws, k)[1].scores for k in (1, 2)),
        ]
        moves = np.stack(runs) @ inverse
        with np.errstate(invalid="ignore"):
            spread, _ = noise_of_total(moves, weights, processes=self._objective.processes)
        gap = (optimum.x - self._pilot.x) * is_score
        # Only a gap that the spread and the pilot's own error cannot explain counts as bias.
        noise = 9 * (np.diagonal(spread) + PILOT_DRAWS.tolerance**2 * np.diagonal(inverse))
        bias = np.where(gap**2 > noise, gap, 0)
        error = no_error(len(gap)).in_search._replace(spread=spread, bias=bias)
        jacobian = search.coordinates.reported(optimum.x)[1]
        errors = np.sqrt(np.diagonal(jacobian @ inverse @ jacobian.T))
        ratios = error.root_mean_square(jacobian) / np.where(errors > 0, errors, np.inf)
        return SimulationError(error, np.asarray(ratios), 0.0)

    def solve(self, adapted: AdaptedLikelihood | None) -> Root:
        plan = self._job.request.n_draws
        auto = _DEFAULT_DRAWS if plan is None else plan
        first, limit = (256, auto.limit) if isinstance(auto, AutoDraws) else (int(auto),) * 2
        tolerance = auto.tolerance if isinstance(auto, AutoDraws) else np.inf

        def attempt(count: int) -> tuple[tuple[Optimum, Equations, SimulationError], int]:
            optimum, equations = self._root(adapted, self._pilot.x, count)
            if self._objective.n_failed or not optimum.converged:
                return (optimum, equations, no_error(len(optimum.x), np.nan)), 0
            error = self._error(optimum, equations.is_score)
            return (optimum, equations, error), draws_needed(count, error.ratios.max() / tolerance)

        optimum, equations, error = with_enough_draws(attempt, first, limit)
        count, worst = optimum.n_draws, float(error.ratios.max())
        if self._objective.n_failed:
            text = (
                f"Accept-reject accepted none of its {equations.counts(count)[0]:,} "
                f"proposals for {self._objective.n_failed:,} units, whose scores are missing. "
                "Raise MSS(n_proposals=...), or use bound='ghk' or another simulator."
            )
            optimum = optimum.with_status(Status.OUT_OF_UNIFORMS)
            return Root(self._finished(optimum, error), None, text, "")
        if not optimum.converged:
            return Root(self._finished(optimum, error), None, "", "")
        caution, errors = "", np.sqrt(np.diagonal(optimum.inverse_hessian()))
        bias = np.abs(error.in_search.bias) / np.where(errors > 0, errors, np.inf)
        if bias.max() > LARGE:
            name = self._search.coordinates.names[int(bias.argmax())]
            caution = (
                f"With {count:,} draws {name} is {bias.max():.2g} standard errors from the "
                "likelihood's maximum, which is more than noise. Use more draws, or more sweeps."
            )
        elif isinstance(plan, AutoDraws) and worst > plan.tolerance:
            caution = (
                f"The limit of {count:,} draws was reached with a simulation error of {worst:.2g} "
                "standard errors, which the standard errors include. Raise AutoDraws(limit=...)."
            )
        return Root(self._finished(optimum, error), self._j_test(optimum), "", caution)

    def _j_test(self, optimum: Optimum) -> JTest | None:
        df = int(self._objective.rank - (~optimum.state.held).sum())
        if df < 1 or self._is_diagonal:
            return None
        return j_test_of(2 * float(optimum.state.at.value), df)

    def _finished(self, optimum: Optimum, error: SimulationError) -> Solution:
        """The solution, with the log-likelihood in place of the moments' square."""
        likelihood = self._likelihood.evaluate(optimum.x, self._pilot.n_draws)[1]
        terms = optimum.terms._replace(value=likelihood.value, values=likelihood.values)
        return Solution(optimum._replace(terms=terms), error)
