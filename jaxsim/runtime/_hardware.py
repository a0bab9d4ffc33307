"""The platform, the devices and the precision, and the sizes of block that suit them."""

import contextlib
import os
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxsim.errors import ModelError
from jaxsim.runtime._processes import Processes

AXIS = "unit"
Devices = int | Sequence[jax.Device] | Mesh | None  # type: ignore


def is_cpu() -> bool:
    return jax.default_backend() == "cpu"


def n_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def block_room() -> int:
    """How many numbers a block of units may hold. On a CPU they fit the cache."""
    return 2**17 if is_cpu() else 2**26


def most_in_a_block(n_units: int, is_cost_known: bool) -> int:
    """All of a worker's units, and more only where empty slots are known to be cheap."""
    if not is_cost_known:
        return n_units
    return 2**10 if is_cpu() else max(1 << (n_units - 1).bit_length(), 2**12)


def bytes_to_keep() -> int:
    """A larger array goes to the devices anew for each task, a piece at a time."""
    return 2**25 if is_cpu() else 2**31


def draws_at_once(n_draws: int) -> int:
    """For a function that can take a unit's draws a block at a time."""
    return min(64 if is_cpu() else 512, 1 << (n_draws - 1).bit_length())


def mesh_of(devices: Devices) -> Mesh | None:
    """A number stands for that many of this process's devices."""
    if devices is None:
        return None
    if isinstance(devices, int | np.integer):
        local = jax.local_devices()
        if not 1 <= devices <= len(local):
            raise ValueError(
                f"devices is {devices}, but JAX sees {len(local)} here. For more on a CPU, set "
                "jax.config.update('jax_num_cpu_devices', n) before any computation."
            )
        devices = local[: int(devices)]
    listed = np.ravel(np.array(devices.devices if isinstance(devices, Mesh) else devices, object))
    if not len(listed) or not all(isinstance(device, jax.Device) for device in listed):
        raise ValueError(
            f"devices must be a number, or a list such as jax.devices(), not {devices!r}."
        )
    return Mesh(listed, (AXIS,))


class Hardware(NamedTuple):
    """Where a sample's units are computed, and in what precision. Their sums are in float64."""

    mesh: Mesh | None = None
    """This process's devices. Without it, JAX's default one."""
    processes: Processes = Processes()
    dtype: np.dtype = np.dtype(np.float64)

    @staticmethod
    def of(devices: Devices, dtype: DTypeLike | None) -> "Hardware":
        """From the options of ``fit``."""
        precision = None
        with contextlib.suppress(TypeError):
            precision = np.dtype(dtype)
        if precision is None or precision not in (np.float32, np.float64):
            raise ModelError(f"dtype must be 'float32' or 'float64', not {dtype!r}.")
        try:
            mesh = mesh_of(devices)
        except ValueError as error:
            raise ModelError(str(error)) from None
        if mesh is None:
            return Hardware(dtype=precision)
        owners = {device.process_index for device in mesh.devices}
        if owners not in ({jax.process_index()}, set(range(jax.process_count()))):
            raise ModelError(
                "devices must be this process's own, or include some of every process's."
            )
        return Hardware(mesh_of(mesh.local_devices), Processes(len(owners) > 1), precision)

    @property
    def n_shards(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def n_threads(self) -> int:
        """XLA gains little from a second core on blocks that fit the cache, and a thread does."""
        on_cpu = is_cpu() if self.mesh is None else self.mesh.devices[0].platform == "cpu"
        return n_cores() if on_cpu and self.n_shards == 1 else 1

    def cast(self, leaf: np.ndarray | Array) -> np.ndarray | Array:
        is_other = leaf.dtype.kind == "f" and leaf.dtype != self.dtype
        return np.asarray(leaf, self.dtype) if is_other else leaf

    @property
    def _shares(self) -> NamedSharding | None:
        return self.mesh and NamedSharding(self.mesh, PartitionSpec(AXIS))

    def shared_out(self, leaf: np.ndarray) -> Array:
        """Blocks of units, in equal shares on the devices."""
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            return jax.device_put(leaf, self._shares)

    def shape_of_shares(self, slots: tuple[int, int], like: np.ndarray) -> jax.ShapeDtypeStruct:
        """What :meth:`shared_out` gives for an array's units in these slots."""
        return jax.ShapeDtypeStruct((*slots, *like.shape[1:]), like.dtype, sharding=self._shares)

    def dealt(self, arrays: Sequence[np.ndarray]) -> list[Array]:
        """Whole arrays, dealt round the devices in turn."""
        devices = [None] if self.mesh is None else self.mesh.devices
        return [jax.device_put(x, devices[k % len(devices)]) for k, x in enumerate(arrays)]
