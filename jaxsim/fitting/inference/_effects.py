"""How the predictions respond to the data: marginal effects, elasticities and scenarios."""

import functools
import warnings
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree

from jaxsim.data import ChoiceData
from jaxsim.errors import FitWarning, ModelError
from jaxsim.fitting.inference._averages import Averager, predicted
from jaxsim.fitting.inference._derived import Derived, KrinskyRobb, Quantity, propagated
from jaxsim.fitting.inference._estimates import Estimates
from jaxsim.fitting.inference._scenarios import warn_if_unread
from jaxsim.fitting.request._options import nearest
from jaxsim.models import ModelFunction

_STEP = 1e-5
_EVERY = "all"


def _slopes(function: ModelFunction, params: PyTree, pair: PyTree, uniforms: Array) -> Array:
    """The prediction, its slope along a change of the unit, their ratio, and where that exists."""
    unit, change = pair

    def moved(t: Array) -> Array:
        return predicted(
            function, params, unit | {k: unit[k] + t * change[k] for k in change}, uniforms
        )

    level, slope = jax.jvp(moved, (jnp.zeros(()),), (jnp.ones(()),))
    ratio = slope / jnp.where(level != 0, level, 1)
    return jnp.stack([level, slope, ratio, level != 0], axis=1)


class _Variable:
    """A column of the data, and the ways in which it can be moved."""

    def __init__(self, sample: Averager, fitted: Any, name: Any) -> None:
        if name not in sample.spec.variables:
            near = nearest(name, sample.spec.variables)
            raise ModelError(f"The model does not use a column {name!r}. Try {near}.")
        self._sample, self.name = sample, name
        blank = list(sample.spec.blank_levels.get(name, ()))

        def filled(data: Any) -> tuple[np.ndarray, np.ndarray]:
            values, real = data.values(name)
            return values, real & ~pd.DataFrame(values).isin(blank).to_numpy()

        self.values, self.real = filled(sample.data)
        # A scenario may hold it constant, so the fitted data say what kind of column it is.
        values, real = filled(fitted)
        self._seen = seen = pd.Series(values[real]).infer_objects()
        is_number = seen.dtype.kind in "fiu" and not sample.spec.variables[name]
        self.levels = [0, 1] if seen.isin([0, 1]).all() else None
        if not is_number:
            self.levels = [level for level in fitted.levels(name) if level not in blank]
        first = values[np.arange(len(values)), real.argmax(axis=1)][:, None]
        self._describes_the_case = ((values == first) | ~real).all()

    def places(self) -> Iterator[tuple[Any, np.ndarray]]:
        """Where it moves at once: in one alternative, or everywhere if it describes the case."""
        data = self._sample.data
        if not isinstance(data, ChoiceData) or self._describes_the_case:
            yield _EVERY, self.real
            return
        for j, label in enumerate(data.alternatives):
            # An opt-out that does not have the attribute cannot have it changed.
            if self.real[:, j].any() or not data.available[:, j].any():
                yield label, self.real & (np.arange(len(data.alternatives)) == j)

    def arrays(self, where: np.ndarray, values: Any) -> PyTree:
        changed = self.values.astype(float) if self.levels is None else self.values.copy()
        changed[where] = np.broadcast_to(values, where.shape)[where]
        data = self._sample.data.with_columns({self.name: changed})
        return self._sample.spec.arrays(data, outcomes=False)

    def tangent(self, where: np.ndarray, *, in_logs: bool) -> PyTree:
        """The change of a unit's arrays for a unit change of the variable, or of its logarithm.

        Formulas are NumPy, so this is a difference. Beside a step, as in ``I(x > 1)``, it is
        taken on the flat side.
        """
        values, here = self.values.astype(float), self._sample.arrays
        # The step is small beside nearly every value, so that a logarithm stays accurate.
        sizes = np.abs(np.append(values[self.real], self._seen))
        sizes = sizes[sizes > 0]
        size = _STEP if in_logs else min(_STEP * np.quantile(sizes, 0.05), sizes.min() / 100)
        size = size if in_logs else max(size, 1e-9 * sizes.max())
        step = size * values if in_logs else size
        up, down = (self.arrays(where, values + side * step) for side in (1, -1))
        found = {}
        for key, centre in here.items():
            if centre.dtype.kind == "f" and np.isfinite(centre).all():
                ahead, behind = (up[key] - centre) / size, (centre - down[key]) / size
                jumps = np.abs(ahead - behind) > 0.5 * np.maximum(np.abs(ahead), np.abs(behind))
                flatter = np.where(np.abs(ahead) < np.abs(behind), ahead, behind)
                found[key] = np.where(jumps, flatter, (ahead + behind) / 2)
        return found


def _listed(estimates: Estimates, sample: Averager, variables: Any) -> list[_Variable]:
    several = isinstance(variables, list | tuple | pd.Index)
    names = sample.spec.variables if variables is None else variables if several else [variables]
    if not len(names):
        raise ModelError("variables is empty. Name at least one column.")
    fitted = sample.spec.table(estimates.fit.data)
    warn_if_unread(sample.spec, sample.data, estimates.fit.data, stacklevel=4)
    return [_Variable(sample, fitted, name) for name in names]


def _gathered(
    estimates: Estimates, sample: Averager, parts: dict[tuple, Quantity], errors: Any
) -> Derived:
    labels, places = sample.outcomes(estimates.point.params)

    def quantity(params: PyTree, few_draws: bool) -> Array:
        return jnp.concatenate([part(params, few_draws)[places] for part in parts.values()])

    rows = [(*key, label) for key in parts for label in labels]
    index = pd.MultiIndex.from_tuples(rows, names=["variable", "changed", "outcome"])
    if not isinstance(sample.data, ChoiceData):
        index = index.droplevel(["changed", "outcome"] if len(labels) == 1 else "changed")
    return propagated(estimates, quantity, index, errors)


def _sample_of(estimates: Estimates, data: Any, n_draws: int) -> Averager:
    return Averager(estimates.fit.spec, estimates.fit.data if data is None else data, n_draws)


def marginal_effects(
    estimates: Estimates,
    variables: Hashable | Sequence[Hashable] | None,
    data: Any,
    errors: str | KrinskyRobb,
    n_draws: int,
) -> Derived:
    sample, parts = _sample_of(estimates, data, n_draws), {}

    def slope(inputs: PyTree, params: PyTree, few_draws: bool) -> Array:
        return sample.mean(_slopes, params, inputs, few_draws)[1]

    def change(new: PyTree, old: PyTree, params: PyTree, few_draws: bool) -> Array:
        after, before = (sample.mean(predicted, params, one, few_draws) for one in (new, old))
        return after - before

    for variable in _listed(estimates, sample, variables):
        for label, where in variable.places():
            if variable.levels is None:
                inputs = sample.arrays, variable.tangent(where, in_logs=False)
                parts[variable.name, label] = functools.partial(slope, inputs)
                continue
            first, *others = variable.levels
            old = variable.arrays(where, first)
            for level in others:
                name = variable.name if variable.levels == [0, 1] else f"{variable.name}[{level}]"
                parts[name, label] = functools.partial(change, variable.arrays(where, level), old)
    return _gathered(estimates, sample, parts, errors)


def elasticities(
    estimates: Estimates,
    variables: Hashable | Sequence[Hashable],
    aggregate: bool,
    data: Any,
    errors: str | KrinskyRobb,
    n_draws: int,
) -> Derived:
    sample, parts = _sample_of(estimates, data, n_draws), {}

    def elasticity(inputs: PyTree, params: PyTree, few_draws: bool) -> Array:
        level, slope, ratio, count = sample.mean(_slopes, params, inputs, few_draws)
        return slope / level if aggregate else ratio / count

    for variable in _listed(estimates, sample, variables):
        if variable.levels is not None:
            raise ModelError(
                f"{variable.name!r} is a dummy or a category, and has no elasticity. Use "
                "marginal_effects, which gives its discrete change."
            )
        for label, where in variable.places():
            inputs = sample.arrays, variable.tangent(where, in_logs=True)
            parts[variable.name, label] = functools.partial(elasticity, inputs)
    return _gathered(estimates, sample, parts, errors)


def shares(
    estimates: Estimates, data: Any, relative_to: Any, errors: str | KrinskyRobb, n_draws: int
) -> Derived:
    samples = [
        _sample_of(estimates, one, n_draws)
        for one in (data, relative_to)[: 1 + (relative_to is not None)]
    ]
    baseline = estimates.fit.data if relative_to is None else relative_to
    warn_if_unread(estimates.fit.spec, samples[0].data, baseline, stacklevel=3)
    if len({getattr(sample.data, "counts", None) is None for sample in samples}) > 1:
        warnings.warn(
            "One of these data sets weights each case by its number of people, and the other does "
            "not, so the difference is not the scenario's alone. Build both with count=.",
            FitWarning,
            stacklevel=3,
        )
    outcomes = [sample.outcomes(estimates.point.params) for sample in samples]
    index = outcomes[0][0].union(outcomes[-1][0], sort=False)

    def quantity(params: PyTree, few_draws: bool) -> Array:
        total = jnp.zeros(len(index))
        for sign, sample, (labels, places) in zip((1, -1), samples, outcomes, strict=False):
            means = sample.mean(predicted, params, sample.arrays, few_draws)
            total = total.at[index.get_indexer(labels)].add(sign * means[places])
        return total

    return propagated(estimates, quantity, index, errors)
