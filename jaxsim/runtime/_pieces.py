"""Cutting a sample into pieces whose shape does not depend on how many units there are."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Int

from jaxsim.runtime._hardware import Hardware
from jaxsim.runtime._room import IN_A_CACHE
from jaxsim.runtime._task import Load

# A piece cannot be stopped. One with the work of this many full blocks takes a second or two.
_MOST_WORK = 4096
_MOST_BLOCKS, _MOST_IN_A_BLOCK = 64, 2**10
# A piece's arrays are no larger than this many blocks may be.
_MOST_DATA = 4
_MOST_IN_A_WIDE_PIECE, _DIGITS_OF_ITS_SIZE = 2**18, 5


class Cut(NamedTuple):
    """Only the first two of these are compiled into a program."""

    block: int
    """How many units are computed at once, unless memory allows only a divisor of that."""
    capacity: int
    """For how many blocks a piece has room on each device."""
    most_used: int

    @staticmethod
    def for_a_cache(load: Load, unit_size: int, n_units: int, most_slots: int) -> "Cut":
        """``n_units`` are one worker's. A block has more slots only if empty ones are cheap."""
        by_data = min(max(_MOST_DATA * IN_A_CACHE // unit_size, 1), most_slots)
        by_work = max(_MOST_WORK * IN_A_CACHE // load.work, 1)
        widest = _MOST_IN_A_BLOCK if load.is_known else n_units
        block = min(max(IN_A_CACHE // load.held, 1), widest, by_data, by_work)
        # Empty slots take room among the outputs, which may be as large as what a unit holds.
        n_slots = min(
            max(_MOST_BLOCKS * IN_A_CACHE // load.held, 1 << (widest - 1).bit_length()), by_data
        )
        capacity = min(n_slots // block, _MOST_BLOCKS)
        return Cut(block, capacity, min(capacity, by_work // block))

    @staticmethod
    def wide(n_units: int, most_slots: int) -> "Cut":
        """One block to a piece, alike for every task, so that a device holds its units once."""
        n_pieces = math.ceil(n_units / min(most_slots, _MOST_IN_A_WIDE_PIECE))
        size = math.ceil(n_units / n_pieces)
        step = 1 << max(size.bit_length() - _DIGITS_OF_ITS_SIZE, 0)
        return Cut(step * math.ceil(size / step), 1, 1)

    def narrowed(self, most: float) -> int:
        """The largest divisor of its block that is no more than this."""
        return next((k for k in range(int(most), 1, -1) if self.block % k == 0), 1)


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
        self.n_filled: Int[np.ndarray, " piece"] = (self._slots[:, 0] >= 0).sum(axis=(1, 2))
        """How many units the first device has, which is the fullest."""

    def units(self, piece: int) -> Int[np.ndarray, "block slot"]:
        """A negative one marks an empty slot."""
        used = self._slots[piece]
        slots = np.full((len(used), self._cut.capacity, self._cut.block), -1)
        slots[:, : used.shape[1]] = used
        return slots.reshape(self.shape)


class ByUnit:
    """An array of units on the host. ``make`` gives its values, when they are needed.

    If asked, it keeps the pieces of its latest plans on the devices.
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

    def pieces(
        self, plan: Plan, hardware: Hardware, fill: float | None, n_plans_kept: int
    ) -> Callable[[int], Array]:
        """Empty slots repeat the last unit, or else hold ``fill``."""
        values, kept = self._make(), self._placed.pop(plan, {})
        latest = [*self._placed.items(), (plan, kept)]
        self._placed = dict(latest[max(len(latest) - n_plans_kept, 0) :])

        def piece(k: int) -> Array:
            if k in kept:
                return kept[k]
            rows = values.take(units := plan.units(k), axis=0)
            if fill is not None:
                rows[units < 0] = fill
            placed = hardware.shared_out(rows)
            return kept.setdefault(k, placed) if n_plans_kept else placed

        return piece
