"""The frames of products and of agents, as the arrays of a demand model."""

import copy
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from jaxsim.data import PanelData, PanelDesign, grouped, refuse, row_codes
from jaxsim.errors import DataError, ModelError, did_you_mean
from jaxsim.models import GroupedSpecification, Parameter, independent_columns, require_distinct
from jaxsim.runtime import Task
from jaxsim.structural._demand_agents import AgentTable
from jaxsim.structural._demand_columns import (
    beyond_the_numbering,
    ignored_in_products,
    market_of_rows,
    quoted,
)
from jaxsim.structural._market import MarketMoments

_MOST_SWEEPS = 10_000


class _Demand(Protocol):
    """The arguments of the model."""

    linear: str
    random: str
    agents: pd.DataFrame | None
    demographics: dict[str, list[str]]
    absorb: list[Hashable]
    instruments: list[Hashable] | None
    market: Hashable
    share: Hashable
    price: str
    tolerance: float
    max_steps: int


def _without_effects(x: Float[np.ndarray, "row column"], groups: list[np.ndarray]) -> np.ndarray:
    """Residuals from fixed effects, by alternating projections."""
    size = np.abs(x).max(axis=0, initial=0)
    for _ in range(_MOST_SWEEPS):
        before = x
        for codes in groups:
            x = x - pd.DataFrame(x).groupby(codes).transform("mean").to_numpy()
        if len(groups) < 2 or not (np.abs(x - before) > 1e-14 * size).any():
            return np.where(np.abs(x).max(axis=0, initial=0) > 1e-9 * size, x, 0)
    raise DataError(
        "The fixed effects overlap too little to absorb together. Keep the one with most levels "
        "in absorb, and put each other in linear as C(column)."
    )


def _refuse_repeats(table: PanelData) -> None:
    frame = table.to_frame()
    # A column of lists cannot be compared, and no formula can use it.
    plain = [name for name, values in frame.items() if isinstance(values.iloc[0], Hashable)]
    rows = market_of_rows(table)[frame[plain].duplicated().to_numpy()]
    cure = "Drop the duplicate rows. If they are different products, add a column that names them."
    is_bad = np.isin(np.arange(table.n_units), rows)
    refuse(table, is_bad, "A row repeats another in every column", cure)


class DemandSpecification(GroupedSpecification):
    title = "Demand from market shares"

    def __init__(self, model: _Demand, data: Any) -> None:
        super().__init__(model.market, None, "market")
        self._model, self._frame, self._table = model, data, super().table(data)
        table = self._table
        table.values(model.share)
        _refuse_repeats(table)
        self._weights = table.weights / table.weights.mean()
        if model.absorb and np.ptp(self._weights):
            raise ModelError(
                "absorb takes every market to have the same weight. Leave weight= out, or put the "
                "fixed effects in the linear formula, with C()."
            )
        self._linear, self._random = (
            PanelDesign(f"`{model.share}` ~ {terms}", table)
            for terms in (model.linear, model.random)
        )
        self._kept = [
            k for k, n in enumerate(self._linear.names) if n != "Intercept" or not model.absorb
        ]
        names, random = [self._linear.names[k] for k in self._kept], list(self._random.names)
        if unknown := [term for term in model.demographics if term not in random]:
            raise ModelError(
                f"demographics names {unknown[0]!r}, but random has {random}."
                + did_you_mean(unknown[0], random)
            )
        self._traits = list(
            dict.fromkeys(t for traits in model.demographics.values() for t in traits)
        )
        pairs = [(term, trait) for term, traits in model.demographics.items() for trait in traits]
        self._agents = self._read_agents(table)
        draws_agents = bool(random) and (self._agents is None or self._agents.draws_nodes)
        # Given nodes are not symmetric about zero, so the sign of their coefficient matters.
        sigmas = (Parameter(f"sigma({term})", 0.0 if draws_agents else -np.inf) for term in random)
        entries = (*map(Parameter, names), *sigmas, *(Parameter(f"{a}:{b}") for a, b in pairs))
        require_distinct([entry.name for entry in entries])

        self._with_price = [
            name
            for terms in (self._linear, self._random)
            for name in terms.names_that_read(model.price)
        ]
        self._exogenous = [k for k, name in enumerate(names) if name not in self._with_price]
        columns = [c for c in table.to_frame() if str(c).startswith("demand_instruments")]
        self._excluded = columns if model.instruments is None else model.instruments
        self.moments = MarketMoments(
            entries,
            instruments=(*map(str, self._excluded), *(names[k] for k in self._exogenous)),
            n_linear=len(names),
            n_random=len(random),
            pairs=tuple((random.index(a), self._traits.index(b)) for a, b in pairs),
            price_columns=tuple(
                n.index(model.price) if model.price in n else None for n in (names, random)
            ),  # type: ignore
            draws_agents=draws_agents,
            tolerance=model.tolerance,
            max_steps=model.max_steps,
        )
        self._real = table.observed
        self._groups = [row_codes(table, column)[self._real] for column in model.absorb]
        self._at_zero: list[str] = []
        self._arrays = self._read_products(table) | self._agent_arrays()
        if self._agents is not None:
            self._agents.require_room(self._arrays["shares"])
        self._columns = table.to_frame().columns
        self.notes = tuple(self._notes())

    def _read_agents(self, table: PanelData) -> AgentTable | None:
        model = self._model
        if model.agents is None:
            if self._traits:
                raise ModelError("demographics needs agents=, a frame with those columns.")
            return None
        try:
            agents = grouped(model.agents, model.market, noun="market")
            cure = f"Add them, or spell {model.market!r} alike in both frames, with one type."
            refuse(table, agents.units.get_indexer(table.units) < 0, "There are no agents", cure)
            return AgentTable(agents, table, self._random.names, self._traits)
        except DataError as error:
            # Otherwise the reader would look for the fault among the products.
            raise DataError(f"In the frame of agents: {error}") from None

    def _agent_arrays(self) -> dict[str, Float[np.ndarray, "market ..."]]:
        if self._agents is not None:
            return self._agents.arrays(self._at_zero)
        empty = np.zeros((len(self._real), 1, 0))
        return {"nodes": empty, "demographics": empty, "weights": np.ones(empty.shape[:2])}

    def table(self, data: Any) -> PanelData:
        return self._table if data is self._frame else super().table(data)

    def doubts(self, data: Any) -> list[str]:
        texts = list(ignored_in_products(self.table(data)))
        share = str(self._model.share)
        if terms := self._linear.names_that_read(share) + self._random.names_that_read(share):
            texts.append(
                f"The terms {quoted(terms)} are made from {share!r}, so they depend on unobserved "
                "quality. They are taken as exogenous, with no instrument, which biases the "
                "estimates. Leave them out."
            )
        return texts if self._agents is None else [*texts, *self._agents.doubts()]

    def _notes(self) -> Iterator[str]:
        if self._model.instruments is None:
            yield from beyond_the_numbering(self._columns, self._excluded)
        if self._agents is not None:
            yield from self._agents.notes(self._at_zero)

    def with_fixed(self, values: Mapping[str, float]) -> "DemandSpecification":
        at_zero = [term for term in self._random.names if values.get(f"sigma({term})") == 0]
        if at_zero == self._at_zero:
            return self
        spec = copy.copy(self)
        spec._at_zero = at_zero
        spec._arrays, spec.notes = self._arrays | spec._agent_arrays(), tuple(spec._notes())
        return spec

    def require_nodes(self) -> None:
        if self._agents is not None:
            self._agents.require_nodes(self._at_zero)

    def _absorbed(self, padded: np.ndarray) -> np.ndarray:
        restored = np.zeros_like(padded)
        restored[self._real] = _without_effects(padded[self._real], self._groups)
        return restored

    def _read_products(self, table: PanelData) -> dict[str, np.ndarray]:
        shares, name = self._linear.outcome(table), self._model.share
        cure = "Give each as a fraction of all potential buyers, so that some buy nothing."
        refuse(table, shares.sum(axis=1) >= 1, f"{name!r} sums to one or more", cure)
        refuse(table, shares <= 0, f"{name!r} is not positive", "Drop unsold products.")
        x1 = self._linear.matrix(table)[:, :, self._kept]
        excluded = [table.column(column)[:, :, None] for column in self._excluded]
        return {
            "real": self._real,
            "shares": shares,
            "prices": table.column(self._model.price),
            "x1": x1,
            "x2": self._random.matrix(table),
            "z": self._absorbed(np.concatenate([*excluded, x1[:, :, self._exogenous]], axis=2)),
        }

    def arrays(self, data: Any, *, outcomes: bool = True) -> PyTree:
        return self._arrays

    def check(self, start: PyTree, arrays: PyTree, free: np.ndarray) -> None:
        self.require_nodes()
        self._require_independent_instruments()
        if (count := len(self.moments.names)) < free.sum():
            cure = "Name more columns in instruments="
            if self._model.instruments is None:
                cure = "Add columns named demand_instruments..., or name others in instruments="
            raise ModelError(
                f"Too few instruments: {count}, of which {len(self._excluded)} are excluded, "
                f"for {free.sum()} parameters. Price, each sigma and each interaction need one. "
                f"{cure}."
            )

    def _require_independent_instruments(self) -> None:
        # The regressors go first, so that an instrument which copies one takes the blame.
        order = np.roll(np.arange(len(self.moments.names)), len(self._exogenous))
        repeated = np.delete(order, independent_columns(self._arrays["z"][self._real][:, order]))
        names = np.array(self.moments.names)
        if terms := names[repeated[repeated >= len(self._excluded)]].tolist():
            raise ModelError(
                f"{quoted(terms, 8)} repeat the other terms or the fixed effects. Leave them out "
                "of linear. If they are dummies, move their column to absorb."
            )
        if len(repeated):
            how = "Leave them out of instruments="
            if self._model.instruments is None:
                how = "Drop those columns from the frame"
            raise ModelError(
                f"{quoted(names[repeated].tolist(), len(repeated))} repeat the other instruments, "
                f"the exogenous terms or the fixed effects. {how}."
            )

    def start(self, data: Any, arrays: PyTree) -> PyTree:
        """A logit by two-stage least squares, and spreads that suit each column's units."""
        real, shares = self._real, arrays["shares"]
        outside = (arrays["weights"].sum(axis=1) - shares.sum(axis=1))[:, None]
        delta = np.log(np.where(real, shares, 1) / np.where(outside > 0, outside, 1))[real]
        z = arrays["z"][real]
        beta = np.linalg.lstsq(z @ np.linalg.lstsq(z, arrays["x1"][real])[0], delta)[0]
        size = np.sqrt((arrays["x2"][real] ** 2).mean(axis=0))
        return np.concatenate(
            [beta, 0.5 / np.where(size > 0, size, 1), [0] * len(self.moments.pairs)]
        )

    def first_weighting(self, data: Any) -> np.ndarray:
        z = self._arrays["z"][self._real] / len(self._real)
        size = np.linalg.norm(z, axis=0)
        return np.linalg.inv((z / size).T @ (z / size)) / size[:, None] / size

    def variance_rows(self, details: np.ndarray) -> np.ndarray:
        weighted = self._weights[:, None, None] * self._arrays["z"]
        return (self._absorbed(details[:, :, None]) * weighted)[self._real]

    def clusters(self, data: Any, cluster: Any) -> np.ndarray:
        table = self.table(data)
        if np.ndim(cluster):
            raise DataError(
                "cluster must name a column of the products. Put the labels in a column of the "
                "frame, and fit that frame."
            )
        return row_codes(table, cluster)[self._real]

    def why_not_finite(self, params: PyTree, data: Any) -> str | None:
        uniforms = np.random.default_rng(0).uniform(0.01, 0.99, (32, self.moments.n_dims))
        uniforms = np.broadcast_to(uniforms, (len(self.weights(data)), *uniforms.shape))
        settled = self.each_unit(Task(_settled, self.moments, params), data, self._arrays, uniforms)
        if settled.all():
            return None
        shown = ", ".join(map(str, self.unit_labels(data)[~settled][:5]))
        return (
            f"The contraction that inverts the shares does not converge at the start in "
            f"{(~settled).sum():,} markets (market {shown}). Start with sigmas and "
            "interactions nearer to zero, or raise max_steps."
        )

    def require_linear_price(self) -> None:
        if set(self._with_price) != {self._model.price}:
            raise ModelError(
                f"This needs utility to be linear in {self._model.price}, with no other term that "
                f"uses it, but the model has {self._with_price or 'none'}. Fit a model with "
                f"the plain term {self._model.price}. Its coefficient can vary among consumers "
                "through random and demographics, as with a column that holds 1 / income."
            )


def _settled(function: MarketMoments, params: Array, unit: PyTree, uniforms: Array) -> Array:
    return function.mean_utilities(params, unit, function.prepare(params, unit, uniforms)).converged
