"""Compiling functions of pytrees, and keeping only the latest programs.

JAX holds a program for as long as its function lives. So each program has a function of its own,
which is let go when the program has long been unused. No other cache is touched.
"""

import collections
import concurrent.futures
import dataclasses
import enum
import functools
import threading
import weakref
from collections.abc import Callable, Hashable, Sequence
from itertools import chain
from typing import NamedTuple, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend import core
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from jaxsim.errors import require_unforked
from jaxsim.normal import full_precision
from jaxsim.runtime._batches import side_by_side
from jaxsim.runtime._labels import anonymous
from jaxsim.runtime._lapack import without_deadlock
from jaxsim.runtime._memory import Allowance, peak_bytes
from jaxsim.runtime._room import Device, Room, current_device, is_cpu, n_cores, on_device, room
from jaxsim.runtime._threads import in_background, in_threads

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")

# A large one takes about 12 MB, and 150 of the 65,530 memory maps that Linux allows.
_MOST_PROGRAMS = 48
_HAS_FFT: weakref.WeakKeyDictionary[core.Jaxpr, bool] = weakref.WeakKeyDictionary()


class Tuning(enum.Enum):
    """What XLA is asked for on a CPU."""

    USUAL = ()
    BRIEF = (("xla_backend_optimization_level", 0),)
    """For little work. It compiles in a third of the time, and runs four times as long."""
    PLAIN_SUMS = (
        ("xla_cpu_experimental_ynn_fusion_type", ""),
        ("xla_disable_hlo_passes", "tree_reduction_rewriter"),
    )
    """For means of products, which XLA would store and then add up in stages or in a library."""


def _has_fft(jaxpr: core.Jaxpr) -> bool:
    if jaxpr not in _HAS_FFT:
        is_here = any(step.primitive.name == "fft" for step in jaxpr.eqns)
        _HAS_FFT[jaxpr] = is_here or any(map(_has_fft, core.subjaxprs(jaxpr)))
    return _HAS_FFT[jaxpr]


def _options(traced: jax.stages.Traced, tuning: Tuning) -> dict[str, bool | int | str]:
    """XLA's older loop emitters compile these kernels a third sooner, in 90 MB less.

    Where a processor has 512-bit vectors, they run them up to a quarter faster. Each part into
    which the code is split takes memory maps, so there are no more parts than cores.
    """
    if not is_cpu():
        return {}
    options: dict[str, bool | int | str] = {
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_parallel_codegen_split_count": min(n_cores(), 16),
    }
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    elif _has_fft(traced.jaxpr.jaxpr):
        # In JAX 0.11 a transform on XLA's pool of threads waits for that pool, and so deadlocks.
        options["xla_cpu_multi_thread_eigen"] = False
    return options | dict(tuning.value)


def _executable(
    lowered: jax.stages.Lowered, options: dict[str, bool | int | str]
) -> jax.stages.Compiled:
    try:
        return lowered.compile(options)  # type: ignore
    except jax.errors.JaxRuntimeError:
        # The options are XLA's own, and a later release may drop them.
        return lowered.compile()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Skeleton:
    """A pytree less its arrays."""

    structure: jax.tree_util.PyTreeDef  # type: ignore
    others: tuple[Hashable, ...]

    def filled(self, arrays: Sequence[Array | None]) -> PyTree:
        pairs = zip(arrays, self.others, strict=True)
        return self.structure.unflatten(other if x is None else x for x, other in pairs)


def _taken_apart(tree: PyTree) -> tuple[_Skeleton, list[Array | None]]:
    leaves, structure = jax.tree.flatten(tree)
    arrays = [x if eqx.is_array(x) or isinstance(x, jax.ShapeDtypeStruct) else None for x in leaves]
    others = (leaf if x is None else None for leaf, x in zip(leaves, arrays, strict=True))
    return _Skeleton(structure, tuple(others)), cast(list[Array | None], arrays)


class _Program:
    """A function, with all its arguments that are not arrays."""

    def __init__(self, function: Callable, skeleton: _Skeleton, tuning: Tuning) -> None:
        def program(own: list[Array | None], shared: list[Array | None]) -> PyTree:
            args = skeleton.filled(own + shared)
            return _taken_apart(full_precision(without_deadlock(function))(*args))

        program.__name__ = getattr(function, "__name__", "program")
        self._jitted, self._tuning, self._lock = jax.jit(program), tuning, threading.Lock()
        self._latest: tuple[core.ClosedJaxpr, concurrent.futures.Future] | None = None

    def trace(self, own: list[Array | None], shared: list[Array | None]) -> jax.stages.Traced:
        """JAX traces anew only if its settings have changed."""
        with self._lock, jax.enable_x64(True):
            return self._jitted.trace(own, shared)

    def compile(self, traced: jax.stages.Traced) -> concurrent.futures.Future[jax.stages.Compiled]:
        """On another thread, and only once."""
        with self._lock, jax.enable_x64(True):
            if self._latest is None or self._latest[0] is not traced.jaxpr:
                options = _options(traced, self._tuning)
                self._latest = traced.jaxpr, in_background(_executable, traced.lower(), options)
            return self._latest[1]


@functools.lru_cache(_MOST_PROGRAMS)
def _kept(function: Callable, skeleton: _Skeleton, tuning: Tuning, *variant: Hashable) -> _Program:
    return _Program(function, skeleton, tuning)


def _shapes(arrays: list[Array | None]) -> Hashable:
    return tuple((x.shape, x.dtype) for x in arrays if x is not None)


def _place(piece: PyTree) -> tuple[Hashable, ...]:
    return tuple(getattr(leaf, "sharding", None) for leaf in jax.tree.leaves(piece))


class Compiling(NamedTuple):
    """A function of one piece, whose other arguments are given. It waits until it is compiled."""

    executable: concurrent.futures.Future[jax.stages.Compiled]
    shared: list[Array | None]

    def __call__(self, piece: PyTree) -> PyTree:
        with jax.enable_x64(True):
            skeleton, arrays = self.executable.result()(jax.tree.leaves(piece), self.shared)
        return skeleton.filled([x if x is None else np.asarray(x) for x in arrays])


class Traced:
    """``function(piece, *shared)`` for the device in use, without any labels. It may use float64.

    The piece holds only arrays, or their shapes.
    """

    def __init__(
        self, function: Callable, piece: PyTree, *shared: PyTree, tuning: Tuning = Tuning.USUAL
    ) -> None:
        require_unforked()
        skeleton, arrays = _taken_apart((piece, *map(anonymous, shared)))
        place = _place(piece)
        variant = _shapes(arrays), place, current_device(), room()
        self._program = _kept(function, skeleton, tuning, *variant)
        self._shared = arrays[len(place) :]
        self._traced = self._program.trace(arrays[: len(place)], self._shared)
        outputs, shapes = self._traced.out_info
        self.shapes: PyTree = outputs.filled(shapes)
        """Those of its outputs."""

    @property
    def peak(self) -> int:
        return peak_bytes(self._traced.jaxpr.jaxpr)

    def compiling(self) -> Compiling:
        """Begin to compile it. What else is traced meanwhile costs no time."""
        return Compiling(self._program.compile(self._traced), self._shared)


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
        kinds = {_place(batch): batch for batch in batches}
        traced = {
            at: Traced(_on_pieces, batch, function, *shared, tuning=tuning)
            for at, batch in kinds.items()
        }
        programs = {at: one.compiling() for at, one in traced.items()}
        run = functools.partial(in_threads, lambda x: programs[_place(x)](x), batches, n_threads)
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
