"""The processes that share a sample. Little but sums over their units passes between them."""

import dataclasses
import zlib
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxsim.errors import DataError


@dataclasses.dataclass(frozen=True)
class Processes:
    is_shared: bool = False
    """Whether other processes hold some of the units."""

    def gather(self, local: ArrayLike) -> np.ndarray:
        """Every process's array, stacked. All of them must call it together."""
        if not self.is_shared:
            return np.asarray(local)[None]
        from jax.experimental import multihost_utils

        with jax.enable_x64(True):
            return np.asarray(multihost_utils.process_allgather(np.asarray(local)))

    def first(self, local: Any) -> Any:
        return self.gather(local)[0] if self.is_shared else local

    def total(self, local: Any) -> Any:
        return self.gather(local).sum(axis=0) if self.is_shared else local

    def mean(self, values: np.ndarray) -> Any:
        """The mean over the first axis, and over the processes."""
        return self.total(values.sum(axis=0)) / self.total(len(values))

    def joined(self, values: np.ndarray) -> np.ndarray:
        """Every process's vector, end to end."""
        counts = self.gather(len(values))
        rows = self.gather(np.pad(values, (0, counts.max() - len(values))))
        return rows[np.arange(counts.max()) < counts[:, None]]

    def offset(self, count: int) -> int:
        """The sum of a count over the earlier processes."""
        return int(self.gather(count)[: jax.process_index() * self.is_shared].sum())

    def require_same(self, description: object) -> None:
        if len(set(self.gather(zlib.crc32(repr(description).encode())).tolist())) > 1:
            raise DataError(
                "The processes disagree about the model's parameters or the fit's options. Call "
                "fit alike in each, with every alternative, category and period in each share."
            )
