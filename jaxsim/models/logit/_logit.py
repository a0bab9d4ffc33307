"""The logit and the mixed logit."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from jaxtyping import Float, PyTree

from jaxsim.data import Characteristics, ChoiceData, ChoiceDesign, by_chooser, offers, three_parts
from jaxsim.errors import ModelError, did_you_mean
from jaxsim.models.base._choice import (
    ChoiceSpecification,
    require_choices,
    starting_logit,
    within_case_spread,
)
from jaxsim.models.base._model import (
    Model,
    ModelWithStart,
    Specification,
    require,
    require_distinct,
)
from jaxsim.models.base._separation import Comparisons
from jaxsim.models.base._user_parameters import Labels, checked_labels
from jaxsim.models.logit._logit_likelihood import LogitLikelihood
from jaxsim.models.logit._utility import Function, OnUtility, UtilityDesign, refuse_formula_options
from jaxsim.models.logit._utility_likelihood import UtilityLikelihood
from jaxsim.models.logit._wtp import in_money, require_dislike, with_scale_row, wtp_names
from jaxsim.models.logit._wtp_likelihood import WtpLikelihood
from jaxsim.models.mixture._distributions import DISTRIBUTIONS
from jaxsim.models.mixture._mixing import Shifts, build_mixing, position
from jaxsim.models.mixture._mixing_options import (
    STANDARD_NORMAL,
    by_coefficient,
    checked_correlated,
    checked_random,
    coefficients,
    correlated_coefficients,
    listed,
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

Component = str | Mapping[str, Sequence[Hashable]]


class MixedLogit(ModelWithStart):
    """A logit whose coefficients vary over units.

    Parameters
    ----------
    formula
        Up to three parts, ``"cost | income | time"``: one coefficient, one for each alternative
        but the base, and one for every alternative. Or a function ``utility(params, case)`` that
        gives one case's utilities, where ``params`` is a dict like the ``start`` given to ``fit``
        and ``case["time"]`` is that column, with an entry for each alternative.
    random
        Maps a coefficient's name to ``"normal"``, ``"lognormal"``, ``"negative_lognormal"``,
        ``"censored_normal"``, ``"triangular"`` or ``"uniform"``. Here and in the next options, a
        factor's name stands for all its dummies, and ``"const"`` for all the constants. A
        utility function may also read a ``"standard_normal"``, which has no parameter.
    error_components
        Terms with a normal coefficient of mean zero. Each is a column's name, or a named group of
        alternatives such as ``{"transit": ["bus", "train"]}``.
    correlated
        ``True`` lets all of ``random`` be correlated. A list names those that may be.
    factors
        Maps a factor's name to the coefficients that it moves. A factor is a standard normal,
        and its first loading is non-negative.
    shifts
        Maps a coefficient's name to a formula of characteristics, constant within a unit, that
        move its location: ``{"time": "income + age"}`` adds ``time:income`` and ``time:age``.
    wtp
        The name of the price's coefficient, for a model in willingness-to-pay space. Utility is
        then ``scale * (x @ wtp - price)``. The parameter ``scale`` takes the price's place, here
        and in the other options, and every other coefficient is a willingness to pay.
    constants
        Whether each alternative but the base gets a constant, ``const[bus]``.
    base
        The base alternative. The default is the first.
    labels
        Names for the entries of a utility function's arrays, as in :class:`Likelihood`.
    """

    labels: Labels | None = None

    def __init__(
        self,
        formula: str | Function,
        *,
        random: Mapping[str, str] | None = None,
        error_components: Sequence[Component] | Component = (),
        correlated: bool | Sequence[str] = False,
        factors: Mapping[str, Sequence[str]] | None = None,
        shifts: Mapping[str, str] | None = None,
        wtp: str | None = None,
        constants: bool = False,
        base: Hashable | None = None,
        labels: Labels | None = None,
    ) -> None:
        refuse_formula_options(formula, labels, constants=constants or None, base=base, wtp=wtp)
        self.labels = None if labels is None else checked_labels(labels)
        self.formula, self.constants, self.base = formula, bool(constants), _plain(base)
        self.random = checked_random(random, may_be_standard=callable(formula))
        self.error_components = _components(error_components)
        self.correlated = checked_correlated(correlated)
        if factors is not None and not isinstance(factors, Mapping):
            raise ModelError("factors must be a dict, such as {'thrift': ['price', 'time']}.")
        self.factors = {name: listed(loaded) for name, loaded in (factors or {}).items()}
        self.shifts = _checked_shifts(shifts)
        if not isinstance(wtp, str | None):
            raise ModelError(f"wtp names the price's coefficient, as in wtp='price', not {wtp!r}.")
        self.wtp = wtp

    def specify(self, data: Any, start: Mapping[str, Any] | None = None) -> Specification:
        require(data, ChoiceData, type(self).__name__)
        if callable(self.formula):
            return _UtilitySpecification(self, data, start)
        design = ChoiceDesign(self.formula, data, constants=self.constants, base=self.base)
        return _LogitSpecification(self, data, design)


class Logit(MixedLogit):
    """The conditional logit. Its arguments are those of :class:`MixedLogit`."""

    def __init__(
        self,
        formula: str | Function,
        *,
        wtp: str | None = None,
        constants: bool = False,
        base: Hashable | None = None,
        labels: Labels | None = None,
    ) -> None:
        super().__init__(formula, wtp=wtp, constants=constants, base=base, labels=labels)


def _plain(label: Any) -> Any:
    return label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label


def _checked_shifts(shifts: Any) -> dict[str, str]:
    shifts = {} if shifts is None else shifts
    if not (isinstance(shifts, Mapping) and all(isinstance(f, str) for f in shifts.values())):
        raise ModelError(
            f"shifts must be a dict of formulas, such as {{'time': 'income'}}, not {shifts!r}."
        )
    return dict(shifts)


def _components(given: Any) -> dict[str, list[Hashable] | None]:
    """Each error component's group of alternatives, or ``None`` where it is a column."""
    pairs = []
    for item in listed(() if given is None else given):
        if isinstance(item, Mapping):
            pairs += [
                (name, None if group is None else [_plain(label) for label in listed(group)])
                for name, group in item.items()
            ]
        elif isinstance(item, str):
            pairs.append((item, None))
        else:
            raise ModelError(
                "An error component is a column's name, or a named group such as "
                f"{{'transit': ['bus', 'train']}}, not {item!r}."
            )
    require_distinct([f"sd({name})" for name, _ in pairs])
    return dict(pairs)


class _LogitSpecification(ChoiceSpecification):
    def __init__(self, model: MixedLogit, data: ChoiceData, design: Any) -> None:
        self.design = design
        self._model, self.components = model, dict(model.error_components)
        for name, group in self.components.items():
            unknown = [label for label in group or () if label not in data.alternatives]
            if unknown or group == []:
                raise ModelError(
                    f"Error component {name!r} lists {unknown or 'nothing'}, but the alternatives "
                    f"are {data.alternatives.tolist()}."
                    + "".join(did_you_mean(label, data.alternatives) for label in unknown[:1])
                )
        names, self.price = self.design.names, None
        random = by_coefficient(with_parameters(model.random), names)
        standard = [name for name, kind in model.random.items() if kind == STANDARD_NORMAL]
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
        self.title = "Mixed logit" if self.mixing.columns else "Logit"
        if self.price is not None:
            self.title += " in willingness-to-pay space"
            self.mixing = with_scale_row(self.mixing, self.price)
        self.shifts = {
            position(name, names, "shifts"): Characteristics(text, data, option=f"shifts[{name!r}]")
            for name, text in shifts.items()
        }
        self.characteristics = list(self.shifts.values())
        for k in (k for k, terms in self.shifts.items() if not terms.names):
            raise ModelError(
                f"shifts[{names[k]!r}] has no terms. Give it some, as in 'income + age'."
            )
        if self.shifts:
            moved = [(k, term) for k, terms in self.shifts.items() for term in terms.names]
            labels = tuple(f"{names[k]}:{term}" for k, term in moved)
            shift_terms = Shifts(labels, tuple(k for k, _ in moved), self._characteristics(data))
            self.mixing = self.mixing.with_shifts(shift_terms)
        if self.price is None:
            self.log_likelihood = LogitLikelihood(self.mixing)
        else:
            self.log_likelihood = WtpLikelihood(self.mixing, self.price)
        self._price_coefficient: float | None = None

    @property
    def variables(self) -> dict[str, bool]:
        columns = {name: False for name, group in self.components.items() if group is None}
        for terms in self.shifts.values():
            columns |= terms.variables
        return self.design.variables | columns

    @property
    def scales(self) -> dict[str, tuple[str, ...]]:
        return mixing_scales(self.mixing, self.price)

    def with_terms(self, columns: Sequence[str]) -> Model | None:
        model = self._model
        if type(model) is not Logit or model.wtp is not None or callable(model.formula):
            return None
        first, *others = three_parts(model.formula)
        first = " + ".join(filter(None, [first, *(f"`{name}`" for name in columns)]))
        return Logit(" | ".join([first, *others]), constants=model.constants, base=model.base)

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
        if self.shifts:
            arrays["characteristics"] = self._characteristics(data)
        if outcomes:
            arrays["choice"] = data.pad(require_choices(data).astype(np.int32))
        return arrays

    def start(self, data: ChoiceData, arrays: PyTree) -> PyTree:
        n_means = self.log_likelihood.n_means
        if not self.mixing.columns:
            return {"mean": np.zeros(n_means), "scale": np.zeros(0)}
        mean, size = starting_logit(arrays, self.weights(data), self.mixing.n_means, self.processes)
        if self.price is not None:
            self._price_coefficient = float(mean[self.price])
            mean, size = in_money(mean, size, self.price)
        start = mixing_start(self.mixing, mean, size)
        return {**start, "mean": np.pad(start["mean"], (0, n_means - len(mean)))}

    def check(self, start: PyTree, arrays: PyTree, free: np.ndarray) -> None:
        if self.price is not None and self._price_coefficient is not None and free[self.price]:
            require_dislike(self.design.names[self.price], self._price_coefficient)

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
            traits = arrays["characteristics"][np.nonzero(arrays["available"])[0]]
            margins = np.hstack([margins, margins[:, list(shifts.columns)] * traits])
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


class _UtilitySpecification(OnUtility, _LogitSpecification):
    def __init__(self, model: MixedLogit, data: ChoiceData, start: object) -> None:
        shifted = tuple(f"{name}{mark}" for name in model.shifts for mark in ":[")
        own = without(start, lambda name: name.startswith(shifted) and ":" in name)
        named, self._mean = NamedCoefficients.of(own, model.labels, model.random.items())
        super().__init__(model, data, UtilityDesign(model.formula, named, data))  # type: ignore
        self.log_likelihood = UtilityLikelihood(self.mixing, self.design.utility)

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
        return {"mean": np.pad(mean, (0, self.log_likelihood.n_means - len(mean))), "scale": scale}

    def why_not_finite(self, params: PyTree, data: ChoiceData) -> str:
        return self.design.why_not_finite(self._medians(params["mean"]), data)
