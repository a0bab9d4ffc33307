"""The devices and processes that a fit's ``devices`` stands for."""

from typing import Any

import jax
from jax.sharding import Mesh

from jaxsim.errors import ModelError
from jaxsim.estimators import Team, device_list, mesh_of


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
