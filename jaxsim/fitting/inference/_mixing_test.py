"""McFadden's (1996) tests for coefficients that vary more than a logit or a mixed logit allows."""

import itertools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from jaxsim.data import by_chooser, frequencies, unpacked
from jaxsim.errors import ModelError
from jaxsim.fitting.inference._estimates import Estimates
from jaxsim.fitting.inference._hypotheses import Test, lr_test, wald_test
from jaxsim.fitting.inference._model_check import require_converged
from jaxsim.fitting.inference._prediction import each_unit, predict
from jaxsim.fitting.inference._welfare import choice_specification
from jaxsim.fitting.request._record import upper_tail
from jaxsim.models import LogitMixture, independent_columns, of_choices
from jaxsim.simulators import with_two_derivatives


def _independent(known: np.ndarray, candidates: np.ndarray) -> list[int]:
    """The candidate columns that add to the span of the known ones and of those before them."""
    n = known.shape[1]
    kept = [k - n for k in independent_columns(np.hstack([known, candidates])) if k >= n]
    if not kept:
        raise ModelError("The model already has all that these variables' mixing could add.")
    return kept


def _with_artificial_variables(
    estimates: Estimates,
    refit: Callable[..., Estimates],
    names: Sequence[str],
    x: np.ndarray,
    v: Float[np.ndarray, "case alternative m"],
) -> Test:
    """Theorem 6.3."""
    fit, data = estimates.fit, by_chooser(estimates.fit.data)
    table, shares = fit.spec.laid_out(data), predict(estimates, data, 1, False).to_numpy()
    p = np.zeros((*table.available.shape, 1))
    p[table.available, 0] = shares[data.available]
    z = (v - (p * v).sum(axis=1, keepdims=True)) ** 2 / 2
    known, new = ((a - (p * a).sum(axis=1, keepdims=True))[table.available] for a in (x, z))
    columns = {
        f"artificial({names[k]})": unpacked(z[:, :, k], table) for k in _independent(known, new)
    }
    larger = choice_specification(estimates).with_terms(list(columns))
    options: dict[str, object] = {"start": estimates.params}
    if (cluster := estimates.cluster) is not None and data is not fit.data:
        options["cluster"] = fit.clusters(cluster)
    fitted = refit(larger, data.with_columns(columns), **options)
    is_plain = not fit.has_weights() and cluster is None
    test = lr_test(fitted, estimates) if is_plain else wald_test(fitted, list(columns))
    return Test("Test for mixing", test.statistic, test.df, test.pvalue, "", fitted)


def _variance_scores(
    columns: tuple[int, ...], function: LogitMixture, params: PyTree, pair: PyTree, uniforms: Array
) -> Array:
    """The slope of a unit's log-likelihood in a further variance of each variable's coefficient.

    A variable is one of the model's ``columns``, or else is added to utility.
    """
    unit, others = pair
    coefficients, logs = function.posterior(params, unit, uniforms)

    def score(places: Float[Array, " column"], v: Float[Array, "case alternative"]) -> Array:
        def per_draw(step: Array) -> Float[Array, " draw"]:
            moved = coefficients + places[:, None] * step
            utilities = function.utilities(unit, moved) + v[:, :, None] * step
            return of_choices(unit, function.log_shares(unit, utilities, moved))

        _, slope, curvature = with_two_derivatives(per_draw, jnp.zeros_like(logs))
        return jnp.where(jnp.exp(logs) > 0, slope**2 + curvature, 0) @ jnp.exp(logs) / 2

    places = (np.array(columns)[:, None] == np.arange(len(coefficients))).astype(logs.dtype)
    return jax.vmap(score, (0, 2))(places, others)


def mixing_test(
    estimates: Estimates,
    variables: str | Sequence[str],
    n_draws: int,
    refit: Callable[..., Estimates],
) -> Test:
    fit, names = estimates.fit, [variables] if isinstance(variables, str) else list(variables)
    function = fit.spec.function
    require_converged(fit)
    if not names:
        raise ModelError("variables is empty. Name at least one coefficient or column.")
    if not function.is_logit_mixture or estimates.outcome.method != "msl":
        raise ModelError("The test for mixing needs a logit or a mixed logit, by method='msl'.")
    data = by_chooser(fit.data)
    spec = choice_specification(estimates)
    arrays, known = spec.arrays(data), list(spec.coefficient_names)
    columns, table = tuple(known.index(n) if n in known else -1 for n in names), spec.laid_out(data)
    v = np.stack([0.0 * table.available if n in known else table.column(n) for n in names], 2)
    if spec.with_terms([]) is not None:
        x = data.unpad(arrays["x"])
        v = np.where(np.less(columns, 0), v, x[:, :, columns]) if known else v
        return _with_artificial_variables(
            estimates, refit, names, x[:, :, ~estimates.point.fixed], v
        )
    free = itertools.compress(function.parameters, ~estimates.point.held)
    if random := [parameter.spreads for parameter in free if parameter.spreads in names]:
        raise ModelError(f"The variance of {random[0]} is already estimated. Test the others.")
    inputs = arrays, data.pad(v)
    new = each_unit(
        eqx.Partial(_variance_scores, columns), estimates, function, data, inputs, n_draws
    )
    unit_scores = fit.outcome.derivatives.scores[:, ~estimates.point.held]  # type: ignore
    kept = _independent(unit_scores, new)
    scores = data.weights[:, None] * np.column_stack([unit_scores, new[:, kept]])
    people = frequencies(data)
    if (cluster := estimates.cluster) is not None:
        scores = pd.DataFrame(scores).groupby(fit.clusters(cluster)).sum().to_numpy()
    # A row that stands for many people counts as that many rows.
    ones = np.ones(len(scores)) if people is None or cluster is not None else np.sqrt(people)
    scores = scores / ones[:, None]
    if len(scores) <= scores.shape[1]:
        raise ModelError(f"This test needs more than {scores.shape[1]} units or clusters.")
    basis = np.linalg.qr(scores / np.linalg.norm(scores, axis=0))[0]
    # Theorem 6.4: the explained sum of squares of a regression of ones on the scores.
    statistic = float(((ones @ basis) ** 2).sum())
    return Test("Test for further mixing", statistic, len(kept), upper_tail(statistic, len(kept)))
