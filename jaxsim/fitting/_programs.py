"""Compiling functions of pytrees."""

import contextlib
import functools
import weakref
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.extend import core
from jaxtyping import PyTree

from jaxsim.estimators import without_deadlock
from jaxsim.fitting._loops import has_whole_loops, with_whole_loops

_KEPT: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
_HAS_FFT: weakref.WeakKeyDictionary[core.Jaxpr, bool] = weakref.WeakKeyDictionary()
# XLA would store each product, and then add it up in stages or in a library. Without those, a mean
# of products is one vectorised loop. Nor can a library's work be part of a loop's kernel.
_PLAIN_SUMS = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}


def _has_fft(jaxpr: core.Jaxpr) -> bool:
    if jaxpr not in _HAS_FFT:
        is_here = any(step.primitive.name == "fft" for step in jaxpr.eqns)
        _HAS_FFT[jaxpr] = is_here or any(map(_has_fft, core.subjaxprs(jaxpr)))
    return _HAS_FFT[jaxpr]


def _options(traced: Any) -> dict[str, Any]:
    """XLA's older loop emitters compile these kernels a third sooner, in 90 MB less.

    Where a processor has 512-bit vectors, they run them up to a quarter faster.
    """
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    elif _has_fft(traced.jaxpr.jaxpr):
        # In JAX 0.11 a transform on XLA's pool of threads waits for that pool, and so deadlocks.
        options["xla_cpu_multi_thread_eigen"] = False
    return options


def _compiled(traced: Any) -> Any:
    lowered = traced.lower()
    try:
        return lowered.compile(_options(traced))
    except jax.errors.JaxRuntimeError:
        # The options are XLA's own, and a later release may drop them.
        return lowered.compile()


def _for_data_sets(traced: Any, arrays: PyTree) -> Any:
    """The program as it suits a simulator and its statistic, unless XLA refuses."""
    if jax.default_backend() == "cpu":
        whole = jax.jit(with_whole_loops(traced)) if has_whole_loops(traced.jaxpr.jaxpr) else None
        lowered = whole.lower(arrays) if whole else traced.lower()
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(_options(traced) | _PLAIN_SUMS)
    return _compiled(traced)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _call(function: Callable, rest: Any, arrays: PyTree) -> Any:
    return without_deadlock(function)(*eqx.combine(arrays, jax.tree.unflatten(*rest)))


class Programs:
    """The compiled functions of one fit. JAX's own cache carries them from fit to fit."""

    def __init__(self, *, for_data_sets: bool = False) -> None:
        self._known: dict[Any, Any] = {}
        self._for_data_sets = for_data_sets

    def bind(self, function: Callable, *args: Any) -> tuple[Any, tuple]:
        """The compiled function, and the tuple of arrays that it takes."""
        leaves, structure = jax.tree.flatten(args)
        pairs = [(leaf, None) if eqx.is_array(leaf) else (None, leaf) for leaf in leaves]
        arrays, rest = (jax.tree.unflatten(structure, side) for side in zip(*pairs, strict=True))
        others, outline = jax.tree.flatten(rest)
        static = outline, tuple(others)
        key = function, static, tuple(leaf.shape for leaf in jax.tree.leaves(arrays))
        if (program := self._known.get(key)) is None:
            program = self._known[key] = self._program(
                _call.trace(function, static, arrays), arrays
            )
        return program, arrays

    def _program(self, traced: Any, arrays: PyTree) -> Any:
        if not self._for_data_sets:
            return _compiled(traced)
        if traced.jaxpr not in _KEPT:
            _KEPT[traced.jaxpr] = _for_data_sets(traced, arrays)
        return _KEPT[traced.jaxpr]
