"""The devices among which a sample is shared, and the precision in which it is computed."""

import contextlib
import contextvars
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from jaxsim.errors import ModelError
from jaxsim.runtime._processes import Processes
from jaxsim.runtime._room import current_device, n_cores, on_device, room

AXIS = "unit"
Devices = int | Sequence[jax.Device] | Mesh | None  # type: ignore
_CHOSEN: contextvars.ContextVar[Mesh | None] = contextvars.ContextVar("chosen", default=None)


def mesh_of(devices: Devices) -> Mesh | None:
    """A number stands for that many of this process's devices, of the default one's kind."""
    if devices is None:
        return None
    if isinstance(devices, int | np.integer):
        local = jax.local_devices(backend=current_device().platform)
        if not 1 <= devices <= len(local):
            raise ValueError(
                f"devices is {devices}, but JAX sees {len(local)} here. For more on a CPU, set "
                "jax.config.update('jax_num_cpu_devices', n) before any computation."
            )
        first = local.index(current_device())
        devices = (local[first:] + local[:first])[: int(devices)]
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

    @staticmethod
    def in_use() -> "Hardware":
        """The devices that were last :meth:`chosen`, for this process's units alone, in float64."""
        return Hardware(_CHOSEN.get())

    @contextlib.contextmanager
    def chosen(self) -> Iterator[None]:
        """A context in which any sample is shared among these devices, and the rest is on one."""
        token = _CHOSEN.set(self.mesh)
        try:
            with on_device(self.mesh and self.mesh.devices[0]):
                yield
        finally:
            _CHOSEN.reset(token)

    @property
    def n_shards(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def n_threads(self) -> int:
        """XLA gains little from a second core on blocks that fit the cache, and a thread does."""
        return n_cores() if self.n_shards == 1 and not room().is_wide else 1

    def cast(self, leaf: PyTree) -> PyTree:
        is_other = eqx.is_inexact_array(leaf) and leaf.dtype != self.dtype
        return np.asarray(leaf, self.dtype) if is_other else leaf

    def uniforms(self, values: np.ndarray) -> np.ndarray:
        """Cast, and still strictly between zero and one."""
        if values.dtype == self.dtype:
            return values
        limits = np.finfo(self.dtype)
        return np.clip(self.cast(values), limits.tiny, 1 - limits.epsneg)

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
        return [
            jax.device_put(self.cast(x), devices[k % len(devices)]) for k, x in enumerate(arrays)
        ]
