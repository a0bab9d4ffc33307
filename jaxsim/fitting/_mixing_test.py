"""McFadden's (1996) tests for coefficients that vary more than a logit or a mixed logit allows."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from jaxsim.data import by_chooser, frequencies, three_parts
from jaxsim.errors import ModelError
from jaxsim.fitting._hypotheses import Test, lr_test, wald_test
from jaxsim.fitting._model_check import require_converged
from jaxsim.fitting._prediction import each_unit, predict
from jaxsim.fitting._record import upper_tail
from jaxsim.models import Logit, LogitMixture, independent_columns

if TYPE_CHECKING:
    from jaxsim.fitting._result import Result


def _independent(known: np.ndarray, candidates: np.ndarray) -> list[int]:
    """The candidate columns that add to the span of the known ones and of those before them."""
    n = known.shape[1]
    kept = [k - n for k in independent_columns(np.hstack([known, candidates])) if k >= n]
    if not kept:
        raise ModelError("The model already has all that these variables' mixing could add.")
    return kept


def _with_artificial_variables(
    result: "Result",
    names: Sequence[str],
    x: np.ndarray,
    v: Float[np.ndarray, "case alternative m"],
) -> Test:
    """Theorem 6.3."""
    found, data = result._found, by_chooser(result._found.data)
    p = predict(result, data).to_numpy()[:, :, None]
    z = (v - (p * v).sum(axis=1, keepdims=True)) ** 2 / 2
    known, new = ((a - (p * a).sum(axis=1, keepdims=True))[data.available] for a in (x, z))
    columns = {f"artificial({names[k]})": z[:, :, k] for k in _independent(known, new)}
    model = found.model
    first, *others = three_parts(model.formula)  # type: ignore
    first = " + ".join(filter(None, [first, *(f"`{name}`" for name in columns)]))
    larger = Logit(" | ".join([first, *others]), constants=model.constants, base=model.base)  # type: ignore
    options: dict[str, object] = {"start": result.params}
    if (cluster := result.options["cluster"]) is not None and data is not found.data:
        options["cluster"] = found.clusters(cluster)
    fitted = result._refit(larger, data.with_columns(columns), **options)
    is_plain = not found.has_weights() and cluster is None
    test = lr_test(fitted, result) if is_plain else wald_test(fitted, list(columns))
    return Test("Test for mixing", test.statistic, test.df, test.pvalue, "", fitted)


def _variance_scores(
    function: LogitMixture, params: PyTree, pair: PyTree, uniforms: Array
) -> Array:
    """The slope of a unit's log-likelihood in a further variance of each variable's coefficient."""
    unit, v = pair
    coefficients, logs = function.posterior(params, unit, uniforms)
    p = jnp.exp(function.log_probabilities(unit, coefficients)) * unit["available"][:, :, None]
    v = v - jnp.take_along_axis(v, unit["choice"][:, None, None], axis=1)
    mean, square = (jnp.einsum("tjr,tjm->tmr", p, power) for power in (v, v**2))
    return (mean.sum(axis=0) ** 2 - (square - mean**2).sum(axis=0)) @ jnp.exp(logs) / 2


def mixing_test(result: "Result", variables: str | Sequence[str], *, n_draws: int = 1024) -> Test:
    """Test whether these coefficients vary over units more than the model allows.

    A column that is not in the model stands for an error component. After a logit it is the
    likelihood ratio test of artificial variables, whose fit is in the test's ``result``. After a
    mixed logit it is the Lagrange multiplier test.
    """
    found, names = result._found, [variables] if isinstance(variables, str) else list(variables)
    function = found.spec.function
    require_converged(found)
    if not names:
        raise ModelError("variables is empty. Name at least one coefficient or column.")
    if not isinstance(function, LogitMixture) or result.method != "msl":
        raise ModelError("The test for mixing needs a logit or a mixed logit, by method='msl'.")
    data = by_chooser(found.data)
    arrays, known = found.spec.arrays(data), list(found.spec.coefficient_names)  # type: ignore
    x, free = data.unpad(arrays["x"]), result.params.index[~result._point.held]
    v = np.stack([x[:, :, known.index(n)] if n in known else data.column(n) for n in names], axis=2)
    if type(found.model) is Logit and list(result.params.index) == known:
        return _with_artificial_variables(result, names, x[:, :, ~result._point.fixed], v)
    if random := [name for name in names if f"sd({name})" in free or f"spread({name})" in free]:
        raise ModelError(f"The variance of {random[0]} is already estimated. Test the others.")
    inputs = arrays, data.pad(v)
    new = each_unit(_variance_scores, function, result._point.params, inputs, n_draws)
    own = found.outcome.derivatives.scores[:, ~result._point.held]  # type: ignore
    kept = _independent(own, new)
    scores = data.weights[:, None] * np.column_stack([own, new[:, kept]])
    people = frequencies(data)
    if (cluster := result.options["cluster"]) is not None:
        scores = pd.DataFrame(scores).groupby(found.clusters(cluster)).sum().to_numpy()
    # A row that stands for many people counts as that many rows.
    ones = np.ones(len(scores)) if people is None or cluster is not None else np.sqrt(people)
    scores = scores / ones[:, None]
    if len(scores) <= scores.shape[1]:
        raise ModelError(f"This test needs more than {scores.shape[1]} units or clusters.")
    basis = np.linalg.qr(scores / np.linalg.norm(scores, axis=0))[0]
    # Theorem 6.4: the explained sum of squares of a regression of ones on the scores.
    statistic = float(((ones @ basis) ** 2).sum())
    return Test("Test for further mixing", statistic, len(kept), upper_tail(statistic, len(kept)))
