"""Telling whether a user's function still computes what it did.

JAX finds a compiled program by the function's identity, and would so miss a change in a global
variable or an attribute that the function reads. A digest of a fresh trace joins that identity.
"""

import contextlib
import contextvars
import hashlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

_IS_KNOWN_UNCHANGED = contextvars.ContextVar("is_known_unchanged", default=False)
_TRACES = itertools.count()


def _of_array(value: Any) -> Iterator[Any]:
    if isinstance(value, int | float):
        yield f"{float(value)!r},".encode() if isinstance(value, float) else b"%d," % value
    elif not isinstance(value, Tracer):
        is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.ascontiguousarray(jax.random.key_data(value) if is_key else value)
        yield f"{array.dtype.str}{array.shape}".encode()
        yield array.ravel().view(np.uint8)


def _of_jaxpr(jaxpr: Any) -> Iterator[Any]:
    numbers = {atom: k for k, atom in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def read(atoms: Any) -> Iterator[Any]:
        for atom in atoms:
            if isinstance(atom, core.Literal):
                yield from _of_array(atom.val)
            else:
                yield b"v%d" % numbers[atom]

    for step in jaxpr.eqns:
        yield step.primitive.name.encode()
        yield from read(step.invars)
        yield from _parts(tuple(step.params.values()))
        numbers.update({atom: len(numbers) + k for k, atom in enumerate(step.outvars)})
    yield from read(jaxpr.outvars)


def _parts(value: Any) -> Iterator[Any]:
    """Anything else, such as a derivative's rule, is an object that every trace makes anew."""
    if isinstance(value, (int, float, str, np.generic)):
        yield f"{value},".encode()
    elif isinstance(value, np.dtype):
        yield value.str.encode()
    elif isinstance(value, (tuple, list)):
        yield b"(%d" % len(value)
        for part in value:
            yield from _parts(part)
    elif isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        for constant in getattr(value, "consts", ()):
            yield from _of_array(constant)
        yield from _of_jaxpr(getattr(value, "jaxpr", value))


def _digest(traced: core.ClosedJaxpr) -> str:
    hasher = hashlib.blake2b(digest_size=16)
    for part in _parts(traced):
        hasher.update(part)
    return hasher.hexdigest()


def shapes_and_digest(function: Callable[..., Any], *args: Any) -> tuple[Any, str]:
    """What ``function`` returns today, even if JAX remembers an older state of a part of it."""

    def trace() -> tuple[Any, str]:
        made, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
        return shapes, _digest(made)

    remembered = trace()
    if _IS_KNOWN_UNCHANGED.get():
        return remembered
    # scan and jit keep their bodies' traces, but not from one setting of metadata to another.
    with set_xla_metadata(jaxsim_trace=next(_TRACES)):
        fresh = trace()
    if fresh[1] != remembered[1]:
        jax.clear_caches()
    return fresh


@contextlib.contextmanager
def unchanged(is_known: bool) -> Iterator[None]:
    """Spare the fresh trace, in a loop whose first turn has made one."""
    token = _IS_KNOWN_UNCHANGED.set(is_known)
    try:
        yield
    finally:
        _IS_KNOWN_UNCHANGED.reset(token)
