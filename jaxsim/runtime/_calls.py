"""Calling a function that is no task over units: once, on each of some pieces, or in a trace."""

import collections
import functools
from collections.abc import Callable, Sequence
from itertools import chain
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from jaxsim.errors import require_unforked
from jaxsim.normal import full_precision
from jaxsim.runtime._batches import side_by_side
from jaxsim.runtime._lapack import without_deadlock
from jaxsim.runtime._memory import Allowance
from jaxsim.runtime._programs import Traced, Tuning, place_of
from jaxsim.runtime._room import Device, Room, on_device, room
from jaxsim.runtime._threads import in_threads

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")


def evaluating(
    function: Callable, *args: PyTree, tuning: Tuning = Tuning.BRIEF
) -> Callable[[], PyTree]:
    """Start to compile, and give a function that does the rest of :func:`evaluated`."""

    def start() -> tuple[int, Callable[[], PyTree]]:
        traced = Traced(_without_a_piece, (), function, *args, tuning=tuning)
        return traced.peak, functools.partial(traced.compiling(), ())

    return Allowance().begin(start)


def evaluated(function: Callable, *args: PyTree, tuning: Tuning = Tuning.BRIEF) -> PyTree:
    """``function(*args)`` as one program, in NumPy arrays."""
    return evaluating(function, *args, tuning=tuning)()


def _without_a_piece(_: tuple[()], function: Callable, *args: PyTree) -> PyTree:
    return function(*args)


def _on_pieces(pieces: list[Array], function: Callable, *shared: PyTree) -> list[PyTree]:
    if len(pieces) == 1:
        return [function(pieces[0], *shared)]
    stacked = side_by_side(lambda piece: function(piece, *shared), jnp.stack(pieces))
    return [jax.tree.map(lambda x, k=k: x[k], stacked) for k in range(len(pieces))]


def mapped(
    function: Callable, pieces: Sequence[Array], *shared: PyTree, n_threads: int, tuning: Tuning
) -> list[PyTree]:
    """``function(piece, *shared)`` for pieces of one shape, each on its own device.

    An accelerator takes all of its pieces in one call.
    """
    calls, is_wide = collections.defaultdict(list), room().is_wide
    for k, piece in enumerate(pieces):
        calls[piece.sharding if is_wide else k].append(k)
    batches = [[pieces[k] for k in numbers] for numbers in calls.values()]

    def start() -> tuple[int, Callable[[], list[PyTree]]]:
        kinds = {place_of(batch): batch for batch in batches}
        traced = {
            at: Traced(_on_pieces, batch, function, *shared, tuning=tuning)
            for at, batch in kinds.items()
        }
        programs = {at: one.compiling() for at, one in traced.items()}
        run = functools.partial(in_threads, lambda x: programs[place_of(x)](x), batches, n_threads)
        return max(one.peak for one in traced.values()), run

    outputs = dict(zip(chain(*calls.values()), chain(*Allowance().begin(start)()), strict=True))
    return [outputs[k] for k in range(len(pieces))]


def _device_of(args: PyTree) -> Device | None:
    """The one that was named, or else the one to which an array is committed."""
    leaves = jax.tree.leaves(args)
    named = (leaf.local_devices for leaf in leaves if isinstance(leaf, Mesh))
    arrays = (x for x in leaves if isinstance(x, jax.Array) and not isinstance(x, Tracer))
    holding = (x.sharding.addressable_devices for x in arrays if x.committed)
    return next(chain.from_iterable(chain(named, holding)), None)


def compiled(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """``equinox.filter_jit`` for whatever may call a model's functions. It cannot wait for ever.

    Its blocks suit the device that it will run on, where the arguments show that.
    """

    def for_a_room(_: Room, /, *args: _Arguments.args, **options: _Arguments.kwargs) -> _Value:
        return full_precision(without_deadlock(function))(*args, **options)

    for_a_room.__name__ = for_a_room.__qualname__ = getattr(function, "__name__", "program")
    program = eqx.filter_jit(for_a_room)

    @functools.wraps(function)
    def call(*args: _Arguments.args, **options: _Arguments.kwargs) -> _Value:
        require_unforked()
        with on_device(_device_of((args, options))):
            return program(room(), *args, **options)

    return call
