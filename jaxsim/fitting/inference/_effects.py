"""How the predictions respond to the data: marginal effects, elasticities and scenarios."""

import functools
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree

from jaxsim.data import ChoiceData
from jaxsim.errors import FitWarning, ModelError
from jaxsim.fitting.inference._averages import Averager, Kernel, predicted
from jaxsim.fitting.inference._derived import (
    Derived,
    KrinskyRobb,
    Part,
    propagated,
    require_room_for,
)
from jaxsim.fitting.inference._estimates import Estimates
from jaxsim.fitting.inference._scenarios import warn_if_unread
from jaxsim.fitting.inference._variables import Cells, Change, Variable
from jaxsim.models import ModelFunction

Effect = tuple[Hashable, Variable, Kernel, Callable[[Cells], list[Change]]]
"""Its name and its variable, its kernel, and the changes that the kernel takes."""


def _level_and_slope(
    function: ModelFunction, shared: tuple, pair: PyTree, uniforms: Array
) -> tuple[Array, Array]:
    (params, (columns,)), (unit, (amounts,)) = shared, pair

    def moved(t: Array) -> Array:
        return predicted(function, params, [Change(columns, amounts).added_to(unit, t)], uniforms)

    return jax.jvp(moved, (jnp.zeros(()),), (jnp.ones(()),))


def _slope(*arguments: Any) -> Array:
    return _level_and_slope(*arguments)[1]


def _slope_over_level(*arguments: Any) -> Array:
    return jnp.concatenate(_level_and_slope(*arguments)[::-1], axis=2)


def _ratio_over_count(*arguments: Any) -> Array:
    level, slope = _level_and_slope(*arguments)
    return jnp.concatenate([slope / jnp.where(level != 0, level, 1), level != 0], axis=2)


def _difference(function: ModelFunction, shared: tuple, pair: PyTree, uniforms: Array) -> Array:
    (params, columns), (unit, amounts) = shared, pair
    units = (Change(*parts).added_to(unit) for parts in zip(columns, amounts, strict=True))
    new, old = (predicted(function, params, [one], uniforms) for one in units)
    return new - old


def _listed(
    estimates: Estimates, variables: Any, data: Any, n_draws: int
) -> tuple[Averager, list[Variable]]:
    spec, fitted = estimates.fit.spec, estimates.fit.data
    sample = Averager(spec, fitted if data is None else data, n_draws)
    several = isinstance(variables, list | tuple | pd.Index)
    names = spec.variables if variables is None else variables if several else [variables]
    if not len(names):
        raise ModelError("variables is empty. Name at least one column.")
    warn_if_unread(spec, data, fitted, stacklevel=4)
    return sample, [Variable(sample, spec.laid_out(fitted), name) for name in dict.fromkeys(names)]


def _table(
    estimates: Estimates, sample: Averager, effects: list[Effect], errors: str | KrinskyRobb
) -> Derived:
    """A row for each effect, each alternative in which it changes, and each outcome."""
    labels, places = sample.outcomes(estimates.point.params)

    def parts() -> Iterator[Part]:
        first_row = 0
        for _, variable, kernel, changes in effects:
            for where, rows, of_case in variable.moves():
                columns, amounts = zip(*changes(where), strict=True)
                mean = sample.by_outcome(kernel, amounts, of_case, len(rows))
                entries = (first_row + rows[:, None]) * len(labels) + np.arange(len(labels))
                yield entries.ravel(), functools.partial(effect, mean, columns, len(rows))
            first_row += len(variable.changed)

    def effect(mean: Callable, columns: Any, n_rows: int, params: PyTree, few_draws: bool) -> Array:
        terms = mean((params, columns), few_draws)
        terms = terms.reshape(n_rows, -1, terms.shape[-1])[:, places]
        # A second term is a denominator, to which the cases of every row add.
        return (terms[..., 0] / terms[..., 1:].sum(axis=0).prod(axis=1)).ravel()

    rows = [(name, label) for name, variable, *_ in effects for label in variable.changed]
    require_room_for(estimates, len(rows) * len(labels), errors)
    outer, inner = pd.MultiIndex.from_tuples(rows), pd.MultiIndex.from_arrays([labels.tolist()])
    codes = [*(np.repeat(c, len(labels)) for c in outer.codes), np.tile(inner.codes[0], len(rows))]
    names = ["variable", "changed", "outcome"]
    index = pd.MultiIndex([*outer.levels, *inner.levels], codes, names=names)  # type: ignore
    if not isinstance(sample.table, ChoiceData):
        index = index.droplevel(["changed", "outcome"] if len(labels) == 1 else "changed")
    return propagated(estimates, parts(), index, errors)


def _slopes(variable: Variable, kernel: Kernel, *, in_logs: bool) -> Effect:
    return variable.name, variable, kernel, lambda where: [variable.tangent(where, in_logs=in_logs)]


def _step(variable: Variable, levels: Sequence[Hashable], level: Hashable) -> Effect:
    name = variable.name if levels == [0, 1] else f"{variable.name}[{level}]"
    ends = level, levels[0]
    return name, variable, _difference, lambda where: [variable.set_to(where, end) for end in ends]


def marginal_effects(
    estimates: Estimates,
    variables: Hashable | Sequence[Hashable] | None,
    data: Any,
    errors: str | KrinskyRobb,
    n_draws: int,
) -> Derived:
    (sample, listed), effects = _listed(estimates, variables, data, n_draws), []
    for variable in listed:
        if variable.levels is None:
            effects.append(_slopes(variable, _slope, in_logs=False))
        else:
            effects += [_step(variable, variable.levels, level) for level in variable.levels[1:]]
    return _table(estimates, sample, effects, errors)


def elasticities(
    estimates: Estimates,
    variables: Hashable | Sequence[Hashable],
    aggregate: bool,
    data: Any,
    errors: str | KrinskyRobb,
    n_draws: int,
) -> Derived:
    sample, listed = _listed(estimates, variables, data, n_draws)
    for variable in (variable for variable in listed if variable.levels is not None):
        raise ModelError(
            f"{variable.name!r} is a dummy or a category, and has no elasticity. Use "
            "marginal_effects, which gives its discrete change."
        )
    kernel = _slope_over_level if aggregate else _ratio_over_count
    return _table(estimates, sample, [_slopes(v, kernel, in_logs=True) for v in listed], errors)


def shares(
    estimates: Estimates, data: Any, relative_to: Any, errors: str | KrinskyRobb, n_draws: int
) -> Derived:
    spec, fitted = estimates.fit.spec, estimates.fit.data
    given = [fitted if data is None else data, *([] if relative_to is None else [relative_to])]
    samples = [Averager(spec, one, n_draws) for one in given]
    warn_if_unread(spec, given[0], fitted if relative_to is None else relative_to, stacklevel=3)
    if len({spec.frequencies(one) is None for one in given}) > 1:
        warnings.warn(
            "One of these data sets weights each case by its number of people, and the other does "
            "not, so the difference is not the scenario's alone. Build both with count=.",
            FitWarning,
            stacklevel=3,
        )
    outcomes = [sample.outcomes(estimates.point.params) for sample in samples]
    index = outcomes[0][0].union(outcomes[-1][0], sort=False)

    def part(k: int) -> Part:
        (labels, places), mean = outcomes[k], samples[k].by_outcome(predicted)
        return index.get_indexer(labels), lambda *point: (-1) ** k * mean(*point)[places, 0]

    parts = map(part, range(len(samples)))
    return propagated(estimates, parts, index, errors)
