"""A cheap summary of the outside values that a function can reach.

It only says when a trace must be checked. A value that is never read may change it, at the cost of
one more trace.
"""

import collections
import contextlib
import functools
import itertools
import sys
import types
import zlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

_LIBRARIES = {"equinox", "jax", "jaxlib", "numpy", "pandas", "scipy", *sys.stdlib_module_names}
_MOST_VALUES = 10_000


def _is_library(module: Any) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _read_by(function: types.FunctionType) -> Iterator[Any]:
    yield from (function.__defaults__, function.__kwdefaults__, vars(function))
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):
            yield cell.cell_contents
    module = str(function.__globals__.get("__name__"))
    if _is_library(module) or module.partition(".")[0] == "jaxsim":
        return
    names = dict.fromkeys(_names(function.__code__))
    for value in map(function.__globals__.get, names):
        if isinstance(value, types.ModuleType) and not _is_library(value.__name__):
            yield from map(vars(value).get, names)
        yield value


def _held_by(value: Any) -> Iterable[Any]:
    if isinstance(value, types.FunctionType):
        return _read_by(value)
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, Mapping):
        return value.values()
    if isinstance(value, list | tuple):
        return value
    kind = value if isinstance(value, type) else type(value)
    if _is_library(kind.__module__):
        # What jit and custom_jvp return holds the user's function.
        return (getattr(value, "__wrapped__", None),) if callable(value) else ()
    own = getattr(value, "__dict__", {}).values()
    return own if kind is value or kind.__module__.startswith("jaxsim.") else (*own, kind)


def _summary(value: Any) -> Any:
    if isinstance(value, int | float | complex | str | np.generic):
        return repr(value)
    if isinstance(value, np.ndarray | jax.Array):
        # Keys, tracers and arrays of objects have no bytes to read.
        with contextlib.suppress(TypeError, RuntimeError):
            return zlib.crc32(np.ascontiguousarray(value).ravel().view(np.uint8).data)
        return id(value)
    return value.__code__ if isinstance(value, types.FunctionType) else type(value)


def outside_values(function: Any) -> int:
    """A hash of the globals, closures and attributes that ``function`` and its helpers name."""
    waiting, seen, found = collections.deque([function]), {}, []
    while waiting and len(found) < _MOST_VALUES:
        value = waiting.popleft()
        if value is not None and id(value) not in seen:
            found.append(_summary(value))
            if not isinstance(value, int | float | str):
                seen[id(value)] = value
                waiting.extend(itertools.islice(_held_by(value), _MOST_VALUES))
    return hash(tuple(found))
