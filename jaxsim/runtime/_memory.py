"""How much memory a traced function needs, and what to do when a device has less."""

import math
import weakref
from collections.abc import Callable
from typing import TypeVar

import jax
from jax.extend import core
from jaxtyping import PyTree

from jaxsim.runtime._room import part_of_memory, room

_Value = TypeVar("_Value")
_PEAKS: weakref.WeakKeyDictionary[core.Jaxpr, int] = weakref.WeakKeyDictionary()
# No program is worth trying in less than this.
_FEWEST_BYTES = 2**12


def n_bytes(arrays: PyTree, n_axes_left_out: int = 0) -> int:
    leaves = (leaf for leaf in jax.tree.leaves(arrays) if hasattr(leaf, "shape"))
    return sum(math.prod(x.shape[n_axes_left_out:]) * x.dtype.itemsize for x in leaves)


def peak_bytes(jaxpr: core.Jaxpr) -> int:
    """The most that its results hold at once on one device, if the steps run in their order.

    XLA fuses many of them away, and so usually needs a fraction of this.
    """
    if jaxpr in _PEAKS:
        return _PEAKS[jaxpr]
    readers = [*(step.invars for step in jaxpr.eqns), jaxpr.outvars]
    last_read = {id(x): k for k, operands in enumerate(readers) for x in operands}
    freed, live, peak = [0] * len(readers), 0, 0
    for k, step in enumerate(jaxpr.eqns):
        # Those of a shard_map span the devices, and one device's are counted inside it.
        for result in () if step.primitive.name == "shard_map" else step.outvars:
            size = math.prod(result.aval.shape) * result.aval.dtype.itemsize  # type: ignore
            live += size
            freed[last_read.get(id(result), k)] += size
        inside = max(map(peak_bytes, core.jaxprs_in_params(step.params)), default=0)
        peak, live = max(peak, live + inside), live - freed[k]
    return _PEAKS.setdefault(jaxpr, peak)


class Allowance:
    """The part of the device's memory that some work may plan for. It falls when that runs out."""

    def __init__(self) -> None:
        self._fraction = 1.0

    def begin(self, start: Callable[[], tuple[int, Callable[[], _Value]]]) -> Callable[[], _Value]:
        """``start`` plans the work, and gives its peak and a function that does it."""
        with part_of_memory(self._fraction):
            (peak, finish), allowed = start(), room().for_a_program

        def finish_or_halve(fraction: float = self._fraction) -> _Value:
            try:
                return finish()
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                if peak > allowed or peak < _FEWEST_BYTES:
                    error.add_note(
                        "The device has no room even for one unit at a time. Free its memory, or "
                        "use fewer draws, dtype='float32', or devices=jax.devices('cpu')[:1]."
                    )
                    raise
            # Only here has the error let go of the failed attempt's arrays.
            self._fraction = fraction * peak / allowed / 2
            return self.begin(start)()

        return finish_or_halve
