"""The best of many searches for latent classes: EM from each start, then Newton."""

import numpy as np
import pandas as pd

from jaxsim.errors import Status
from jaxsim.fitting.likelihood._search import Optimum, Search
from jaxsim.fitting.likelihood._simulation_error import no_error
from jaxsim.fitting.likelihood._strategy import Solution, first_draws, locate, maxima_table, solve
from jaxsim.fitting.request._coordinates import Vector
from jaxsim.fitting.request._options import AutoDraws
from jaxsim.fitting.request._record import Request
from jaxsim.fitting.request._starts import distinct
from jaxsim.models import ClassSearch

# Searches whose log-likelihoods differ by less than this many roundings reached the same height.
_ROUNDINGS = 10
_LEAST_GAP = 1e-6
# The same, on the few draws with which each start is tried, if it has proposals of its own.
_NOISE = 1.0
# A higher maximum that draws as many starts as the best one is then missed once in 2**10 fits.
_ENOUGH_ARRIVALS = 10
_MOST_TIMES_THE_STARTS = 3


def from_class_starts(
    search: Search, classes: ClassSearch, request: Request, plan: int | AutoDraws
) -> tuple[Solution, pd.DataFrame, int, str]:
    """The solution, the distinct maxima, the number of starts, and the cause of any failure.

    A search that fails above every proper maximum is the answer: the highest of those maxima is
    then not the maximum likelihood estimate.
    """
    coordinates, rng = search.coordinates, np.random.default_rng(request.seed)
    given = (coordinates.start != classes.default_start) & ~coordinates.fixed
    n_starts = request.n_starts or (1 if (given | coordinates.fixed).all() else classes.n_starts)
    is_simulated = search.objective.is_simulated

    def climb(x: Vector) -> Optimum:
        if is_simulated:
            return locate(search, x, first_draws(plan))
        return search.climb(x, 1, is_lost=classes.has_run_off)

    optima = [climb(classes.around(coordinates.start, given))] if given.any() else []
    wanted = np.where(given, coordinates.start, np.nan) if given.any() else None
    optima += [climb(classes.random_start(rng)) for _ in range(n_starts - len(optima))]
    if request.n_starts is None and n_starts > 1 and not is_simulated:
        while len(optima) < _MOST_TIMES_THE_STARTS * n_starts and _is_rarely_reached(optima):
            optima.append(climb(classes.random_start(rng)))

    maxima = sorted((one for one in optima if one.converged), key=_depth)
    groups = distinct(maxima, lambda known, optimum: not _is_above(known, optimum))
    best = min(optima, key=_depth)
    if groups and not _is_above(best, groups[0][0]):
        best = groups[0][0]
    x, error = classes.ordered(best.x, wanted), no_error(len(best.x), 0.0)
    if is_simulated:
        is_grouped, (best, error) = best.converged, solve(search, x, plan)
        if not np.array_equal(x := classes.ordered(best.x, wanted), best.x) and best.converged:
            best, error = solve(search, x, plan)
        others, own = groups[is_grouped:], [best, *(groups[0][1:] if is_grouped else ())]
        groups = [own] * best.converged + others
    else:
        best = _moved(search, best, x)
    rows = [classes.ordered(group[0].x, wanted) for group in groups]

    cause = ""
    if not (best.converged and coordinates.fixed.any()):
        cause = classes.fault(best.state) or ""
    if cause and best.converged:
        best, groups, rows = best.with_status(Status.SINGULAR), groups[1:], rows[1:]
    error = error if best.converged else no_error(len(best.x), np.nan)
    return Solution(best, error), maxima_table(search, groups, rows), len(optima), cause


def _depth(optimum: Optimum) -> float:
    return float(np.nan_to_num(optimum.state.at.value, nan=np.inf))


def _is_above(one: Optimum, other: Optimum) -> bool:
    rounding = _ROUNDINGS * float(other.state.eps) * abs(_depth(other))
    return _depth(one) < _depth(other) - max(
        rounding, _LEAST_GAP if one.adapted_at is None else _NOISE
    )


def _is_rarely_reached(optima: list[Optimum]) -> bool:
    """Whether few searches ended at the best maximum, which suggests that others are unseen."""
    best = min(optima, key=_depth)
    return best.converged and sum(not _is_above(best, one) for one in optima) < _ENOUGH_ARRIVALS


def _moved(search: Search, optimum: Optimum, x: Vector) -> Optimum:
    """The optimum at ``x``, where its classes have other numbers, if the verdict there agrees."""
    if np.array_equal(x, optimum.x):
        return optimum
    moved = search.climb(x, 1)
    return moved if moved.converged == optimum.converged else optimum
