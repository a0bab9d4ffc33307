"""Entry into markets (Berry, 1992)."""

from collections.abc import Hashable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, PyTree

from jaxsim import draws, normal
from jaxsim.data import PanelData, PanelDesign, refuse
from jaxsim.errors import ModelError, did_you_mean
from jaxsim.models import (
    GroupedSpecification,
    Model,
    Parameter,
    Specification,
    UnitMoments,
    independent_columns,
)
from jaxsim.runtime import Sample, Task, compiled
from jaxsim.structural._base import VectorFunction, as_stored, by_content, reordered, require_fitted

Profits = Float[Array, "firm draw"]
"""Each firm's profit if it were alone in the market."""


class Entry(Model):
    """Firms enter while ``x @ beta - competition * log(n) + rho * e + sqrt(1 - rho**2) * u >= 0``.

    ``n`` is the number of entrants, and ``e`` and ``u`` are standard normal effects of the market
    and of the firm. The data are a frame with a row for each potential entrant in each market.

    Parameters
    ----------
    formula
        Such as ``"entered ~ population + hub"``.
    order
        Who moves first: ``"profit"`` for the most profitable, or ``"incumbent"`` for the firms
        that the 0/1 column ``incumbent`` marks, and by profit within each group.
    who
        Whether to match who enters, as well as how many. Only that can tell the orders apart.
    """

    def __init__(
        self,
        formula: str,
        *,
        market: Hashable,
        order: str = "profit",
        incumbent: Hashable = None,
        who: bool = True,
    ) -> None:
        if order not in ("profit", "incumbent"):
            raise ModelError(
                f"order must be 'profit' or 'incumbent', not {order!r}."
                + did_you_mean(order, ("profit", "incumbent"))
            )
        if order == "incumbent" and incumbent is None:
            raise ModelError("order='incumbent' needs incumbent=, the column that marks them.")
        self.formula, self.market, self.order = formula, market, order
        self.incumbent, self.who = incumbent, who

    def specify(self, data: Any, start: Mapping[str, Any] | None = None) -> Specification:
        return _EntrySpecification(self, data)

    def entrants(self, result: Any, data: Any, *, n_draws: int = 256, **options: Any) -> Any:
        """A market's mean number of entrants: as fitted, in the scenario ``data``, and the change.

        ``options`` go to the result's ``derive``.
        """
        spec = _EntrySpecification(self, result.data)
        require_fitted(spec, result)
        samples = [spec.arrays(one, outcomes=False) for one in (result.data, data)]

        def function(named: Mapping[str, Array]) -> dict[str, Array]:
            before, after = (_mean_entrants(as_stored(named), one, n_draws) for one in samples)
            return {"fitted": before, "scenario": after, "change": after - before}

        return result.derive(function, **options)


def _ahead(first: Array, profits: Profits) -> Float[Array, "firm draw"]:
    """How many firms come before each, by ``first`` and then by profit."""
    # XLA may compute a profit twice and round it in two ways, so a firm is not set against itself.
    is_other = ~np.eye(len(profits), dtype=bool)[:, :, None]
    is_richer = (profits[:, None] < profits) & (first[:, None] == first) & is_other
    return ((first[:, None] < first) | is_richer).sum(axis=1)


def equilibrium(
    profits: Profits, competition: Array, leads: Array | None
) -> Bool[Array, "firm draw"]:
    """Who enters, when the firms that ``leads`` marks choose first."""
    by_profit = profits >= competition * jnp.log1p(_ahead(jnp.zeros((len(profits), 1)), profits))
    if leads is None:
        return by_profit
    # A firm that could bear one more rival enters whenever it moves. Those that just pay take the
    # places that are left, in their order.
    n = by_profit.sum(axis=0)
    is_sure = profits >= competition * jnp.log1p(n)
    pays = profits >= competition * jnp.log(jnp.maximum(n, 1))
    return _ahead(jnp.where(is_sure, 3, jnp.where(pays, 1 + leads[:, None], 0)), profits) < n


def _profits(params: Array, unit: PyTree, shocks: Float[Array, "shock draw"]) -> Profits:
    rho = params[-1]
    profits = (
        (unit["x"] @ params[:-2])[:, None] + rho * shocks[0] + jnp.sqrt(1 - rho**2) * shocks[1:]
    )
    return jnp.where(unit["real"][:, None], profits, -jnp.inf)


@compiled
def _mean_entrants(params: Array, arrays: PyTree, n_draws: int) -> Array:
    """Each firm's own effect is integrated out, which makes this smooth enough to differentiate."""
    n_markets, n_firms = arrays["real"].shape
    stream, rho = draws.Stream(jax.random.key(0), n_markets, n_draws, n_firms + 1), params[-1]
    hurdles = params[-2] * jnp.log(jnp.arange(1, n_firms + 1))[:, None]

    def one(_: None, params: Array, unit: PyTree, uniforms: Array) -> Array:
        shocks = normal.quantile(uniforms.T)
        rivals = jnp.where(
            jnp.eye(n_firms, dtype=bool)[:, :, None], -jnp.inf, _profits(params, unit, shocks)
        )
        needed = jnp.maximum(-jnp.sort(-rivals, axis=1), hurdles).min(axis=1)
        index = (unit["x"] @ params[:-2])[:, None] + rho * shocks[0] - needed
        return unit["real"] @ normal.cdf(index / jnp.sqrt(1 - rho**2)).mean(axis=1)

    return Sample(arrays, jnp.ones(n_markets), (stream,)).run(Task(one, None, params)).each.mean()


class _EntryMoments(VectorFunction, UnitMoments):
    has_jumps = True
    labels: tuple[str, ...] = eqx.field(static=True)
    n_firms: int = eqx.field(static=True)
    has_leaders: bool = eqx.field(static=True)

    @property
    def names(self) -> tuple[str, ...]:
        return self.labels

    @property
    def n_dims(self) -> int:
        return self.n_firms + 1

    def prepare(self, start: PyTree, unit: PyTree, uniforms: Array) -> Float[Array, "shock draw"]:
        return normal.quantile(uniforms.T)

    def _entering(self, params: Array, unit: PyTree, shocks: Array) -> Float[Array, "firm draw"]:
        leads = unit["incumbent"] if self.has_leaders else None
        return equilibrium(_profits(params, unit, shocks), params[-2], leads).astype(params.dtype)

    def _features(self, unit: PyTree, entering: Array) -> Float[Array, " moment"]:
        n, market = entering.sum(axis=0), unit["of_market"]
        return jnp.concatenate(
            [n.mean() * market, (n**2).mean() * market, entering.mean(axis=1) @ unit["of_firm"]]
        )

    def observed(self, unit: PyTree) -> Float[Array, " moment"]:
        return self._features(unit, unit["y"][:, None])

    def evaluate(self, params: PyTree, unit: PyTree, prepared: Array) -> Float[Array, " moment"]:
        return self.observed(unit) - self._features(unit, self._entering(params, unit, prepared))

    def predict(self, params: PyTree, unit: PyTree, uniforms: Array) -> Float[Array, " firm"]:
        return self._entering(params, unit, normal.quantile(uniforms.T)).mean(axis=1)

    def n_shocks(self, unit: PyTree) -> int:
        return len(unit["real"]) + 1

    def simulate(self, params: PyTree, unit: PyTree, uniforms: Array) -> Array:
        return self.predict(params, unit, uniforms[None]).astype(int)


class _EntrySpecification(GroupedSpecification):
    def __init__(self, model: Entry, data: Any) -> None:
        super().__init__(model.market, None, "market")
        self._model, self.title = model, f"Market entry, ordered by {model.order}"
        table = self.table(data)
        self._design = PanelDesign(model.formula, table)
        names = [*self._design.names, "incumbent"]
        of_market, of_firm = self._instruments(self.arrays(table, outcomes=False))
        self._kept = (
            independent_columns(of_market),
            independent_columns(of_firm[table.observed]) if model.who else [],
        )
        markets = [[*names, "firms", "1"][k] for k in self._kept[0]]
        labels = [f"{count} x {name}" for count in ("n", "n squared") for name in markets]
        labels += [f"who x {names[k]}" for k in self._kept[1]]
        entries = (
            *map(Parameter, self._design.names),
            Parameter("competition", 0.0),
            Parameter("rho", 0.0, 0.999),
        )
        self.moments = _EntryMoments(
            entries, (*labels,), table.max_periods, model.order == "incumbent"
        )

    @staticmethod
    def _instruments(arrays: PyTree) -> tuple[np.ndarray, np.ndarray]:
        """Each market's means and number of firms, and each firm's difference from those means."""
        real, x = arrays["real"][:, :, None], np.dstack([arrays["x"], arrays["incumbent"]])
        count = real.sum(axis=1)
        means = x.sum(axis=1) / count
        within = (x - means[:, None]) * real
        within *= np.abs(within).max(axis=(0, 1)) > 1e-10 * np.abs(x).max(axis=(0, 1))
        return np.column_stack([means, count, np.ones_like(count)]), within

    def _firms(self, table: PanelData) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The firms' columns, in the order in which the firms get their draws, and that order."""
        column = self._model.incumbent
        leads = np.zeros(table.observed.shape) if column is None else table.column(column)
        refuse(table, ~np.isin(leads, (0, 1)), f"{column!r} is not 0 or 1", "Recode it.")
        arrays = {"x": self._design.matrix(table), "real": table.observed, "incumbent": leads}
        # Firms that tie are alike to the moments, so their order does not matter.
        order = by_content(np.dstack([arrays["x"], leads]), table.observed)
        return {name: reordered(values, order) for name, values in arrays.items()}, order

    def _as_in(self, table: PanelData, values: np.ndarray) -> np.ndarray:
        return reordered(values, self._firms(table)[1].argsort(axis=1))

    def arrays(self, data: Any, *, outcomes: bool = True) -> PyTree:
        table = self.table(data)
        arrays, order = self._firms(table)
        if not outcomes:
            return arrays
        y, name = self._design.outcome(table), self._design.outcome_name
        refuse(table, ~np.isin(y, (0, 1)), f"{name!r} is not 0 or 1", "Recode it.")
        of_market, of_firm = (
            z[..., kept] for z, kept in zip(self._instruments(arrays), self._kept, strict=True)
        )
        return arrays | {"y": reordered(y, order), "of_market": of_market, "of_firm": of_firm}

    def start(self, data: Any, arrays: PyTree) -> PyTree:
        """A linear probability model, on about a probit's scale."""
        x, y = arrays["x"][arrays["real"]], arrays["y"][arrays["real"]]
        rivalry = 0.5 * np.log1p(arrays["y"].sum(axis=1).mean())
        return np.append(np.linalg.lstsq(x, 3.5 * (y - 0.5) + rivalry)[0], [0.5, 0.5])

    def function_for(self, data: Any) -> _EntryMoments:
        function, n_firms = self.moments, self.table(data).max_periods
        return _EntryMoments(function.entries, function.labels, n_firms, function.has_leaders)

    def label_predictions(self, values: np.ndarray, data: Any) -> pd.Series:
        table = self.table(data)
        rows = table.unpad(self._as_in(table, values))
        return pd.Series(rows, table.row_index, name=self._design.outcome_name)

    def with_outcomes(self, data: Any, drawn: np.ndarray) -> Any:
        table = self.table(data)
        return self.like(data, self._design.with_outcome(table, self._as_in(table, drawn)))
