"""The devices and processes of a fit.

Each process evaluates its own units on its own devices. Only sums over units pass between them.
"""

import dataclasses
import zlib
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxsim.errors import DataError, ModelError
from jaxsim.estimators import device_list, mesh_of


@dataclasses.dataclass(frozen=True)
class Team:
    is_shared: bool = False
    """Whether other processes hold some of the units."""

    def gather(self, local: Any) -> np.ndarray:
        """Every process's array, stacked. All of them must call it together."""
        if not self.is_shared:
            return np.asarray(local)[None]
        from jax.experimental import multihost_utils

        with jax.enable_x64(True):
            return np.asarray(multihost_utils.process_allgather(np.asarray(local)))

    def total(self, local: Any) -> Any:
        return self.gather(local).sum(axis=0) if self.is_shared else local

    def first_unit(self, n_units: int) -> int:
        """How many units the earlier processes hold."""
        return int(self.gather(n_units)[: jax.process_index() * self.is_shared].sum())

    def require_same(self, description: Any) -> None:
        if len(set(self.gather(zlib.crc32(repr(description).encode())).tolist())) > 1:
            raise DataError(
                "The processes disagree about the model's parameters or the fit's options. Call "
                "fit alike in each, with every alternative, category and period in each share."
            )


def team_and_mesh(devices: Any) -> tuple[Team, Mesh | None]:
    if devices is None:
        return Team(), None
    try:
        listed = device_list(devices)
    except ValueError as error:
        raise ModelError(str(error)) from None
    processes = {device.process_index for device in listed}
    if processes not in ({jax.process_index()}, set(range(jax.process_count()))):
        raise ModelError("devices must be this process's own, or include some of every process's.")
    own = [device for device in listed if device.process_index == jax.process_index()]
    return Team(len(processes) > 1), mesh_of(own)
