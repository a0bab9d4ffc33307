"""Spreading the units over devices."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from jaxsim.errors import ModelError
from jaxsim.runtime._processes import Processes

AXIS = "unit"


def device_list(devices: Any) -> list[Any]:
    """``devices`` as a list. A number stands for that many of this process's devices."""
    if isinstance(devices, int | np.integer):
        found = jax.local_devices()
        if not 1 <= devices <= len(found):
            raise ValueError(
                f"devices is {devices}, but JAX sees {len(found)} here. For more on a CPU, set "
                "jax.config.update('jax_num_cpu_devices', n) before any computation."
            )
        return found[: int(devices)]
    listed = np.ravel(np.array(devices.devices if isinstance(devices, Mesh) else devices, object))
    if not len(listed) or not all(isinstance(device, jax.Device) for device in listed):
        raise ValueError(
            f"devices must be a number, or a list such as jax.devices(), not {devices!r}."
        )
    return listed.tolist()


def mesh_of(devices: Any) -> Mesh:
    return Mesh(np.array(device_list(devices)), (AXIS,))


def on_shards(
    mesh: Mesh | None,
    function: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]],
    split: PyTree,
    shared: PyTree,
) -> tuple[PyTree, PyTree]:
    """Call ``function(share of split, shared)`` on each device, or once if there is no mesh.

    It returns arrays that lead with the split axis, which stay on their devices, and totals,
    which are summed over the devices.
    """
    if mesh is None:
        return function(split, shared)
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def local(split: PyTree, arrays: PyTree) -> tuple[PyTree, PyTree]:
        own, totals = function(split, eqx.combine(arrays, rest))
        return own, jax.lax.psum(totals, AXIS)

    specs = PartitionSpec(AXIS), PartitionSpec()
    return jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=specs, check_vma=False)(
        split, arrays
    )


def processes_and_mesh(devices: Any) -> tuple[Processes, Mesh | None]:
    if devices is None:
        return Processes(), None
    try:
        listed = device_list(devices)
    except ValueError as error:
        raise ModelError(str(error)) from None
    processes = {device.process_index for device in listed}
    if processes not in ({jax.process_index()}, set(range(jax.process_count()))):
        raise ModelError("devices must be this process's own, or include some of every process's.")
    own = [device for device in listed if device.process_index == jax.process_index()]
    return Processes(len(processes) > 1), mesh_of(own)
