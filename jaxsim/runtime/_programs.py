"""Compiling functions of pytrees."""

import functools
import weakref
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend import core
from jaxtyping import Array, PyTree

from jaxsim.errors import require_unforked
from jaxsim.runtime._lapack import without_deadlock
from jaxsim.runtime._threads import in_threads

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")

_HAS_FFT: weakref.WeakKeyDictionary[core.Jaxpr, bool] = weakref.WeakKeyDictionary()
# XLA would store each product, and then add it up in stages or in a library. Without those, a mean
# of products is one vectorised loop.
_PLAIN_SUMS = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}


def _has_fft(jaxpr: core.Jaxpr) -> bool:
    if jaxpr not in _HAS_FFT:
        is_here = any(step.primitive.name == "fft" for step in jaxpr.eqns)
        _HAS_FFT[jaxpr] = is_here or any(map(_has_fft, core.subjaxprs(jaxpr)))
    return _HAS_FFT[jaxpr]


def _options(traced: jax.stages.Traced) -> dict[str, bool | int | str]:
    """XLA's older loop emitters compile these kernels a third sooner, in 90 MB less.

    Where a processor has 512-bit vectors, they run them up to a quarter faster.
    """
    options: dict[str, bool | int | str] = {"xla_cpu_prefer_vector_width": 512}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    elif _has_fft(traced.jaxpr.jaxpr):
        # In JAX 0.11 a transform on XLA's pool of threads waits for that pool, and so deadlocks.
        options["xla_cpu_multi_thread_eigen"] = False
    return options


def _compiled(
    traced: jax.stages.Traced, options: Mapping[str, bool | int | str]
) -> jax.stages.Compiled:
    lowered = traced.lower()
    try:
        return lowered.compile({**_options(traced), **options})  # type: ignore
    except jax.errors.JaxRuntimeError:
        # The options are XLA's own, and a later release may drop them.
        return lowered.compile()


@functools.partial(jax.jit, static_argnums=(0, 1))
def _call(function: Callable, static: tuple, piece: Array, arrays: list[Array | None]) -> PyTree:
    structure, others = static
    leaves = (other if x is None else x for x, other in zip(arrays, others, strict=True))
    return without_deadlock(function)(piece, *structure.unflatten(leaves))


class Programs:
    """The compiled functions of one fit. JAX's own cache carries them from fit to fit.

    ``plain_sums`` suits functions that mostly take means of products, as moments do.
    """

    def __init__(self, *, plain_sums: bool = False) -> None:
        self._known: dict[Hashable, jax.stages.Compiled] = {}
        self._options = _PLAIN_SUMS if plain_sums else {}

    def map(
        self,
        function: Callable,
        pieces: Sequence[np.ndarray | Array],
        *shared: PyTree,
        n_threads: int,
    ) -> list[PyTree]:
        """``function(piece, *shared)`` in NumPy arrays, for pieces of one shape."""
        require_unforked()
        leaves, structure = jax.tree.flatten(shared)
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        static = structure, tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        shapes = tuple((x.shape, x.dtype) for x in (pieces[0], *arrays) if x is not None)
        programs = {}
        for piece in pieces:
            if (place := _place(piece)) in programs:
                continue
            if (key := (function, static, shapes, place)) not in self._known:
                with jax.enable_x64(True):
                    traced = _call.trace(function, static, piece, arrays)
                    self._known[key] = _compiled(traced, self._options)
            programs[place] = self._known[key]
        return in_threads(lambda piece: programs[_place(piece)](piece, arrays), pieces, n_threads)


def _place(piece: np.ndarray | Array) -> Hashable:
    return piece.sharding if isinstance(piece, jax.Array) else None


def compiled(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """``equinox.filter_jit`` for whatever may call a model's functions. It cannot wait for ever."""
    program = eqx.filter_jit(without_deadlock(function))

    @functools.wraps(function)
    def call(*args: _Arguments.args, **options: _Arguments.kwargs) -> _Value:
        require_unforked()
        return program(*args, **options)

    return call
