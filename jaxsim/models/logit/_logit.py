"""The logit and the mixed logit."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, PyTree

from jaxsim.data import Characteristics, ChoiceData, ChoiceDesign, by_chooser, offers, three_parts
from jaxsim.errors import ModelError, did_you_mean
from jaxsim.models.base._choice import ChoiceSpecification, require_choices, starting_logit
from jaxsim.models.base._model import Model, Specification, require, require_distinct
from jaxsim.models.base._separation import Comparisons
from jaxsim.models.logit._logit_likelihood import LogitLikelihood
from jaxsim.models.logit._shifted import ShiftedLikelihood, Shifts
from jaxsim.models.logit._wtp import in_money, require_dislike, with_scale_row, wtp_names
from jaxsim.models.logit._wtp_likelihood import WtpLikelihood
from jaxsim.models.mixture._distributions import DISTRIBUTIONS
from jaxsim.models.mixture._mixing import build_mixing, mixing_start, position
from jaxsim.models.mixture._mixing_options import (
    by_coefficient,
    checked_correlated,
    checked_random,
    coefficients,
    correlated_coefficients,
    listed,
)
from jaxsim.models.rectangle._identification import unidentified_spreads

Component = str | Mapping[str, Sequence[Hashable]]


class MixedLogit(Model):
    """A logit whose coefficients vary over units.

    Parameters
    ----------
    formula
        Up to three parts, ``"cost | income | time"``: one coefficient, one for each alternative
        but the base, and one for every alternative.
    random
        Maps a coefficient's name to ``"normal"``, ``"lognormal"``, ``"negative_lognormal"``,
        ``"censored_normal"``, ``"triangular"`` or ``"uniform"``. Here and in the next options, a
        factor's name stands for all its dummies, and ``"const"`` for all the constants.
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
    """

    def __init__(
        self,
        formula: str,
        *,
        random: Mapping[str, str] | None = None,
        error_components: Sequence[Component] | Component = (),
        correlated: bool | Sequence[str] = False,
        factors: Mapping[str, Sequence[str]] | None = None,
        shifts: Mapping[str, str] | None = None,
        wtp: str | None = None,
        constants: bool = False,
        base: Hashable | None = None,
    ) -> None:
        self.formula, self.constants, self.base = formula, bool(constants), _plain(base)
        self.random = checked_random(random)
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
        return _LogitSpecification(self, data)


class Logit(MixedLogit):
    """The conditional logit. Its arguments are those of :class:`MixedLogit`."""

    def __init__(
        self,
        formula: str,
        *,
        wtp: str | None = None,
        constants: bool = False,
        base: Hashable | None = None,
    ) -> None:
        super().__init__(formula, wtp=wtp, constants=constants, base=base)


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
    def __init__(self, model: MixedLogit, data: ChoiceData) -> None:
        self.design = ChoiceDesign(model.formula, data, constants=model.constants, base=model.base)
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
        random, shifts = (by_coefficient(given, names) for given in (model.random, model.shifts))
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
        self.mixing = build_mixing(names, random, list(self.components), correlated, factors)
        self.title = "Mixed logit" if self.mixing.columns else "Logit"
        if self.price is None:
            self.log_likelihood = LogitLikelihood(self.mixing)
        else:
            self.title += " in willingness-to-pay space"
            self.mixing = with_scale_row(self.mixing, self.price)
            self.log_likelihood = WtpLikelihood(self.mixing, self.price)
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
            self.log_likelihood = ShiftedLikelihood(self.log_likelihood, shift_terms)
            require_distinct([parameter.name for parameter in self.log_likelihood.parameters])
        self._price_coefficient: float | None = None

    @property
    def variables(self) -> dict[str, bool]:
        columns = {name: False for name, group in self.components.items() if group is None}
        for terms in self.shifts.values():
            columns |= terms.variables
        return self.design.variables | columns

    @property
    def scales(self) -> dict[str, tuple[str, ...]]:
        mixing, function = self.mixing, self.log_likelihood
        shifted = function.shifts.columns if isinstance(function, ShiftedLikelihood) else ()
        spreads = (mixing.columns[row] for row, _ in mixing.entries)
        kinds, scales = dict(zip(mixing.columns, mixing.kinds, strict=True)), {}
        for parameter, k in zip(
            function.parameters, [*range(mixing.n_means), *shifted, *spreads], strict=True
        ):
            marks = (
                DISTRIBUTIONS[kinds.get(k, "normal")].scale,
                "money" * (self.price not in (None, k)),
            )
            if any(marks) and parameter.coupled != (-1, 1):
                scales[parameter.name] = tuple(filter(None, marks))
        return scales

    def with_terms(self, columns: Sequence[str]) -> Model | None:
        model = self._model
        if type(model) is not Logit or model.wtp is not None:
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

    def arrays(self, data: ChoiceData, *, outcomes: bool = True) -> PyTree:
        require(data, ChoiceData, self.title)
        data = self.laid_out(by_chooser(data) if outcomes else data)
        x = self.design.matrix(data)
        if self.components:
            x = np.concatenate([x, *(self._component(name, data) for name in self.components)], 2)
        arrays = {"x": data.pad(x), "available": data.pad(data.available)}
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

    def comparisons(self, arrays: PyTree) -> Comparisons:
        margins = super().comparisons(arrays).margins
        # Such a coefficient is no linear term. It runs off alone, as its parameter rises.
        for column, sign in self._signs().items():
            margins[:, column] *= sign if (sign * margins[:, column] >= 0).all() else 0
        if isinstance(function := self.log_likelihood, ShiftedLikelihood):
            traits = arrays["characteristics"][np.nonzero(arrays["available"])[0]]
            margins = np.hstack([margins, margins[:, list(function.shifts.columns)] * traits])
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
        mixing, table = self.mixing, {}
        scale = params.to_numpy()[self.log_likelihood.n_means :]
        for row, (column, kind) in enumerate(zip(mixing.columns, mixing.kinds, strict=True)):
            if column < mixing.n_means and any(r == row for r, _ in mixing.entries):
                # A variance sums a coefficient's own part and its factors, not correlations.
                in_variance = [
                    r == row and (d == row or d not in mixing.correlated) for r, d in mixing.entries
                ]
                moments = DISTRIBUTIONS[kind].moments(
                    params.iloc[column], float(np.linalg.norm(scale[in_variance]))
                )
                label = f"{kind}, before shifts" if column in self.shifts else kind
                table[params.index[column]] = (label, *moments)
        columns = ["distribution", "mean", "std dev"]
        return pd.DataFrame.from_dict(table, orient="index", columns=columns) if table else None
