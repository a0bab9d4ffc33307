"""A hybrid model after it has met its data."""

import collections
import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxsim.data import Characteristics, ChoiceData, ChoiceDesign, has_column
from jaxsim.draws import Stream
from jaxsim.errors import DataError, ModelError
from jaxsim.models.base._model import require
from jaxsim.models.base._null import NullLikelihoods
from jaxsim.models.base._separation import Comparisons
from jaxsim.models.logit._hybrid_likelihood import HybridInMoney, HybridLikelihood, HybridOnUtility
from jaxsim.models.logit._logit import MixedLogit
from jaxsim.models.logit._measurement_design import MeasurementDesign, MeasurementStart, Missing
from jaxsim.models.logit._specification import (
    LogitOptions,
    LogitSpecification,
    UtilitySpecification,
    latent_column,
)
from jaxsim.models.logit._utility import Function
from jaxsim.models.mixture._named import without
from jaxsim.runtime import Task
from jaxsim.simulators import log_mean_exp

_DRAWS_FOR_THE_CHOICES = 2048


class _Hybrid(LogitSpecification):
    def __init__(
        self,
        choice: MixedLogit,
        latent: Mapping[str, str],
        indicators: Mapping[str, Mapping[str, str]],
        missing: Missing,
        data: ChoiceData,
        start: object,
    ) -> None:
        self._indicators = indicators
        self.measurement = MeasurementDesign(indicators, missing, data)
        self.other_outcomes = tuple(one.name for one in self.measurement.indicators)
        self.latent = {
            name: Characteristics(
                traits, self._with_latent(data, latent), option=f"latent[{name!r}]"
            )
            for name, traits in latent.items()
        }
        for name, traits in self.latent.items():
            for other in traits.variables.keys() & {*latent, *self.other_outcomes}:
                raise ModelError(
                    f"The mean of {name!r} reads {other!r}, which the model itself explains. Give "
                    "it observed traits alone."
                )
        self.notes = [
            f"The data's column {name!r} is not read, since that is a latent variable."
            for name in latent
            if has_column(data, name)
        ]
        super().__init__(choice, data, self._for_the_choice(choice, data, start))
        self.title = f"Hybrid choice model: {self.title.lower()}"
        self.powers = self._powers(data)
        first = self.mixing.n_columns + self.mixing.n_ancillary
        self.mixing = self.mixing.with_ancillary(self.measurement.parameters)
        inner = self.log_likelihood
        kind = HybridLikelihood if self.price is None else HybridInMoney
        fields = {field.name: getattr(inner, field.name) for field in dataclasses.fields(inner)}
        fields["mixing"] = self.mixing
        self.log_likelihood = (kind if self.utility is None else HybridOnUtility)(
            **fields,
            equations=tuple(self.measurement.equations(self.mixing.n_columns - len(latent), first)),
            powers=tuple(map(tuple, self.powers.tolist())),
        )

    def _for_the_choice(self, choice: MixedLogit, data: ChoiceData, start: object) -> Any:
        """What the logit's own specification takes after the data."""
        raise NotImplementedError

    def _powers(self, data: ChoiceData) -> Int[np.ndarray, "latent column"]:
        return np.zeros((len(self.latent), len(self.design.names)), int)

    def _enters_utility(self, k: int) -> bool:
        return True

    @staticmethod
    def _with_latent(data: ChoiceData, names: Any, values: Any = 1.0) -> ChoiceData:
        values = np.broadcast_to(values, len(names))
        return data.with_columns(dict(zip(names, values, strict=True)))

    @property
    def variables(self) -> dict[str, bool]:
        return {name: kind for name, kind in super().variables.items() if name not in self.latent}

    @property
    def individual_columns(self) -> dict[str, int]:
        latent = enumerate(self.latent, self.mixing.n_columns - len(self.latent))
        own = {name: k for k, name in latent}
        # A utility function may give a coefficient the name of its latent variable.
        every = super().individual_columns.items()
        return {f"coefficient({name})" if name in own else name: k for name, k in every} | own

    def with_terms(self, columns: Sequence[str]) -> None:
        return None

    def arrays(self, data: ChoiceData, *, outcomes: bool = True) -> PyTree:
        arrays = super().arrays(data, outcomes=outcomes)
        return arrays | (self.measurement.arrays(data) if outcomes else {})

    def doubts(self, data: ChoiceData) -> list[str]:
        return [*super().doubts(data), *self.measurement.doubts(data)]

    def _choice_start(self, data: ChoiceData, arrays: PyTree, guess: MeasurementStart) -> PyTree:
        return super().start(data, arrays)

    def start(self, data: ChoiceData, arrays: PyTree) -> PyTree:
        traits = [terms.matrix(data) for terms in self.latent.values()]
        guess = self.measurement.start(arrays, traits, data.weights, self.processes)
        start, slopes = self._choice_start(data, arrays, guess), np.concatenate(guess.slopes)
        mean, end = np.append(start["mean"], guess.ancillary), self.mixing.ancillary.start
        mean[end - len(slopes) : end] = slopes
        return start | {"mean": mean}

    def check(self, start: PyTree, arrays: PyTree, free: np.ndarray) -> None:
        super().check(start, arrays, free)
        names = np.array([parameter.name for parameter in self.function.parameters])
        for k, (name, traits) in enumerate(self.latent.items()):
            own = self._indicators[name]
            is_held = any(fixed.startswith((*own, "sigma[")) for fixed in names[~free])
            if len(own) + bool(traits.names) < 3 and not (self._enters_utility(k) or is_held):
                raise ModelError(
                    f"The latent variable {name!r} is not identified. Outside the choice it needs "
                    "three indicators, or two and a trait in its mean."
                )

    def unidentified(self, arrays: PyTree, free: np.ndarray) -> np.ndarray:
        if self.utility is None:
            arrays = arrays | {"x": np.pad(arrays["x"], [(0, 0)] * 3 + [(0, len(self.latent))])}
        return super().unidentified(arrays, free)

    def explain(self, names: Sequence[str], arrays: PyTree) -> str | None:
        if set(names) <= {p.name for p in self.function.parameters[: self.mixing.n_means]}:
            return super().explain(names, arrays)
        return (
            "The log-likelihood does not change along a combination of them. Look for traits that "
            "are constant or collinear, or for a latent variable with too few indicators."
        )

    def with_outcomes(self, data: ChoiceData, drawn: Any) -> ChoiceData:
        utilities, answers = drawn
        data = super().with_outcomes(data, utilities)
        for one, values in zip(self.measurement.indicators, answers.T, strict=True):
            data = one.written(data, values)
        return data

    def null_likelihoods(self, params: PyTree, data: ChoiceData) -> NullLikelihoods:
        arrays, n_dims = self.arrays(data), self.function.n_dims
        arrays["answered"] = np.zeros_like(arrays["answered"])
        kernel, function = _with_fitted_draws, self.function
        if data.max_cases == 1:
            kernel, function = type(function).__call__, dataclasses.replace(function, equations=())
        stream = Stream(jax.random.key(0), data.n_units, _DRAWS_FOR_THE_CHOICES, n_dims)
        values = self.each_unit(Task(kernel, function, params), data, arrays, stream)
        return super().null_likelihoods(params, data)._replace(fitted=float(data.weights @ values))


def _with_fitted_draws(function: HybridLikelihood, *arguments: PyTree) -> Float[Array, ""]:
    return log_mean_exp(function.weighted_draws(*arguments)[1])


class HybridOnFormula(_Hybrid):
    """Its arrays hold each term's value where every latent variable is one."""

    def _for_the_choice(self, choice: MixedLogit, data: ChoiceData, start: object) -> ChoiceDesign:
        formula, data = cast(str, choice.formula), self._with_latent(data, self.latent)
        return ChoiceDesign(formula, data, constants=choice.constants, base=choice.base)

    def laid_out(self, data: ChoiceData) -> ChoiceData:
        require(data, ChoiceData, self.title)
        return super().laid_out(self._with_latent(data, self.latent))

    def _powers(self, data: ChoiceData) -> Int[np.ndarray, "latent column"]:
        def at(values: Float[np.ndarray, " latent"]) -> Float[np.ndarray, "cell column"]:
            return self.design.matrix(self._with_latent(data, self.latent, values))[data.available]

        n, is_product = (
            len(self.latent),
            np.array([not r & {*self.latent} for r in self.design.reads]),
        )
        ones, powers = at(np.ones(n)), super()._powers(data)
        try:
            with np.errstate(all="ignore"):
                ratios = [np.abs(at(1 + step)).sum(0) / np.abs(ones).sum(0) for step in np.eye(n)]
                powers = np.nan_to_num(np.log2(ratios)).clip(0, 8).round().astype(int)
                point = -np.sqrt(np.arange(n) + 0.3)
                is_product = np.isclose(at(point), ones * np.prod(point[:, None] ** powers, 0)).all(
                    0
                )
        except DataError:
            pass
        if not is_product.all():
            raise ModelError(
                f"In a formula a latent variable may only multiply columns and latent variables, "
                f"which {self.design.names[is_product.argmin()]} does not. Split it into products, "
                "or give the logit a utility function."
            )
        return powers

    def _enters_utility(self, k: int) -> bool:
        return bool(self.powers[k].any())

    def _at(self, arrays: PyTree, latent: Float[np.ndarray, "unit latent"]) -> PyTree:
        factors = np.prod(latent[:, :, None] ** self.powers, axis=1)
        factors = np.pad(factors, ((0, 0), (0, len(self.components))), constant_values=1)
        return arrays | {"x": arrays["x"] * factors[:, None, None]}

    def _somewhere(self, arrays: PyTree) -> PyTree:
        shape = len(arrays["x"]), len(self.latent)
        return self._at(arrays, np.random.default_rng(0).normal(size=shape))

    def _choice_start(self, data: ChoiceData, arrays: PyTree, guess: MeasurementStart) -> PyTree:
        return super()._choice_start(data, self._at(arrays, guess.scores), guess)

    def _linear(self, start: PyTree, arrays: PyTree) -> Float[np.ndarray, "... column"]:
        return self._somewhere(arrays)["x"]

    def unidentified(self, arrays: PyTree, free: np.ndarray) -> np.ndarray:
        return super().unidentified(self._somewhere(arrays), free)

    def misspecified(self, arrays: PyTree, free: np.ndarray) -> str | None:
        return super().misspecified(self._somewhere(arrays), free)

    def comparisons(self, arrays: PyTree) -> Comparisons | None:
        return super().comparisons(self._at(arrays, np.zeros((1, len(self.latent)))))


class _WithLatent(eqx.Module):
    """A utility function, whose case has the latent variables as columns."""

    function: Function
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, params: dict[str, Array], case: Mapping[Hashable, Any]) -> Any:
        params, shape = dict(params), case["available"].shape
        latent = {name: jnp.full(shape, params.pop(latent_column(name))) for name in self.names}
        return self.function(params, collections.ChainMap(cast(dict, latent), cast(dict, case)))


class HybridOnFunction(_Hybrid, UtilitySpecification):
    def _for_the_choice(self, choice: MixedLogit, data: ChoiceData, start: object) -> object:
        names = {f"{name}:{term}" for name, own in self.latent.items() for term in own.names}
        names |= {parameter.name for parameter in self.measurement.parameters}
        return without(start, names.__contains__)

    def _function(self, model: LogitOptions) -> Function:
        return _WithLatent(super()._function(model), tuple(self.latent))
