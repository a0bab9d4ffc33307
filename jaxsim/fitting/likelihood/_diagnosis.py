"""Saying in words how a fit ended."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxsim.errors import Status
from jaxsim.fitting.likelihood._search import Optimum, Search
from jaxsim.fitting.request._coordinates import Coordinates
from jaxsim.models import Comparisons, Problem, Specification, is_near_singular, separating
from jaxsim.solvers import Quadratic, newton_steps

# Twice the loss in log-likelihood that rejects a zero standard deviation at 5%: half of the
# statistic's mass is at zero, so this is the 90% point of a chi-squared with one degree.
_BOUNDARY_STATISTIC = 2.706
# Near zero the log-likelihood is quadratic in the variance, so a standard deviation's t-ratio
# is about twice the root of the statistic. Beyond this ratio there is no need to look.
_CLEAR_OF_ZERO = 3.6
# An index with a standard error this large says nothing of an outcome's probability.
_LOOSE = 5.0
_UNITS_AT_A_TIME = 4096


def some(items: Sequence[object], most: int = 8) -> str:
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more


def refuse_singular(optimum: Optimum, coordinates: Coordinates) -> Optimum:
    """A search that ends against a singular covariance has found no maximum."""
    stopped = coordinates.room_to_singular(optimum.x) <= 0
    if not stopped.any():
        return optimum
    return optimum.with_status(Status.STALLED, at_fault=stopped)


def _no_finite_maximum(named: str) -> str:
    return (
        f"No finite maximum: the log-likelihood keeps rising as {named} run off without limit. "
        "Some outcomes are predicted perfectly (separation). Drop the term or those cases, or "
        "hold it with fixed=. Bounds serve too, if they are narrow enough to bind."
    )


def _comparisons(spec: Specification, problem: Problem, units: np.ndarray) -> Comparisons | None:
    return spec.comparisons(jax.tree.map(lambda leaf: np.asarray(leaf)[units], problem.data))


def _has_a_loose_index(optimum: Optimum, spec: Specification, problem: Problem) -> bool:
    """Whether the likelihood all but ignores some outcome's index, as if that were certain."""
    counted, inverse = np.flatnonzero(np.asarray(problem.weights)), optimum.inverse_hessian()
    for units in np.array_split(counted, 1 + len(counted) // _UNITS_AT_A_TIME):
        if (rows := _comparisons(spec, problem, units)) is None:
            break
        n = rows.margins.shape[1]
        variances = np.einsum("ik,ik->i", rows.margins @ inverse[:n, :n], rows.margins)
        variances = variances[variances > 0]
        if len(variances) and variances.max() > min(_LOOSE**2, 1e4 * np.median(variances)):
            return True
    return False


def separation(
    optimum: Optimum, coordinates: Coordinates, spec: Specification, problem: Problem
) -> str:
    """The message for data that leave no finite maximum, and otherwise nothing.

    Far along a flat ridge, simulation noise or rounding can pass for a maximum.
    """
    if spec.processes.is_shared:
        return ""
    if cause := spec.unbounded(problem, np.isinf(coordinates.upper)):
        return cause
    if optimum.converged:
        is_exact = not problem.n_dims and optimum.state.eps < 1e-12
        if is_exact or not _has_a_loose_index(optimum, spec, problem):
            return ""
    if (rows := _comparisons(spec, problem, np.asarray(problem.weights) > 0)) is None:
        return ""
    n = rows.margins.shape[1]
    at_fault = separating(rows, np.isinf(coordinates.lower[:n]), np.isinf(coordinates.upper[:n]))
    named = some([coordinates.names[k] for k in np.flatnonzero(at_fault)], 30)
    return named and _no_finite_maximum(named)


def _not_finite(optimum: Optimum, named: str, labels: Sequence[object], arrays: PyTree) -> str:
    terms = optimum.terms
    has_value = np.isfinite(terms.values)
    bad = ~has_value if not has_value.all() else ~np.isfinite(terms.scores).all(axis=1)
    where = f" for unit {some([labels[k] for k in np.flatnonzero(bad).tolist()])}" * bool(bad.any())
    what = f"the derivatives in {named} are" if has_value.all() else "the log-likelihood is"
    advice = why_not_finite(arrays, np.asarray(bad), is_derivative=bool(has_value.all()))
    return f"The fit could not begin: {what} not finite at the start{where}. {advice}"


def why_not_finite(arrays: PyTree, units: np.ndarray, *, is_derivative: bool) -> str:
    """What may make these units' function, or only its derivative, NaN or infinite."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(arrays)]
    at_fault = [leaf[units] if leaf.shape[:1] == units.shape else leaf for leaf in leaves]
    advice = "Their data have missing values: fill them in, or drop those units. " * any(
        np.isnan(leaf).any() for leaf in at_fault
    )
    if is_derivative:
        return advice + (
            "An infinite limit has no derivative once it is divided by a scale, nor has a root of "
            "zero, even in the branch of jnp.where that is not taken. Replace such a value before "
            "a parameter acts on it, or give another start."
        )
    return advice + (
        "Look for a logarithm, a root or a division that fails at these values, or for a "
        "covariance that is not positive definite. Give another start, or bounds."
    )


def failure(
    optimum: Optimum, coordinates: Coordinates, spec: Specification, problem: Problem, data: Any
) -> str:
    """Why the search did not converge, naming the parameters at fault."""
    arrays = jax.tree.map(np.asarray, problem.data)
    free = pd.Series(optimum.x, coordinates.names).loc[~coordinates.fixed]
    if cause := spec.misspecified(arrays, ~coordinates.fixed) or spec.why_failed(free):
        return cause
    status = Status(int(optimum.state.status))
    names = coordinates.names
    at_fault = [name for name, bad in zip(names, optimum.state.at_fault, strict=True) if bad]
    named = some(at_fault, 30) or "the parameters"
    if status == Status.NOT_FINITE:
        cause = spec.why_not_finite(coordinates.params(optimum.x), data)
        return cause or _not_finite(optimum, named, spec.unit_labels(data), problem.data)
    is_stopped = (coordinates.room_to_singular(optimum.x) <= 0).any()
    if is_stopped or is_near_singular(spec, coordinates.params(optimum.x), data, problem.data):
        return (
            f"The covariance of the errors runs to singularity, through {named}: the likelihood "
            "has no maximum among definite matrices. Choose simpler errors, or fix one of these."
        )
    if status == Status.SINGULAR:
        cause = spec.explain(at_fault, problem.data) or (
            "The log-likelihood does not change along a combination of them. Look for duplicated "
            "or collinear regressors or error components, or for outcomes predicted perfectly "
            "(separation), and drop or fix one of these parameters."
        )
        return f"Not identified: {named}. {cause}"
    if status == Status.UNBOUNDED:
        return _no_finite_maximum(named)
    how = "ran out of steps" if status == Status.MAX_STEPS else "found no step that improves it"
    return (
        f"Not converged: the search {how} while {named} had not settled. They may be barely "
        "identified, or running off because outcomes are predicted perfectly (separation). Try "
        "another start, more draws, or fixing them."
    )


def on_boundary(search: Search, optimum: Optimum) -> np.ndarray:
    """Which parameters rest on a bound, or are spreads that the data cannot tell from zero."""
    coordinates, state, x = search.coordinates, optimum.state, optimum.x
    held = np.asarray(state.held)
    flagged = held & ~coordinates.fixed
    inverse = optimum.inverse_hessian()
    flagged |= coordinates.room_to_singular(x) ** 2 < _BOUNDARY_STATISTIC * np.diagonal(inverse)
    for k, parameter in enumerate(coordinates.parameters):
        free_spread = parameter.is_spread and not held[k] and coordinates.lower[k] == 0
        if free_spread and x[k] < _CLEAR_OF_ZERO * np.sqrt(inverse[k, k]):
            # The others respond about linearly to the variance, which halves the extrapolation.
            guess = np.clip(
                x - inverse[k] * x[k] / inverse[k, k] / 2, coordinates.lower, coordinates.upper
            )
            flagged[k] = _fits_as_well_at_zero(search, optimum, guess, k)
    return flagged


def _fits_as_well_at_zero(search: Search, optimum: Optimum, guess: np.ndarray, k: int) -> bool:
    """Refit with parameter ``k`` at zero, only until the likelihood ratio test is decided."""
    lower, upper = search.coordinates.lower, search.coordinates.upper.copy()
    upper[k] = 0
    enough = optimum.state.at.value + _BOUNDARY_STATISTIC / 2

    def objective(x: np.ndarray) -> Quadratic:
        return search.evaluate(x, optimum.n_draws)[0]

    for state in newton_steps(
        objective, guess, lower=lower, upper=upper, max_steps=20, dtype=search.objective.dtype
    ):
        if state.at.value < enough:
            return True
        # A Newton step gains about half the decrement, so this leaves a margin of two.
        if state.at.value - state.decrement > enough:
            break
    return False


def boundary_note(search: Search, flagged: np.ndarray) -> str:
    coordinates = search.coordinates
    is_share = np.array([parameter.is_share for parameter in coordinates.parameters])
    singular = flagged & coordinates.coupled & ~is_share & (not coordinates.is_reported)
    notes = []
    if (flagged & ~singular).any():
        names = [coordinates.names[k] for k in np.flatnonzero(flagged & ~singular)]
        notes.append(
            f"On the boundary, or not distinguishable from it: {', '.join(names)}. The usual "
            "tests and intervals do not hold there."
        )
    if singular.any():
        names = [coordinates.names[k] for k in np.flatnonzero(singular)]
        notes.append(
            "The covariance is on its boundary, singular or not distinguishable from it: the "
            f"earlier terms leave no variance of its own to {', '.join(names)}. The usual tests "
            "and intervals do not hold for its entries."
        )
    return " ".join(notes)
