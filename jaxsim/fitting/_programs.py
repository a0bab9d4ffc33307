"""Compiling functions of pytrees."""

import functools
import weakref
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from jaxsim.fitting import _loops

_WITH_WHOLE_LOOPS: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def _options() -> dict[str, Any]:
    """XLA's older loop emitters compile these kernels a third sooner, in 90 MB less.

    Where a processor has 512-bit vectors, they run them up to a quarter faster.
    """
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def _compiled(lowered: Any) -> Any:
    try:
        return lowered.compile(_options())
    except jax.errors.JaxRuntimeError:
        # The options are XLA's own, and a later release may drop them.
        return lowered.compile()


def _with_whole_loops(traced: Any, arrays: PyTree) -> Any:
    """The program with a kernel for each small loop, or None if it has none or XLA refuses."""
    if jax.default_backend() != "cpu" or not _loops.has_small_loops(traced.jaxpr.jaxpr):
        return None
    lowered = jax.jit(_loops.with_whole_loops(traced)).lower(arrays)
    try:
        return lowered.compile(_options() | _loops.OPTIONS)
    except jax.errors.JaxRuntimeError:
        return None


@functools.partial(jax.jit, static_argnums=(0, 1))
def _call(function: Callable, rest: Any, arrays: PyTree) -> Any:
    return function(*eqx.combine(arrays, jax.tree.unflatten(*rest)))


class Programs:
    """The compiled functions of one fit. JAX's own cache carries them from fit to fit."""

    def __init__(self, *, whole_loops: bool = False) -> None:
        self._known: dict[Any, Any] = {}
        self._whole_loops = whole_loops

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
        if not self._whole_loops:
            return _compiled(traced.lower())
        if traced.jaxpr not in _WITH_WHOLE_LOOPS:
            _WITH_WHOLE_LOOPS[traced.jaxpr] = _with_whole_loops(traced, arrays)
        return _WITH_WHOLE_LOOPS[traced.jaxpr] or _compiled(traced.lower())
