"""Compiling functions of pytrees."""

import functools
import weakref
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.extend import core
from jaxtyping import PyTree

from jaxsim.errors import require_unforked
from jaxsim.runtime._lapack import without_deadlock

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


def _compiled(traced: Any, options: Mapping[str, Any]) -> Any:
    lowered = traced.lower()
    try:
        return lowered.compile({**_options(traced), **options})
    except jax.errors.JaxRuntimeError:
        # The options are XLA's own, and a later release may drop them.
        return lowered.compile()


@functools.partial(jax.jit, static_argnums=(0, 1))
def _call(function: Callable, rest: Any, arrays: PyTree) -> Any:
    return without_deadlock(function)(*eqx.combine(arrays, jax.tree.unflatten(*rest)))


class Programs:
    """The compiled functions of one fit. JAX's own cache carries them from fit to fit."""

    def __init__(self, *, plain_sums: bool = False) -> None:
        self._known: dict[Any, Any] = {}
        self._options = _PLAIN_SUMS if plain_sums else {}

    def bind(self, function: Callable, *args: Any) -> tuple[Any, tuple]:
        """The compiled function, and the tuple of arrays that it takes."""
        leaves, structure = jax.tree.flatten(args)
        pairs = [(leaf, None) if eqx.is_array(leaf) else (None, leaf) for leaf in leaves]
        arrays, rest = (jax.tree.unflatten(structure, side) for side in zip(*pairs, strict=True))
        others, outline = jax.tree.flatten(rest)
        static = outline, tuple(others)
        key = function, static, tuple(leaf.shape for leaf in jax.tree.leaves(arrays))
        if (program := self._known.get(key)) is None:
            traced = _call.trace(function, static, arrays)
            program = self._known[key] = _compiled(traced, self._options)
        return program, arrays


def compiled(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """``equinox.filter_jit`` for whatever may call a model's functions. It cannot wait for ever."""
    program = eqx.filter_jit(without_deadlock(function))

    @functools.wraps(function)
    def call(*args: _Arguments.args, **options: _Arguments.kwargs) -> _Value:
        require_unforked()
        return program(*args, **options)

    return call
