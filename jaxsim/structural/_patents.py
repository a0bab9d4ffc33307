"""Patent renewal (Pakes, 1986), with the returns as Stern (1997) simplifies them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from jaxsim import draws
from jaxsim.data import refuse
from jaxsim.errors import DataError, ModelError
from jaxsim.models import GroupedSpecification, Model, Parameter, Specification, UnitLikelihood
from jaxsim.runtime import Task
from jaxsim.structural._base import VectorFunction
from jaxsim.structural._renewal import Returns, cutoffs, dropouts, net_value

_PARAMETERS = (
    Parameter("mu"),
    Parameter("sigma", 1e-3),
    Parameter("retention", 1e-3, 1.0),
    Parameter("learning", 1e-9),
    Parameter("fade", 1e-3, 1.0),
    Parameter("obsolescence", 0.0, 0.999),
)


class PatentRenewal(Model):
    """Holders pay a yearly fee while a patent's return and its option value are worth it.

    The data are a frame with a row for each cohort and each age up to the legal limit.

    Parameters
    ----------
    discount
        The yearly discount factor.
    cohort, age, fee, size
        The columns for those, and for the number of patents that the cohort began with.
    dropped
        The column with the number that let this age's fee go unpaid. It is missing at the ages
        that a cohort has not reached, whose fees still count.
    """

    def __init__(
        self,
        *,
        discount: float = 0.9,
        cohort: Hashable = "cohort",
        age: Hashable = "age",
        fee: Hashable = "fee",
        dropped: Hashable = "dropped",
        size: Hashable = "size",
    ) -> None:
        if not 0 <= discount <= 1:
            raise ModelError(f"discount must lie between 0 and 1, not {discount!r}.")
        self.discount, self.cohort, self.age = float(discount), cohort, age
        self.fee, self.dropped, self.size = fee, dropped, size

    def specify(self, data: Any, start: Mapping[str, Any] | None = None) -> Specification:
        return _PatentSpecification(self, data)

    def cutoffs(self, result: Any, fees: Sequence[float], **options: Any) -> Any:
        """The lowest return that is renewed at each age, under any schedule of fees."""
        schedule = _schedule(fees)
        return result.derive(
            lambda named: _cutoffs(_returns(named), jnp.asarray(schedule), self.discount),
            index=pd.RangeIndex(1, len(schedule) + 1, name="age"),
            **options,
        )

    def values(
        self,
        result: Any,
        fees: Sequence[float],
        *,
        quantiles: Sequence[float] = (0.25, 0.5, 0.75, 0.9, 0.99),
        n_draws: int = 2**14,
    ) -> Any:
        """Under any fees: the distribution of a patent's net value, and the fees that it pays.

        Simulated paths jump with the parameters, so the errors are Krinsky and Robb's.
        """
        schedule = _schedule(fees)

        def function(named: Mapping[str, Array]) -> Array:
            return _values(
                _returns(named), schedule, self.discount, np.array(quantiles, float), n_draws
            )

        index = pd.Index(["mean", *(f"{100 * q:g}%" for q in quantiles), "mean fees"])
        return result.derive(function, index=index, errors="krinsky_robb")


def _returns(named: Mapping[str, Array]) -> Returns:
    return Returns(*(named[parameter.name] for parameter in _PARAMETERS))


def _schedule(fees: Any) -> Float[np.ndarray, " age"]:
    fees = np.array(fees, dtype=float)
    if fees.ndim != 1 or not (np.isfinite(fees).all() and (fees >= 0).all() and fees.any()):
        raise DataError("fees must have one number for each age, none negative and some positive.")
    return fees


_cutoffs = eqx.filter_jit(cutoffs)


@eqx.filter_jit
def _values(returns: Returns, fees: Any, discount: float, levels: Any, n_draws: int) -> Array:
    limits = cutoffs(returns, fees, discount)
    uniforms = draws.uniforms(jax.random.key(0), 1, n_draws, 2 * len(fees)).reshape(n_draws, -1, 2)
    values = jax.vmap(lambda own: net_value(returns, fees, limits, discount, own))(uniforms)
    paid = (1 - jnp.cumsum(dropouts(returns, limits))) * fees @ discount ** jnp.arange(len(fees))
    return jnp.concatenate([values.mean()[None], jnp.quantile(values, levels), paid[None]])


class _CohortLikelihood(VectorFunction, UnitLikelihood):
    discount: float = eqx.field(static=True)

    @property
    def n_dims(self) -> int:
        return 0

    @property
    def methods(self) -> tuple[str, ...]:
        return ("msl",)

    def predict(self, params: PyTree, unit: PyTree, uniforms: Array) -> Float[Array, " age"]:
        returns = Returns(*params)
        return dropouts(returns, cutoffs(returns, unit["fees"], self.discount))

    def __call__(self, params: PyTree, unit: PyTree, uniforms: Array) -> Float[Array, ""]:
        chances = jnp.where(unit["is_seen"], self.predict(params, unit, uniforms), 0)
        chances = jnp.append(chances, 1 - chances.sum())
        counts = jnp.append(unit["dropped"], unit["size"] - unit["dropped"].sum())
        return counts @ jnp.log(jnp.where(counts > 0, chances, 1))


class _PatentSpecification(GroupedSpecification):
    title, are_units_groups = "Patent renewal", True

    def __init__(self, model: PatentRenewal, data: Any) -> None:
        super().__init__(model.cohort, model.age, "cohort")
        self._model, self.log_likelihood = model, _CohortLikelihood(_PARAMETERS, model.discount)
        self._first_age = self.table(data).periods[:1]

    def arrays(self, data: Any, *, outcomes: bool = True) -> PyTree:
        table, model = self.table(data), self._model
        cure = f"Give every age its fee, with {model.dropped!r} missing if it is not yet reached."
        is_short = ~table.observed.all(axis=1) | (np.diff(table.time) != 1).any(axis=1)
        is_short |= ~table.periods[table.period[:, 0]].isin(self._first_age)
        refuse(table, is_short, f"Some values of {model.age!r} have no row", cure)
        fees = table.column(model.fee)
        is_bad = (fees < 0).any(axis=1) | ~fees.any(axis=1)
        refuse(table, is_bad, f"{model.fee!r} is negative, or always zero,", "Correct it.")
        if not outcomes:
            return {"fees": fees}
        given, size = table.values(model.dropped)[0], table.column(model.size)
        is_seen = ~pd.isna(given)
        filled = table.with_columns({model.dropped: np.where(is_seen, given, 0)})
        dropped = filled.column(model.dropped)
        for bad, fault, cure in [
            (
                np.diff(is_seen * 1, prepend=1) > 0,
                "is missing before a later age",
                "Write 0 for none.",
            ),
            (dropped < 0, "is negative", "Give counts."),
            (
                dropped.sum(axis=1) > size[:, 0] * (1 + 1e-9),
                "sums to more than the size",
                "Give each age's own count.",
            ),
        ]:
            refuse(table, bad, f"{model.dropped!r} {fault}", cure)
        refuse(table, size != size[:, :1], f"{model.size!r} varies", "Give its first size.")
        return {"fees": fees, "dropped": dropped, "is_seen": is_seen, "size": size[:, 0]}

    def start(self, data: Any, arrays: PyTree) -> PyTree:
        fee = arrays["fees"].mean()
        return np.array([np.log(fee), 1.5, 0.8, fee / 4, 0.6, 0.03])

    def count(self, data: Any) -> int:
        return int(self.arrays(data)["size"].sum())

    def label_predictions(self, values: np.ndarray, data: Any) -> pd.Series:
        table = self.table(data)
        return pd.Series(table.unpad(values), table.row_index, name="share dropped")

    def simulate(self, params: PyTree, data: Any, rng: np.random.Generator) -> Any:
        arrays, function = self.arrays(data), self.log_likelihood
        task = Task(type(function).predict, function, params)
        no_draws = np.zeros((len(arrays["size"]), 1, 0))
        chances = self.each_unit(task, data, arrays, no_draws)
        counts = rng.multinomial(
            arrays["size"].round().astype(int), np.pad(chances, ((0, 0), (0, 1)))
        )
        dropped = np.where(arrays["is_seen"], counts[:, :-1], np.nan)
        return self.like(data, self.table(data).with_columns({self._model.dropped: dropped}))
