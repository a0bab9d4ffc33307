"""Cutting a sample into pieces whose shape does not depend on how many units there are."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Int

from jaxsim.runtime._hardware import Hardware, block_room, bytes_to_keep, most_in_a_block
from jaxsim.runtime._task import Load

# A piece cannot be stopped. One with the work of this many full blocks takes a second or two.
_MOST_WORK = 4096
_MOST_BLOCKS = 64
# A piece's arrays are no larger than this many blocks may be.
_MOST_DATA = 4


class Cut(NamedTuple):
    """Only the first two of these are compiled into a program."""

    block: int
    """How many units are computed at once."""
    capacity: int
    """For how many blocks a piece has room on each device."""
    most_used: int

    @staticmethod
    def of(load: Load, unit_size: int, n_units: int, hardware: Hardware) -> "Cut":
        room, share = block_room(), math.ceil(n_units / (hardware.n_threads * hardware.n_shards))
        by_data = max(_MOST_DATA * room // unit_size, 1)
        by_work = max(_MOST_WORK * room // load.work, 1)
        widest = most_in_a_block(share, load.is_known)
        block = min(max(room // load.held, 1), widest, by_data, by_work)
        # Empty slots take room among the outputs, which may be as large as what a unit holds.
        n_slots = min(
            max(_MOST_BLOCKS * room // load.held, 1 << (widest - 1).bit_length()), by_data
        )
        capacity = min(n_slots // block, _MOST_BLOCKS)
        return Cut(block, capacity, min(capacity, by_work // block))


class Plan:
    """Which unit goes into each slot. Like lengths share a block, and blocks are dealt in turn."""

    def __init__(self, order: Int[np.ndarray, " unit"], hardware: Hardware, cut: Cut) -> None:
        n_shards, n_threads = hardware.n_shards, hardware.n_threads
        n_turns = math.ceil(len(order) / (cut.block * n_shards))
        n_pieces = min(n_turns, n_threads * math.ceil(n_turns / (n_threads * cut.most_used)))
        spare = n_pieces * math.ceil(n_turns / n_pieces) * n_shards * cut.block - len(order)
        slots = np.pad(order, (0, spare), constant_values=-1)
        self._slots = slots.reshape(-1, n_pieces, n_shards, cut.block).transpose(1, 2, 0, 3)
        self._cut, self.shape = cut, (n_shards * cut.capacity, cut.block)
        self.n_blocks: Int[np.ndarray, " piece"] = (self._slots[:, 0, :, 0] >= 0).sum(axis=1)

    def units(self, piece: int) -> Int[np.ndarray, "block slot"]:
        """A negative one marks an empty slot."""
        used = self._slots[piece]
        slots = np.full((len(used), self._cut.capacity, self._cut.block), -1)
        slots[:, : used.shape[1]] = used
        return slots.reshape(self.shape)


class ByUnit:
    """An array of units on the host. ``make`` gives its values, when they are needed.

    Unless it is large, it keeps the pieces of the last two plans on the devices.
    """

    def __init__(
        self, make: Callable[[], np.ndarray], like: np.ndarray | jax.ShapeDtypeStruct
    ) -> None:
        self._make, self.shape, self.dtype = make, like.shape, like.dtype
        self._placed: dict[Plan, dict[int, Array]] = {}

    @staticmethod
    def of(leaf: np.ndarray | Array) -> "ByUnit":
        values = np.asarray(leaf)
        return ByUnit(lambda: values, values)

    def pieces(self, plan: Plan, hardware: Hardware, fill: float | None) -> Callable[[int], Array]:
        """Empty slots repeat the last unit, or else hold ``fill``."""
        values, kept = self._make(), {}
        if is_small := values.nbytes <= bytes_to_keep():
            kept = self._placed.pop(plan, kept)
            self._placed = dict([*self._placed.items(), (plan, kept)][-2:])

        def piece(k: int) -> Array:
            if k in kept:
                return kept[k]
            rows = values.take(units := plan.units(k), axis=0)
            if fill is not None:
                rows[units < 0] = fill
            placed = hardware.shared_out(rows)
            return kept.setdefault(k, placed) if is_small else placed

        return piece
