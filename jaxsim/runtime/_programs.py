"""Compiling functions of pytrees, and keeping only the latest programs.

JAX holds a program for as long as its function lives. So each program has a function of its own,
which is let go when the program has long been unused. No other cache is touched.
"""

import concurrent.futures
import dataclasses
import enum
import functools
import threading
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax.extend import core
from jaxtyping import Array, PyTree

from jaxsim.errors import require_unforked
from jaxsim.runtime._hardware import n_cores
from jaxsim.runtime._labels import anonymous
from jaxsim.runtime._lapack import without_deadlock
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


def _options(traced: jax.stages.Traced) -> dict[str, bool | int | str]:
    """XLA's older loop emitters compile these kernels a third sooner, in 90 MB less.

    Where a processor has 512-bit vectors, they run them up to a quarter faster. Each part into
    which the code is split takes memory maps, so there are no more parts than cores.
    """
    options: dict[str, bool | int | str] = {
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_parallel_codegen_split_count": min(n_cores(), 16),
    }
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    elif _has_fft(traced.jaxpr.jaxpr):
        # In JAX 0.11 a transform on XLA's pool of threads waits for that pool, and so deadlocks.
        options["xla_cpu_multi_thread_eigen"] = False
    return options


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

    def __init__(self, function: Callable, skeleton: _Skeleton) -> None:
        def program(*parts: list[Array | None]) -> tuple[_Skeleton, list[Array | None]]:
            args, options = skeleton.filled([x for part in parts for x in part])
            return _taken_apart(without_deadlock(function)(*args, **options))

        program.__name__ = getattr(function, "__name__", "program")
        self.jitted, self._lock = jax.jit(program), threading.Lock()
        self._latest: tuple[core.ClosedJaxpr, concurrent.futures.Future] | None = None

    def begin(
        self, tuning: Tuning, *parts: list[Array | None]
    ) -> tuple[concurrent.futures.Future[jax.stages.Compiled], PyTree]:
        """Trace it, and compile it on another thread. JAX traces anew if its settings change."""
        with self._lock, jax.enable_x64(True):
            traced = self.jitted.trace(*parts)
            if self._latest is None or self._latest[0] is not traced.jaxpr:
                options = _options(traced) | dict(tuning.value)
                self._latest = traced.jaxpr, in_background(_executable, traced.lower(), options)
            return self._latest[1], traced.out_info


@functools.lru_cache(_MOST_PROGRAMS)
def _kept(function: Callable, skeleton: _Skeleton, *variant: Hashable) -> _Program:
    return _Program(function, skeleton)


def _shapes(arrays: list[Array | None]) -> Hashable:
    return tuple((x.shape, x.dtype) for x in arrays if x is not None)


def _place(piece: PyTree) -> tuple[Hashable, ...]:
    return tuple(getattr(leaf, "sharding", None) for leaf in jax.tree.leaves(piece))


class Compiling(NamedTuple):
    """A function of one piece, whose other arguments are given. It waits until it is compiled."""

    executable: concurrent.futures.Future[jax.stages.Compiled]
    shared: list[Array | None]
    shapes: PyTree
    """Those of its outputs."""

    def __call__(self, piece: PyTree) -> PyTree:
        with jax.enable_x64(True):
            skeleton, arrays = self.executable.result()(jax.tree.leaves(piece), self.shared)
        return skeleton.filled([x if x is None else np.asarray(x) for x in arrays])


def compiling(
    function: Callable, piece: PyTree, *shared: PyTree, tuning: Tuning = Tuning.USUAL
) -> Compiling:
    """Begin to compile ``function(piece, *shared)`` in float64, and without any labels.

    The piece holds only arrays, or their shapes. What else is traced meanwhile costs no time.
    """
    require_unforked()
    skeleton, arrays = _taken_apart(((piece, *map(anonymous, shared)), {}))
    place = _place(piece)
    program = _kept(function, skeleton, _shapes(arrays), place, tuning)
    own, others = arrays[: len(place)], arrays[len(place) :]
    executable, (outputs, shapes) = program.begin(tuning, own, others)
    return Compiling(executable, others, outputs.filled(shapes))


def evaluated(function: Callable, *args: PyTree, tuning: Tuning = Tuning.BRIEF) -> PyTree:
    """``function(*args)`` as one program, in NumPy arrays."""
    return compiling(_without_a_piece, (), function, *args, tuning=tuning)(())


def _without_a_piece(_: tuple[()], function: Callable, *args: PyTree) -> PyTree:
    return function(*args)


def mapped(
    function: Callable, pieces: Sequence[Array], *shared: PyTree, n_threads: int, tuning: Tuning
) -> list[PyTree]:
    """``function(piece, *shared)`` for pieces of one shape, each on its own device."""
    by_place = {_place(piece): piece for piece in pieces}
    programs = {at: compiling(function, x, *shared, tuning=tuning) for at, x in by_place.items()}
    return in_threads(lambda piece: programs[_place(piece)](piece), pieces, n_threads)


def compiled(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """``equinox.filter_jit`` for whatever may call a model's functions. It cannot wait for ever."""
    program = eqx.filter_jit(without_deadlock(function))

    @functools.wraps(function)
    def call(*args: _Arguments.args, **options: _Arguments.kwargs) -> _Value:
        require_unforked()
        return program(*args, **options)

    return call
