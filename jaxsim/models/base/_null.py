"""The log-likelihoods of models without regressors, against which a fit is measured."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsim.data import ChoiceData, by_chooser

Vector = Float[np.ndarray, " param"]


class NullLikelihoods(NamedTuple):
    """Each is NaN in a model that has none."""

    constants: float = math.nan
    equal_shares: float = math.nan
    fitted: float | None = None
    """The fit's own for the same outcomes, where its log-likelihood covers others too."""


def _maximum(function: Callable[[Vector], tuple[float, Vector]], start: Vector) -> float:
    """``function`` gives a value and its gradient, in coordinates of about unit information."""
    value, gradient = function(start)
    if gradient @ gradient <= 1e-14 * abs(value):
        return float(value)
    from scipy.optimize import minimize

    def lowered(x: Vector) -> tuple[float, Vector]:
        value, gradient = function(x)
        return -value, -gradient

    options = {"ftol": 1e-15, "gtol": 1e-9}
    return -float(minimize(lowered, start, jac=True, method="L-BFGS-B", options=options).fun)


def null_for_choices(data: ChoiceData) -> NullLikelihoods:
    """Those of a logit with a constant for each alternative, and with no parameter at all."""
    data = by_chooser(data)
    weights, (case, alternative) = data.weights[data.unit_of_case], np.nonzero(data.available)
    equal_shares = -float(weights @ np.log(np.bincount(case)))
    counts = np.bincount(np.asarray(data.choice), weights, len(data.alternatives))
    # What nobody chooses has a constant of minus infinity.
    is_kept = (counts[alternative] > 0) & (weights[case] > 0)
    cases, case = np.unique(case[is_kept], return_inverse=True)
    chosen, alternative = np.unique(alternative[is_kept], return_inverse=True)
    weights, counts = weights[cases], counts[chosen]

    def log_likelihood(x: Vector) -> tuple[float, Vector]:
        constants = x / np.sqrt(counts)
        odds = np.exp(constants - constants.max())[alternative] + np.finfo(float).tiny
        totals = np.bincount(case, odds)
        expected = np.bincount(alternative, odds / totals[case] * weights[case])
        value = counts @ (constants - constants.max()) - weights @ np.log(totals)
        return value, (counts - expected) / np.sqrt(counts)

    start = np.log(counts / np.bincount(alternative, weights[case])) * np.sqrt(counts)
    return NullLikelihoods(_maximum(log_likelihood, start), equal_shares)


def null_for_categories(codes: np.ndarray, weights: np.ndarray) -> NullLikelihoods:
    counts = np.bincount(codes.astype(int), weights)
    counts = counts[counts > 0]
    return NullLikelihoods(float(counts @ np.log(counts / counts.sum())))


def null_for_counts(y: np.ndarray, exposure: np.ndarray, weights: np.ndarray) -> NullLikelihoods:
    from scipy.special import gammaln

    mean = exposure * (weights @ y) / (weights @ exposure)
    return NullLikelihoods(float(weights @ (y * np.log(mean) - mean - gammaln(y + 1))))


def null_for_censored(
    lower: Float[np.ndarray, " row"], upper: Float[np.ndarray, " row"], weights: np.ndarray
) -> NullLikelihoods:
    """That of independent normals with one mean, each seen exactly or only beyond a limit."""
    from scipy.special import log_ndtr

    is_seen, side = lower == upper, np.where(np.isinf(upper), 1, -1)
    y, seen, others = np.where(side > 0, lower, upper), weights * is_seen, weights * ~is_seen
    if not seen.any():
        return null_for_categories(side > 0, weights)
    centre, root = np.average(y, weights=weights), math.sqrt(weights.sum())
    size = math.sqrt(np.average((y - centre) ** 2, weights=weights))

    def log_likelihood(x: Vector) -> tuple[float, Vector]:
        mean, log_precision = x / root
        z = mean - (scaled := np.exp(log_precision) * (y - centre) / size)
        log_density, log_tail = -(z**2 + math.log(math.tau)) / 2, log_ndtr(side * z)
        value = seen @ (log_density + log_precision - math.log(size)) + others @ log_tail
        slopes = others * side * np.exp(log_density - log_tail) - seen * z
        return value, np.array([slopes.sum(), seen.sum() - slopes @ scaled]) / root

    return NullLikelihoods(_maximum(log_likelihood, np.zeros(2)))
