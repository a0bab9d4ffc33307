"""What is asked of each stored object, as plain JSON values.

The released commit gave its answers through these functions, and the tests ask again. They use
only public names, so they hold whatever becomes of the private modules.
"""

import dataclasses
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree

from jaxsim import ChoiceData, Result
from jaxsim.draws import Stream

FEES = 0.5 * 1.2 ** np.arange(6)

_RESULT = (
    "params bse llf aic bic nobs converged message method n_draws cov_type on_boundary objective "
    "simulation_error maxima j_test options"
)
_ATTRIBUTES = {
    "ChoiceData": "alternatives units cases has_persons unit_of_case available choice rank time "
    "time_step weights to_frame",
    "PanelData": "units periods observed period time time_step weights row_index to_frame",
    "Targets": "names values cov data",
    "Estimate": "params cov objective converged status n_steps j_statistic",
    "Derived": "params bse cov_params conf_int simulated note",
    "Coefficients": "mean std",
    "Test": "name statistic df pvalue note result",
    "JTest": "statistic df pvalue",
    "ModelCheck": "observed simulated pvalues",
    "Study": "truth estimates standard_errors fits bse",
    "Table": "as_frame",
    "Summary": "as_text as_html",
}


def _attributes(value, names):
    found = {name: getattr(value, name) for name in names.split()}
    return {name: plain(part() if callable(part) else part) for name, part in found.items()}


def plain(value):
    """Any value that jaxsim returns, with its labels, as dicts, lists, numbers and text."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    kind = type(value).__name__
    if kind in _ATTRIBUTES:
        return {"class": kind} | _attributes(value, _ATTRIBUTES[kind])
    if isinstance(value, Result):
        return estimates(value)
    if isinstance(value, Stream):
        return plain(value.block(1, 0, 4))
    if isinstance(value, pd.DataFrame):
        columns = [plain(column.tolist()) for _, column in value.items()]
        return {"index": plain(value.index), "columns": plain(value.columns), "values": columns}
    if isinstance(value, pd.Series):
        return {"index": plain(value.index), "values": plain(value.tolist())}
    if isinstance(value, pd.Index):
        return {"names": plain(list(value.names)), "labels": plain(value.tolist())}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return plain(value.tolist())
    if dataclasses.is_dataclass(value):
        return {"class": kind} | _attributes(
            value, " ".join(field.name for field in dataclasses.fields(value))
        )
    if isinstance(value, Mapping):
        return {str(name): plain(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [plain(part) for part in value]
    return repr(value)


def estimates(result):
    """All that a result tells without its model or its data."""
    return _attributes(result, f"{_RESULT} cov_params")


def _abridged(table):
    """The first and last rows, and means that every row moves."""
    weights = np.linspace(0, 2, len(table))
    return {"ends": table.iloc[[0, 1, -2, -1]], "mean": table.mul(weights, axis=0).mean()}


def _other_trips(result):
    """Other data, on which a stateful transform must keep the fitted data's state."""
    frame = result.data.to_frame().eval("cost = cost / 2").eval("income = income / 2 + 1")
    return ChoiceData.from_long(frame, case="trip", alternative="mode", person="person")


# Arithmetic on what the file holds.
TABLES = {
    "hessian": lambda result: result.with_cov("hessian").bse,
    "opg": lambda result: result.with_cov("opg").bse,
    "robust": lambda result: result.with_cov("robust").bse,
    "clustered": lambda result: result.with_cov("robust", "town").bse,
    "moments": lambda result: result.moments(),
    "sensitivity": lambda result: result.sensitivity(),
}
# These run the model on the data.
PREDICTIONS = {
    "predict": lambda result, model: _abridged(result.predict()),
    "other data": lambda result, model: _abridged(result.predict(_other_trips(result))),
    "conditional": lambda result, model: _abridged(result.predict(conditional=True)),
    "log_likelihoods": lambda result, model: _abridged(result.log_likelihoods()),
    "shares": lambda result, model: result.shares(),
    "marginal_effects": lambda result, model: result.marginal_effects(),
    "willingness_to_pay": lambda result, model: result.willingness_to_pay("cost"),
    "membership": lambda result, model: _abridged(result.membership()),
    "coefficients": lambda result, model: _abridged(result.individual_coefficients().mean),
    "markups": lambda result, model: _abridged(model.markups(result).params),
    "cutoffs": lambda result, model: model.cutoffs(result, FEES),
    "policy": lambda result, model: model.policy(result),
}


def uniforms(*shape):
    """Multiples of the golden ratio, which no random generator can change."""
    steps = np.arange(1, np.prod(shape) + 1) ** 2 * 0.6180339887498949
    return (0.02 + 0.96 * (steps % 1)).reshape(shape)


def problem_uniforms(problem):
    return uniforms(problem.n_units, 4, problem.n_dims)


@eqx.filter_jit
def _evaluated(problem, uniforms):
    flat, unravel = ravel_pytree(problem.start)
    # Away from the start, where correlations and shifts are zero and would not show.
    params, function = unravel(flat + jnp.linspace(0.05, 0.15, len(flat))), problem.function

    def one(unit, own):
        if problem.log_likelihood is not None:
            return function(params, unit, own)
        return function.evaluate(params, unit, function.prepare(problem.start, unit, own))

    if hasattr(function, "statistic"):
        own = uniforms.reshape(function.simulator.shape)
        values = function.statistic(function.simulator(params, problem.data, own))
    else:
        values = jax.vmap(one)(problem.data, uniforms)
    return {"report": problem.report(params), "values": values}


def problem_values(problem):
    """Each unit's log-likelihood or moments, or a data set's statistic, on given uniforms."""
    is_simulation = hasattr(problem.function, "statistic")
    own = uniforms(problem.n_dims) if is_simulation else problem_uniforms(problem)
    described = {"bounds": problem.function.bounds, "start": problem.start}
    return _attributes(problem, "n_units n_dims weights") | plain(
        described | _evaluated(problem, own)
    )
