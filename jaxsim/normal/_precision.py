"""Matrix products that keep all their digits."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")


def full_precision(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """By default a GPU keeps ten bits of each float32 factor, too few for a Hessian.

    A rule for a derivative needs this too, since JAX may trace it after the call has ended.
    """

    @functools.wraps(function)
    def precise(*args: _Arguments.args, **options: _Arguments.kwargs) -> _Value:
        with jax.default_matmul_precision("highest"):
            return function(*args, **options)

    return precise
