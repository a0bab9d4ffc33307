"""How far a simulated optimum is from the one that infinitely many draws would give.

The units' scores are computed again at the same point on independent randomisations, and the
inverse Hessian turns their spread and bias into those of the estimates. Units draw independently,
so a few randomisations of many units are enough.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsim.estimators import covariance
from jaxsim.fitting.likelihood._search import Optimum, Search
from jaxsim.fitting.request._coordinates import Terms, Vector

LARGE = 0.1
"""A simulation error beyond this many standard errors draws a warning."""
_MOST_REPLICATES = 7
_ENOUGH_FREEDOM = 10


class SimulationError(NamedTuple):
    """In the search's coordinates, except where the reported ones are named."""

    spread: Float[np.ndarray, "param param"]
    """The covariance of the estimates over seeds."""
    bias: Vector
    second_order_bias: Vector
    """The leading term of ``bias``."""
    log_likelihood: float
    """The root mean square error of the log-likelihood, with weights of mean one."""
    ratios: Vector
    """Each reported estimate's root mean square error, over its standard error."""
    in_standard_errors: float
    """The largest relative error of a standard error."""

    def reported(self, jacobian: np.ndarray) -> Vector:
        variance = np.einsum("ij,jk,ik->i", jacobian, self.spread, jacobian)
        return np.sqrt(np.maximum(variance, 0) + (jacobian @ self.bias) ** 2)

    def excess(self, tolerance: float) -> float:
        """By what factor the error must fall to meet a tolerance."""
        worst = np.max([self.ratios.max(), self.log_likelihood / 4, self.in_standard_errors * 2])
        return float(np.nan_to_num(worst / tolerance, nan=np.inf, posinf=np.inf))


def no_error(n_params: int, value: float = 0.0) -> SimulationError:
    vector = np.full(n_params, value)
    return SimulationError(np.diag(vector), vector, vector, value, vector, value)


def draws_needed(n_draws: int, excess: float) -> int:
    """A power of two. Quasi-random error falls at a rate between 1 / sqrt(n) and 1 / n."""
    return 2 ** int(np.ceil(np.log2(n_draws * min(excess, 1e4) ** 1.5)))


def simulation_error(search: Search, optimum: Optimum, *, at_least: int) -> SimulationError:
    """Add randomisations beyond ``at_least`` only while a few units carry most of the spread."""
    if not search.objective.n_dims:
        return no_error(len(optimum.x))
    runs = [optimum.terms]
    while True:
        runs.append(search.evaluate(optimum.x, optimum.n_draws, replicate=len(runs))[1])
        if len(runs) > at_least:
            with np.errstate(all="ignore"):
                error, freedom = _from_runs(search, optimum, runs)
            is_settled = freedom >= _ENOUGH_FREEDOM or not error.ratios.max() < 3 * LARGE
            if is_settled or len(runs) > _MOST_REPLICATES:
                return error


def _from_runs(
    search: Search, optimum: Optimum, runs: list[Terms]
) -> tuple[SimulationError, float]:
    """The error, and the degrees of freedom of the least certain variance in it."""
    k, held, total = len(runs), np.asarray(optimum.state.held), search.objective.total
    weights = search.objective.weights / search.mean_weight
    values = np.stack([run.values for run in runs])
    scores = np.where(held, 0, np.stack([run.scores for run in runs]))
    inverse = optimum.inverse_hessian()
    jacobian = search.coordinates.reported(optimum.x)[1]

    # Pooling the runs leaves about one kth of the bias that each has alone.
    top = values.max(axis=0)
    pooled_value = top + np.log(np.exp(values - top).mean(axis=0))
    ratio = np.exp(values - pooled_value)
    gaps = scores - np.einsum("ki,kip->ip", ratio, scores) / k
    bias = total(weights @ gaps.sum(axis=0)) / (k - 1)
    second_order = -total(weights @ np.einsum("ki,kip->ip", ratio * (ratio - 1), gaps)) / (k - 1)
    value_bias = total(weights @ (values - pooled_value).sum(axis=0)) / (k - 1)
    value_variance = total(weights**2 @ values.var(axis=0, ddof=1))

    moves = (weights[:, None] * (scores - scores.mean(axis=0))) @ inverse
    flat = moves.reshape(-1, len(held))
    by_unit = (moves**2).sum(axis=0)
    freedom = (k - 1) * total(by_unit.sum(axis=0)) ** 2 / total((by_unit**2).sum(axis=0))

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

    errors = np.array([[standard_errors(run, kind) for kind in kinds] for run in runs])
    error = SimulationError(
        total(flat.T @ flat) / (k - 1),
        inverse @ bias,
        inverse @ second_order,
        float(np.sqrt(value_variance + value_bias**2)),
        np.zeros(len(held)),
        0.0,
    )
    # Beside a boundary the scores vanish and the curvature changes fast, so a standard error
    # means little. The larger kind is then the yardstick, and its own error is not judged.
    is_near = search.coordinates.near_bounds(optimum.x, np.sqrt(np.diagonal(inverse)))
    yardstick = np.where(is_near, errors[0].max(axis=0), errors[0].min(axis=0))
    ratios = np.where(errors[0, 1] > 0, error.reported(jacobian) / yardstick, 0)
    counts = (errors[0, 1] > 0) & ~is_near
    wobble = np.nan_to_num(np.log(errors).std(axis=0, ddof=1), nan=1)[:, counts].max(initial=0)
    least = np.nan_to_num(freedom[~held], nan=np.inf).min(initial=np.inf)
    return error._replace(ratios=ratios, in_standard_errors=float(wobble)), float(least)
