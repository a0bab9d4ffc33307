"""A logit's options, checked against its data: the arrays, the start and the causes of failure."""

import copy
import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Protocol, cast

import numpy as np
import pandas as pd
from jaxtyping import Float, PyTree

from jaxsim.data import Characteristics, ChoiceData, by_chooser, offers
from jaxsim.errors import ModelError
from jaxsim.models.base._choice import (
    ChoiceSpecification,
    require_choices,
    starting_logit,
    within_case_spread,
)
from jaxsim.models.base._model import Model, require
from jaxsim.models.base._separation import Comparisons
from jaxsim.models.base._user_parameters import Labels
from jaxsim.models.logit._logit_likelihood import LogitLikelihood
from jaxsim.models.logit._nests import KernelDesign, Nests, require_alternatives
from jaxsim.models.logit._utility import Function, OnUtility, UtilityDesign
from jaxsim.models.logit._utility_likelihood import UtilityLikelihood
from jaxsim.models.logit._wtp import in_money, require_dislike, with_scale_row, wtp_names
from jaxsim.models.logit._wtp_likelihood import WtpLikelihood
from jaxsim.models.mixture._distributions import DISTRIBUTIONS
from jaxsim.models.mixture._mixing import Shifts, build_mixing, position
from jaxsim.models.mixture._mixing_options import (
    STANDARD_NORMAL,
    by_coefficient,
    coefficients,
    correlated_coefficients,
    with_parameters,
)
from jaxsim.models.mixture._mixing_summaries import (
    implied_moments,
    mixing_scales,
    mixing_start,
    spread_start,
)
from jaxsim.models.mixture._named import NamedCoefficients, without
from jaxsim.models.rectangle._identification import unidentified_spreads


class LogitOptions(Protocol):
    """Those of :class:`MixedLogit`."""

    formula: str | Function
    random: dict[str, str]
    error_components: dict[str, list[Hashable] | None]
    correlated: bool | list[str]
    factors: dict[str, list[str]]
    shifts: dict[str, str]
    wtp: str | None
    labels: Labels | None
    nests: Nests | None
    scale_by: str | None

    def _with_terms(self, columns: Sequence[str]) -> Model | None: ...


def latent_column(name: str) -> str:
    """What the mixing calls a latent variable, apart from any coefficient of the same name."""
    return f"latent({name})"


class LogitSpecification(ChoiceSpecification):
    latent: Mapping[str, Characteristics] = MappingProxyType({})
    """In a hybrid model, each latent variable's traits. They end the standard normals."""
    _shrinkage = 1.0

    def __init__(self, model: LogitOptions, data: ChoiceData, design: Any) -> None:
        self.design = design
        self._model, self.components = model, dict(model.error_components)
        for name, group in self.components.items():
            if group is not None:
                require_alternatives(f"Error component {name!r}", group, data)
        self.nesting = KernelDesign(model.nests, model.scale_by, data)
        names, self.price = self.design.names, None
        random = by_coefficient(with_parameters(model.random), names)
        standard = [name for name, kind in model.random.items() if kind == STANDARD_NORMAL]
        standard += map(latent_column, self.latent)
        shifts = by_coefficient(model.shifts, names)
        correlated = correlated_coefficients(model.correlated, names)
        factors = {
            factor: coefficients(shift_terms, names)
            for factor, shift_terms in model.factors.items()
        }
        if model.wtp is not None:
            joint = [] if isinstance(correlated, bool) else correlated
            loaded = [name for group in factors.values() for name in group]
            names = wtp_names(names, model.wtp, random, [*joint, *loaded, *shifts])
            self.price = self.design.names.index(model.wtp)
        self.mixing = build_mixing(
            names, random, list(self.components), correlated, factors, standard
        )
        is_mixed = len(self.mixing.columns) > len(self.latent)
        self.title = ("mixed " * is_mixed + self.nesting.title).capitalize()
        if self.price is not None:
            self.title += " in willingness-to-pay space"
            self.mixing = with_scale_row(self.mixing, self.price)
        self.shifts = {
            position(name, names, "shifts"): Characteristics(text, data, option=f"shifts[{name!r}]")
            for name, text in shifts.items()
        }
        for k in (k for k, terms in self.shifts.items() if not terms.names):
            raise ModelError(
                f"shifts[{names[k]!r}] has no terms. Give it some, as in 'income + age'."
            )
        names = dict(enumerate(names))
        for k, name in enumerate(self.latent, self.mixing.n_columns - len(self.latent)):
            if self.latent[name].names:
                names[k], self.shifts[k] = name, self.latent[name]
        self.characteristics = list(self.shifts.values())
        if self.shifts:
            moved = [(k, term) for k, terms in self.shifts.items() for term in terms.names]
            labels = tuple(f"{names[k]}:{term}" for k, term in moved)
            shift_terms = Shifts(labels, tuple(k for k, _ in moved), self._characteristics(data))
            self.mixing = self.mixing.with_shifts(shift_terms)
        self.mixing, kernel = (
            self.mixing.with_ancillary(self.nesting.parameters),
            self.nesting.kernel,
        )
        if self.price is None:
            self.log_likelihood = LogitLikelihood(self.mixing, kernel=kernel)
        else:
            self.log_likelihood = WtpLikelihood(self.mixing, self.price, kernel=kernel)
        self._price_coefficient: float | None = None

    @property
    def variables(self) -> dict[str, bool]:
        columns = {name: False for name, group in self.components.items() if group is None}
        for terms in self.shifts.values():
            columns |= terms.variables
        return self.design.variables | columns | self.nesting.variables

    @property
    def scales(self) -> dict[str, tuple[str, ...]]:
        return mixing_scales(self.mixing, self.price)

    def with_terms(self, columns: Sequence[str]) -> Model | None:
        return self._model._with_terms(columns)

    def _characteristics(self, data: ChoiceData) -> Float[np.ndarray, "unit shift"]:
        return np.hstack([terms.matrix(data) for terms in self.shifts.values()])

    def _component(self, name: str, data: ChoiceData) -> Float[np.ndarray, "case alternative 1"]:
        group = self.components[name]
        if group is None:
            return data.column(name)[:, :, None]
        return (data.available & data.alternatives.isin(group)[offers(data)])[:, :, None]

    def _regressors(self, data: ChoiceData, components: list[np.ndarray]) -> dict[str, np.ndarray]:
        x = self.design.matrix(data)
        x = np.concatenate([x, *components], axis=2) if components else x
        return {"x": data.pad(x), "available": data.pad(data.available)}

    def arrays(self, data: ChoiceData, *, outcomes: bool = True) -> PyTree:
        require(data, ChoiceData, self.title)
        data = self.laid_out(by_chooser(data) if outcomes else data)
        arrays = self._regressors(data, [self._component(name, data) for name in self.components])
        arrays |= self.nesting.arrays(data)
        if self.shifts:
            arrays["characteristics"] = self._characteristics(data)
        if outcomes:
            arrays["choice"] = data.pad(require_choices(data).astype(np.int32))
        return arrays

    def _completed(self, mean: np.ndarray, scale: np.ndarray) -> PyTree:
        """The start, with shifts of zero."""
        mean = np.pad(mean, (0, self.mixing.ancillary.start - len(mean)))
        return {"mean": np.append(mean, self.nesting.start), "scale": scale}

    def start(self, data: ChoiceData, arrays: PyTree) -> PyTree:
        if not (self.mixing.columns or self.nesting.kernel):
            return self._completed(np.zeros(0), np.zeros(0))
        mean, size = starting_logit(arrays, self.weights(data), self.mixing.n_means, self.processes)
        mean, size = mean * self._shrinkage, size / self._shrinkage
        if self.price is not None:
            self._price_coefficient = float(mean[self.price])
            mean, size = in_money(mean, size, self.price)
        return self._completed(**mixing_start(self.mixing, mean, size))

    def _linear(self, start: PyTree, arrays: PyTree) -> Float[np.ndarray, "... column"]:
        """Columns whose span holds the utilities and their slopes. They begin with the means'."""
        return arrays["x"]

    def check(self, start: PyTree, arrays: PyTree, free: np.ndarray) -> None:
        if self.price is not None and self._price_coefficient is not None and free[self.price]:
            require_dislike(self.design.names[self.price], self._price_coefficient)
        if self.nesting.kernel is None:
            return
        x, mixing, rng = self._linear(start, arrays), self.mixing, np.random.default_rng(0)
        columns = np.arange(x.shape[-1])
        shifted = mixing.shifts.columns if mixing.shifts else ()
        varies = np.isin(columns, [*(mixing.columns[row] for row, _ in mixing.entries), *shifted])
        size = within_case_spread(x, arrays["available"], self.processes)
        point = rng.uniform(0.3, 1, len(columns)) + varies * rng.normal(size=(len(x), 1))
        cases = {key: arrays[key] for key in arrays.keys() & {"available", "links", "source"}}
        self.nesting.require_identified(
            cases | {"x": x},
            point / np.where(size > 0, size, 1),
            np.pad(free[: mixing.n_means], (0, len(columns) - mixing.n_means)),
            free[mixing.ancillary][: self.nesting.kernel.size],
            self.processes,
        )

    def with_fixed(self, values: Mapping[str, float]) -> "LogitSpecification":
        if (shrinkage := self.nesting.shrinkage(values)) == 1:
            return self
        other = copy.copy(self)
        other._shrinkage = shrinkage
        return other

    def why_failed(self, free: pd.Series) -> str | None:
        return self.nesting.why_failed(free)

    def remarks(self, params: pd.Series) -> list[str]:
        return self.nesting.remarks(params)

    def _signs(self) -> dict[int, int]:
        """The columns whose coefficient has one sign for everybody, and that sign."""
        rows = zip(self.mixing.columns, self.mixing.kinds, strict=True)
        signs = {column: DISTRIBUTIONS[kind].sign for column, kind in rows}
        signs |= {} if self.price is None else {self.price: -1}
        return {column: sign for column, sign in signs.items() if sign}

    def comparisons(self, arrays: PyTree) -> Comparisons | None:
        margins = cast(Comparisons, super().comparisons(arrays)).margins
        # Such a coefficient is no linear term. It runs off alone, as its parameter rises.
        for column, sign in self._signs().items():
            margins[:, column] *= sign if (sign * margins[:, column] >= 0).all() else 0
        if (shifts := self.mixing.shifts) is not None:
            columns = [column for column in shifts.columns if column < self.mixing.n_means]
            traits = arrays["characteristics"][np.nonzero(arrays["available"])[0], : len(columns)]
            margins = np.hstack([margins, margins[:, columns] * traits])
        return Comparisons(margins)

    def misspecified(self, arrays: PyTree, free: np.ndarray) -> str | None:
        signs = {k: sign for k, sign in self._signs().items() if k != self.price}
        if not signs:
            return None
        logit, _ = starting_logit(
            arrays, np.ones(len(arrays["x"])), self.mixing.n_means, self.processes
        )
        for column in (k for k, sign in signs.items() if sign * logit[k] < 0 and free[k]):
            name, sign = self.design.names[column], signs[column]
            kind = self.mixing.kinds[self.mixing.columns.index(column)]
            other = "negative_lognormal" if sign > 0 else "lognormal"
            return (
                f"No finite maximum: a {kind} coefficient is never "
                f"{'negative' if sign > 0 else 'positive'}, but in a plain logit that of {name} is "
                f"about {logit[column]:.2g}. Make it {other!r} or 'normal' in random=."
            )
        return None

    def unidentified(self, arrays: PyTree, free: np.ndarray) -> np.ndarray:
        n = self.log_likelihood.n_means
        return np.append(
            np.zeros(n, dtype=bool), unidentified_spreads(self.mixing, arrays, free[n:])
        )

    def implied(self, params: pd.Series) -> pd.DataFrame | None:
        return implied_moments(self.mixing, params)


class UtilitySpecification(OnUtility, LogitSpecification):
    def __init__(self, model: LogitOptions, data: ChoiceData, start: object) -> None:
        shifted = tuple(f"{name}{mark}" for name in model.shifts for mark in ":[")
        own = without(start, lambda name: name.startswith(shifted) and ":" in name)
        others = [p.name for p in KernelDesign(model.nests, model.scale_by, data).parameters]
        own = without(own, others.__contains__)
        random = model.random | dict.fromkeys(map(latent_column, self.latent), STANDARD_NORMAL)
        named, self._mean = NamedCoefficients.of(own, model.labels, random.items())
        super().__init__(model, data, UtilityDesign(self._function(model), named, data))
        self.design.utility = dataclasses.replace(self.utility, n_columns=self.mixing.n_columns)
        self.log_likelihood = UtilityLikelihood(
            self.mixing, self.utility, kernel=self.nesting.kernel
        )

    def _function(self, model: LogitOptions) -> Function:
        return cast(Function, model.formula)

    def _regressors(self, data: ChoiceData, components: list[np.ndarray]) -> dict[str, np.ndarray]:
        x = {"x": data.pad(np.concatenate(components, axis=2))} if components else {}
        return self.design.arrays(data) | x

    def _medians(self, mean: np.ndarray) -> Float[np.ndarray, " column"]:
        """The coefficients that the utility function reads, before any shifts."""
        values = np.append(mean[: self.mixing.n_means], np.zeros(len(self.mixing.standard)))
        for column, kind in zip(self.mixing.columns, self.mixing.kinds, strict=True):
            if link := DISTRIBUTIONS[kind].link:
                values[column] = link(values[column])
        return values

    def start(self, data: ChoiceData, arrays: PyTree) -> PyTree:
        mean, scale = self._mean, np.zeros(0)
        if self.mixing.entries:
            x = self.design.linearised(self._medians(mean), arrays)[1][..., : len(mean)]
            x = np.concatenate([x, arrays["x"]], axis=3) if self.components else x
            size = within_case_spread(x, arrays["available"], self.processes)
            scale = spread_start(self.mixing, mean, np.where(size > 1e-8, size, 1))
        return self._completed(mean, scale)

    def _linear(self, start: PyTree, arrays: PyTree) -> Float[np.ndarray, "... column"]:
        # At a start of zeros some slopes may vanish, and utility itself.
        point = self._medians(start["mean"])
        point += np.where(point == 0, np.random.default_rng(0).uniform(0.01, 0.02, len(point)), 0)
        values, slopes = self.design.linearised(point, arrays)
        parts = slopes, values[..., None], *([arrays["x"]] if self.components else [])
        return np.nan_to_num(np.concatenate(parts, axis=3), posinf=0, neginf=0)

    def why_not_finite(self, params: PyTree, data: ChoiceData) -> str:
        return self.design.why_not_finite(self._medians(params["mean"]), data)
