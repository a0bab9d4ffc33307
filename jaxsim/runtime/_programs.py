"""Compiling functions of pytrees, and keeping only the latest programs.

JAX holds a program for as long as its function lives. So each program has a function of its own,
which is let go when the program has long been unused. No other cache is touched.
"""

import concurrent.futures
import contextlib
import dataclasses
import enum
import functools
import gc
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple, cast

import equinox as eqx
import jax
import numpy as np
from jax.extend import core
from jaxtyping import Array, PyTree

from jaxsim.errors import require_unforked
from jaxsim.normal import full_precision
from jaxsim.runtime._labels import anonymous
from jaxsim.runtime._lapack import without_deadlock
from jaxsim.runtime._memory import peak_bytes
from jaxsim.runtime._room import current_device, is_cpu, n_cores, room
from jaxsim.runtime._threads import in_background

# A large one takes about 12 MB, and 150 of the 65,530 memory maps that Linux allows.
_MOST_PROGRAMS = 48
_HAS_FFT: weakref.WeakKeyDictionary[core.Jaxpr, bool] = weakref.WeakKeyDictionary()
_PAUSE_LOCK, _WAS_COLLECTING = threading.Lock(), []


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


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """A trace makes so many objects that Python would search its whole heap for garbage.

    The setting is the process's, so the last of overlapping traces restores what the first found.
    """
    with _PAUSE_LOCK:
        _WAS_COLLECTING.append(gc.isenabled())
        gc.disable()
    try:
        yield
    finally:
        with _PAUSE_LOCK:
            if _WAS_COLLECTING.pop():
                gc.enable()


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
        with self._lock, jax.enable_x64(True), _without_collecting():
            return self._jitted.trace(own, shared)

    def compile(self, traced: jax.stages.Traced) -> concurrent.futures.Future[jax.stages.Compiled]:
        """On another thread, and only once."""
        with self._lock, jax.enable_x64(True), _without_collecting():
            if self._latest is None or self._latest[0] is not traced.jaxpr:
                options = _options(traced, self._tuning)
                self._latest = traced.jaxpr, in_background(_executable, traced.lower(), options)
            return self._latest[1]


@functools.lru_cache(_MOST_PROGRAMS)
def _kept(function: Callable, skeleton: _Skeleton, tuning: Tuning, *variant: Hashable) -> _Program:
    return _Program(function, skeleton, tuning)


def _shapes(arrays: list[Array | None]) -> Hashable:
    return tuple((x.shape, x.dtype) for x in arrays if x is not None)


def place_of(piece: PyTree) -> tuple[Hashable, ...]:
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
        place = place_of(piece)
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
