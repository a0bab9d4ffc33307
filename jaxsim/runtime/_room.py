"""The device in use, and what it offers: a cache to stay within, or width and memory."""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple, Protocol

import jax

if TYPE_CHECKING:
    # JAX gives its devices no type that a checker can read.
    class Device(Protocol):
        platform: str

        def memory_stats(self) -> dict[str, int] | None: ...
else:
    Device = jax.Device

IN_A_CACHE = 2**17
"""How many numbers a block of units may hold on a CPU."""
# Each thread of a CPU may use this much, and so may a device that does not report its memory.
_USUAL_BYTES = 2**32
# An accelerator is busy with about this many draws at once, over all units.
_LANES = 2**19
_PART: contextvars.ContextVar[float] = contextvars.ContextVar("part_of_memory", default=1.0)


class Room(NamedTuple):
    is_wide: bool
    """Whether each turn of a loop has a high fixed cost, so that turns should be few."""
    n_bytes: int

    @property
    def for_a_program(self) -> int:
        return self.n_bytes // 2

    @property
    def for_a_batch(self) -> int:
        """Inside a trace, where a later derivative or ``vmap`` may multiply it unseen."""
        return self.n_bytes // 8

    @property
    def for_a_piece(self) -> int:
        """For its arrays and its outputs."""
        return self.n_bytes // 16

    @property
    def to_keep(self) -> int:
        """For a sample. On a CPU that is a second copy, which saves little time."""
        return self.n_bytes // (4 if self.is_wide else 64)


def current_device() -> Device:
    chosen = jax.config.jax_default_device  # type: ignore
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def is_cpu() -> bool:
    return current_device().platform == "cpu"


def n_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def room_of(device: Device) -> Room:
    """It counts no memory as taken, so that the same programs serve a whole session."""
    limit = (device.memory_stats() or {}).get("bytes_limit", _USUAL_BYTES)
    return Room(device.platform != "cpu", limit)


def room() -> Room:
    whole = room_of(current_device())
    return whole._replace(n_bytes=int(whole.n_bytes * _PART.get()))


@contextlib.contextmanager
def part_of_memory(fraction: float) -> Iterator[None]:
    token = _PART.set(_PART.get() * fraction)
    try:
        yield
    finally:
        _PART.reset(token)


def on_device(device: Device | None) -> contextlib.AbstractContextManager:
    """JAX traces anew under any default device, so the usual one is left unnamed."""
    is_other = device is not None and device != current_device()
    return jax.default_device(device) if is_other else contextlib.nullcontext()


def inherited(task: Callable) -> Callable:
    """The task under this thread's choices, which another thread would not see."""
    context, device = contextvars.copy_context(), current_device()

    def there(*args: object) -> object:
        with on_device(device):
            return context.run(task, *args)

    return there


def widened(count: int) -> int:
    """How many like jobs make one call, where a CPU takes ``count``."""
    return count * (32 if room().is_wide else 1)


def draws_at_once(n_draws: int, n_units: int) -> int:
    """For a function that takes a unit's draws in blocks. From 64 draws on, one size serves all."""
    if n_draws < 64:
        return 1 << (n_draws - 1).bit_length()
    return min(max(_LANES >> n_units.bit_length(), 64), 512) if room().is_wide else 64
