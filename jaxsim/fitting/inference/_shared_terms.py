"""Terms of utility that read the same column of the data, so that neither is its whole effect."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxsim.data import ChoiceData
from jaxsim.models import ChoiceSpecification

_MOST_NAMED = 12
_LABEL = re.compile(r"\[[^\[\]]*\]")


def _listed(items: Sequence[str], separator: str = ", ") -> str:
    rest = len(items) - _MOST_NAMED
    return separator.join(items[:_MOST_NAMED]) + f" and {rest} more" * (rest > 0)


class SharedTerms:
    """The columns of ``unit["x"]``, error components included, and what each is made from."""

    def __init__(
        self,
        spec: ChoiceSpecification,
        data: ChoiceData,
        x: Float[np.ndarray, "unit case alternative column"],
    ) -> None:
        groups = spec.components
        self._design, self._data, self._x = spec.design, data, x.reshape(-1, x.shape[-1])
        self._names = [*spec.design.names, *(f"the error component {name}" for name in groups)]
        self._reads = [
            *spec.design.reads,
            *(frozenset([name] if group is None else []) for name, group in groups.items()),
        ]
        self.components = range(len(spec.design.names), len(self._names))

    def _is_attribute(self, variable: str) -> bool:
        """Whether it differs between the alternatives of a case."""
        values, real = self._data.values(variable)
        first = values[np.arange(len(values)), real.argmax(axis=1)][:, None]
        return bool(((values != first) & real).any())

    def _sharing(self, column: int, *, in_part: bool) -> list[int]:
        """The others that read all that this one does or, ``in_part``, one of its attributes."""
        own = self._reads[column]

        def shares(other: int) -> bool:
            if not (common := own & self._reads[other]):
                # A group of alternatives can repeat a constant or a dummy.
                return other in self.components and np.array_equal(*self._x.T[[column, other]])
            return common == own or (in_part and any(map(self._is_attribute, common)))

        return [other for other in range(len(self._names)) if other != column and shares(other)]

    def _used(self, column: int) -> Bool[np.ndarray, " row"]:
        return self._x[:, column] != 0

    def _are_levels(self, column: int, other: int) -> bool:
        """Whether they split one term by category or by alternative, and so never add up."""
        own = self._reads[column]
        if own != self._reads[other] or other in self.components:
            return False
        stems = {_LABEL.sub("", self._names[k]) for k in (column, other)}
        if len(stems) == 1 and all(self._design.variables[name] for name in own):
            return True
        are_dummies = {np.isin(self._x[:, k], (0, 1)).all() for k in (column, other)}
        is_alike = len(stems) == 1 or len(are_dummies) == 1
        return is_alike and not (self._used(column) & self._used(other)).any()

    def _has_main_effects(self, column: int) -> bool:
        """Whether it is an interaction, and each of its attributes is in a term by itself."""
        stems = [_LABEL.sub("", name) for name in self._names]
        parts = stems[column].split(":")
        mains = [reads for stem, reads in zip(stems, self._reads, strict=True) if stem in parts]
        rest = self._reads[column].difference(*mains)
        return len(parts) > 1 and not any(map(self._is_attribute, rest))

    def beside_attribute(self, column: int) -> list[int]:
        """The other terms that move when this one's attribute does.

        Beside its main effects, an interaction is not taken for the value of one of its parts.
        """
        others = self._sharing(column, in_part=not self._has_main_effects(column))
        levels = [other for other in others if self._are_levels(column, other)]
        if not levels:
            return others
        # A level is compared with the reference, so what happens at other levels does not count.
        counts = self._used(column) | ~np.any([self._used(level) for level in levels], axis=0)
        return [k for k in others if k not in levels and (self._used(k) & counts).any()]

    def beside_price(self, column: int) -> list[int]:
        return self._sharing(column, in_part=True)

    def named(self, columns: Sequence[int]) -> str:
        return _listed([self._names[column] for column in columns])

    def _cure_for_components(self, others: Sequence[int]) -> str:
        if not set(others) & set(self.components):
            return ""
        return " An error component counts if you write it as a normal coefficient, in random=."

    def price_caution(self, column: int) -> str:
        if not (others := self.beside_price(column)):
            return ""
        cure = " Use derive to add the terms." * bool(set(others) - set(self.components))
        return (
            f"These ratios leave out {self.named(others)}, which the price also enters.{cure}"
            f"{self._cure_for_components(others)}"
        )

    def surplus_caution(self, column: int) -> str:
        if not (others := self.beside_price(column)):
            return ""
        return (
            f"Surplus needs one marginal utility of money, but this divides by the coefficient of "
            f"{self._names[column]} and leaves out {self.named(others)}. Let the price enter one "
            f"term.{self._cure_for_components(others)}"
        )

    def attribute_caution(self, left_out: dict[int, list[int]], price: int) -> str:
        """``left_out`` holds the other terms of each column whose ratio is reported."""
        parts = [f"{self._names[k]} leaves out {self.named(v)}" for k, v in left_out.items() if v]
        if not parts:
            return ""
        others = [other for terms in left_out.values() for other in terms]
        cure = " For the total, add the terms with derive" + (
            "."
            if self.beside_price(price)
            else ", or give surplus_change a scenario that changes the attribute."
        )
        return (
            "A ratio is the value of one term, and not of an attribute that enters several: "
            f"{_listed(parts, '; ')}.{cure * bool(set(others) - set(self.components))}"
            f"{self._cure_for_components(others)}"
        )
