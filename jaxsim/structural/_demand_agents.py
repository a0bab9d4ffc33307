"""The frame of agents: their weights, nodes and demographics in each market."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxsim.data import PanelData, refuse
from jaxsim.errors import DataError, ModelError
from jaxsim.structural._base import by_content, reordered
from jaxsim.structural._demand_columns import (
    as_in_pyblp,
    as_numbers,
    family,
    market_of_rows,
    numbered,
    quoted,
)

# How far from one a market's weights may sum: through rounding, and through sampling noise.
_ROUNDING, _NOISE = 0.01, 0.1


class AgentTable:
    """The agents of the products' markets, for the given random terms and demographics."""

    def __init__(
        self, agents: PanelData, products: PanelData, terms: Sequence[str], traits: Sequence[str]
    ) -> None:
        self._agents, self._products, self._terms, self._traits = agents, products, terms, traits
        self._places = agents.units.get_indexer(products.units)
        self._columns, self._real = agents.to_frame().columns, agents.observed[self._places]
        self.node_names = numbered(self._columns, "nodes")[: len(terms)]
        self.draws_nodes = bool(terms) and not self.node_names
        for trait in traits:
            if trait not in self._columns and (parts := numbered(self._columns, trait)):
                raise DataError(
                    f"There is no column {trait!r}, but there are {quoted(parts)}. jaxsim has no "
                    "demographics that vary by product. Give one column, or leave it out of "
                    "demographics."
                )
        self._nodes, self._demographics = self._stacked(self.node_names), self._stacked(traits)
        self._weights = self._real / self._real.sum(axis=1, keepdims=True)
        if "weights" in self._columns:
            self._weights = agents.column("weights")[self._places]
        if self.draws_nodes:
            cure = "Agents are drawn by weight, so correct them, or give nodes0, nodes1, ..."
            refuse(products, (self._weights < 0).any(axis=1), "'weights' are negative", cure)

    def _stacked(self, names: Sequence[str]) -> Float[np.ndarray, "market agent column"]:
        columns = [self._agents.column(name)[self._places, :, None] for name in names]
        return np.concatenate([np.zeros((*self._real.shape, 0)), *columns], axis=2)

    def _served(self, at_zero: Collection[str]) -> list[str]:
        """The terms that take nodes, in order. If there are nodes for all, each keeps its own."""
        has_enough = len(self.node_names) == len(self._terms)
        return [term for term in self._terms if has_enough or term not in at_zero]

    def arrays(self, at_zero: Collection[str] = ()) -> dict[str, Float[np.ndarray, "market ..."]]:
        """``at_zero`` has the terms whose sigma is fixed at zero."""
        arrays = {"nodes": self._nodes, "demographics": self._demographics}
        arrays["weights"] = self._weights
        if not self.node_names:
            order = by_content(np.dstack([self._weights, self._demographics]), self._real)
            return {name: reordered(values, order) for name, values in arrays.items()}
        nodes = np.zeros((*self._real.shape, len(self._terms)))
        for k, term in enumerate(self._served(at_zero)):
            # Zeros in place of a missing column would switch a sigma off in silence.
            has_column = k < len(self.node_names)
            nodes[:, :, self._terms.index(term)] = self._nodes[:, :, k] if has_column else np.nan
        return arrays | {"nodes": nodes}

    def require_nodes(self, at_zero: Collection[str]) -> None:
        served, count = self._served(at_zero), len(self.node_names)
        if not 0 < count < len(served):
            return
        missing = [f"nodes{k}" for k in range(count, len(served))]
        missing = [name for name in missing if name not in self._columns]
        raise ModelError(
            f"Too few nodes: agents has {count} in sequence from nodes0, for the {len(served)} "
            f"sigmas of {', '.join(served)}. Add {quoted(missing, 8)}, or drop every column of "
            "nodes so that fit draws them. A sigma that is fixed at zero needs no nodes, so you "
            f"can also give fit fixed={{'sigma(term)': 0}} for {len(served) - count} of these."
        )

    def require_room(self, shares: Float[np.ndarray, "market product"]) -> None:
        """Inside shares sum to less than the weights do, whatever the mean utilities."""
        is_short = self._weights.sum(axis=1) <= shares.sum(axis=1)
        refuse(
            self._products,
            is_short & (self._weights >= 0).all(axis=1),
            "The agents' 'weights' sum to no more than the products' shares",
            "No utilities can give such shares. Make the weights sum to one in each market.",
        )

    def _about_weights(self, is_doubtful: bool) -> Iterator[str]:
        sums = self._weights.sum(axis=1)
        is_off = np.abs(sums - 1) > _ROUNDING
        if not is_off.any() or is_doubtful != self._unlike_importance_weights().any():
            return
        ends = dict.fromkeys(f"{end:.3g}" for end in (sums[is_off].min(), sums[is_off].max()))
        yield (
            f"The agents' 'weights' sum to {' to '.join(ends)} in {is_off.sum():,} of "
            f"{len(sums):,} markets, and are used as given. That is right for importance "
            "weights. Otherwise divide them by their sum in each market."
        )

    def _unlike_importance_weights(self) -> Bool[np.ndarray, " market"]:
        """Those belong to given nodes, differ among agents, and cover at most the whole market."""
        sums = self._weights.sum(axis=1)
        is_even = ((self._weights == self._weights[:, :1]) | ~self._real).all(axis=1)
        is_unlike = is_even | (sums > 1) | (not self.node_names)
        return is_unlike & (np.abs(sums - 1) > _NOISE)

    def notes(self, at_zero: Collection[str]) -> Iterator[str]:
        yield from self._about_weights(is_doubtful=False)
        if self.node_names and (served := self._served(at_zero)) != list(self._terms):
            pairs = [
                f"{name} for {term}" for name, term in zip(self.node_names, served, strict=False)
            ]
            used = f", which leaves {', '.join(pairs)}" if pairs else ""
            yield f"A sigma that is fixed at zero takes no nodes{used}."

    def doubts(self) -> Iterator[str]:
        yield from self._about_weights(is_doubtful=True)
        unread = self._columns.difference(list(self._traits), sort=False)
        if self.draws_nodes and (names := family(unread, "nodes")):
            yield (
                f"The agents' {quoted(names)} are ignored and nodes are drawn, because there is "
                "no 'nodes0'. Name them nodes0, nodes1, ... to use them, or drop them."
            )
        if "weights" not in self._columns and (names := numbered(unread, "weights")):
            yield (
                f"The agents' {quoted(names)} are ignored, and all agents weigh the same. Name a "
                "column 'weights' to use it, or drop them."
            )
        if (names := as_in_pyblp(unread, "availability")) and self._limits_choice(names):
            yield (
                f"The agents' {quoted(names)} are ignored: every agent can buy every product of "
                "the market. If that is the model you want, rename or drop those columns."
            )

    def _limits_choice(self, names: list[str]) -> bool:
        """Whether any availability differs from one, for a product that the market has."""
        sizes = np.zeros(self._agents.n_units, dtype=int)
        sizes[self._places] = self._products.observed.sum(axis=1)
        is_product = np.arange(len(names)) < sizes[market_of_rows(self._agents), None]
        return bool((as_numbers(self._agents.to_frame()[names])[is_product] != 1).any())
