"""The simulation error of a fit, beside its standard errors."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsim.estimators import MOST_RANDOMISATIONS, MslError, covariance, msl_error
from jaxsim.fitting.likelihood._search import Optimum, Search
from jaxsim.fitting.request._coordinates import Terms, Vector

LARGE = 0.1
"""A simulation error beyond this many standard errors draws a warning."""
_ENOUGH_FREEDOM = 10

Square = Float[np.ndarray, "param param"]


class SimulationError(NamedTuple):
    in_search: MslError
    """That of the parameters in the search's coordinates, and of the log-likelihood."""
    ratios: Vector
    """Each reported estimate's root mean square error, over its standard error."""
    in_standard_errors: float
    """The largest relative error of a standard error."""
    hessian: Square | None = None
    """If they are to come from another than the fit's own."""

    def excess(self, tolerance: float) -> float:
        """By what factor the error must fall to meet a tolerance."""
        of_value = float(self.in_search.log_likelihood)
        worst = np.max([self.ratios.max(), of_value / 4, self.in_standard_errors * 2])
        return float(np.nan_to_num(worst / tolerance, nan=np.inf, posinf=np.inf))

    def is_clear(self, tolerance: float) -> bool:
        """Whether it decides, even if the standard errors' part rests on one degree of freedom."""
        excess = self._replace(in_standard_errors=0.0).excess(tolerance)
        return excess > 1.4 or (excess <= 1 and 4 * self.in_standard_errors <= tolerance)


def no_error(n_params: int, value: float = 0.0) -> SimulationError:
    vector = np.full(n_params, value)
    return SimulationError(MslError(np.diag(vector), vector, vector, value, vector), vector, value)


def sobol_draws_needed(n_draws: int, excess: float) -> int:
    """Quasi-random error falls at a rate between 1 / sqrt(n) and 1 / n."""
    return 2 ** int(np.ceil(np.log2(n_draws * min(excess, 1e4) ** 1.5)))


def simulation_error(
    search: Search,
    optimum: Optimum,
    *,
    at_least: int,
    tolerance: float | None = None,
    pools: bool = False,
) -> SimulationError:
    """Add randomisations beyond ``at_least`` only while a few units carry most of the spread.

    Fewer serve if many units carry it, and it is clearly within or beyond a ``tolerance``. With
    ``pools``, the standard errors come from the mean Hessian of all the randomisations.
    """
    if not search.objective.is_simulated:
        return no_error(len(optimum.x))
    runs = [optimum.terms]
    while True:
        runs.append(search.remeasured(optimum, optimum.terms_at, replicate=len(runs)).terms)
        with np.errstate(all="ignore"):
            error = _from_runs(search, optimum, runs, pools)
        freedom = np.nan_to_num(error.in_search.freedom, nan=np.inf)
        is_sure = freedom[~np.asarray(optimum.state.held)].min(initial=np.inf) >= _ENOUGH_FREEDOM
        if len(runs) > at_least:
            if is_sure or not error.ratios.max() < 3 * LARGE or len(runs) >= MOST_RANDOMISATIONS:
                return error
        elif is_sure and tolerance is not None and error.is_clear(tolerance):
            return error


def _pooled(search: Search, optimum: Optimum, runs: list[Terms]) -> Square | None:
    """The mean Hessian, unless it is not that of a maximum."""
    mean, at = np.mean([run.hessian for run in runs], axis=0), optimum.state.at
    state = optimum.state._replace(at=at._replace(hessian=-mean / search.mean_weight))
    return mean if optimum._replace(state=state).is_regular(search.coordinates) else None


def _from_runs(search: Search, optimum: Optimum, runs: list[Terms], pools: bool) -> SimulationError:
    held, objective = np.asarray(optimum.state.held), search.objective
    weights, inverse = objective.weights / search.mean_weight, optimum.inverse_hessian()
    values = np.stack([run.values for run in runs])
    scores = np.where(held, 0, np.stack([run.scores for run in runs]))
    error = msl_error(
        values, scores, weights, inverse, objective.are_draws_shared, objective.processes
    )
    jacobian, total = search.coordinates.reported(optimum.x)[1], objective.processes.total
    of_one = weights / np.sqrt(search.frequencies)
    # The scores sum to zero, so with few units a sandwich vanishes in some direction.
    kinds = "robust" if search.n_units > (~held).sum() else "hessian", "hessian"

    def standard_errors(run: Terms, kind: str) -> Vector:
        try:
            cov = covariance(
                kind, -run.hessian / search.mean_weight, run.scores, of_one, None, held
            )
        except np.linalg.LinAlgError:
            return np.full(len(held), np.nan)
        variance = np.diagonal(jacobian @ cov @ jacobian.T)
        return np.sqrt(total(variance) if kind == "robust" else variance)

    if (pooled := _pooled(search, optimum, runs) if pools else None) is not None:
        # These vary among themselves as the mean would from seed to seed.
        gaps = [(run.hessian - pooled) / np.sqrt(len(runs)) for run in runs]
        runs = [run._replace(hessian=pooled + gap) for run, gap in zip(runs, gaps, strict=True)]
    errors = np.array([[standard_errors(run, kind) for kind in kinds] for run in runs])
    # Beside a boundary the scores vanish and the curvature changes fast, so a standard error
    # means little. The larger kind is then the yardstick, and its own error is not judged.
    is_near = search.coordinates.near_bounds(optimum.x, np.sqrt(np.diagonal(inverse)))
    yardstick = np.where(is_near, errors[0].max(axis=0), errors[0].min(axis=0))
    ratios = np.where(errors[0, 1] > 0, error.root_mean_square(jacobian) / yardstick, 0)
    counts = (errors[0, 1] > 0) & ~is_near
    # The first run's standard errors are the ones reported, and may be the outlier. Their error is
    # then their gap from the mean of all runs, and that mean's own error.
    logs = np.log(errors)
    typical = logs.var(axis=0, ddof=1)
    reported = (logs[0] - logs.mean(axis=0)) ** 2 * (pooled is None) + typical / len(runs)
    wobble = np.nan_to_num(np.sqrt(np.maximum(typical, reported)), nan=1)[:, counts].max(initial=0)
    return SimulationError(error, ratios, float(wobble), pooled)
