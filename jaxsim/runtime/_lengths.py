"""Grouping units by length, so that one long unit does not set the cost of all."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PyTree

# Each group compiles anew, which takes about as long as a fit on this many slots.
_SLOTS_WORTH_A_GROUP = 2**14


class Padding(NamedTuple):
    """Each unit's rows come first on the second axis of its arrays, and the rest is padding."""

    lengths: Int[np.ndarray, " unit"]
    unpadded: tuple[str, ...] = ()
    """The keys of the arrays that describe the whole unit, and so have no such axis."""

    def groups(self) -> list[Int[np.ndarray, " member"]]:
        """The units of each group, in their own order."""
        tops = _tops(np.sort(self.lengths))
        return [np.flatnonzero(np.searchsorted(tops, self.lengths) == k) for k in range(len(tops))]

    def cut(self, data: PyTree, units: Int[np.ndarray, " member"]) -> PyTree:
        """These units' arrays, as long as the longest of them."""
        length = self.lengths[units].max()

        def cut(path: tuple, leaf: np.ndarray) -> np.ndarray:
            is_whole = bool(path) and getattr(path[-1], "key", None) in self.unpadded
            return np.asarray(leaf)[units] if is_whole else np.asarray(leaf)[units, :length]

        return jax.tree.map_with_path(cut, data)


def _tops(lengths: Int[np.ndarray, " unit"]) -> list[int]:
    """The longest of each group. A split must spare many slots, and over half of them."""
    spared = np.arange(1, len(lengths) + 1) * (lengths[-1] - lengths)
    k = int(spared.argmax())
    if spared[k] <= max(_SLOTS_WORTH_A_GROUP, len(lengths) * lengths[-1] / 2):
        return [lengths[-1]]
    return _tops(lengths[: k + 1]) + _tops(lengths[k + 1 :])
