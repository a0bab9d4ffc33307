"""Options that count something."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any, TypeGuard

import numpy as np

from jaxsim.errors._exceptions import ModelError

_MOST_PARAMETERS = 5000
_IS_FOR_A_FIT = contextvars.ContextVar("is_for_a_fit", default=False)


def is_count(value: Any, least: int = 1) -> TypeGuard[int]:
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    return whole and int(value) >= least


def require_count(name: str, value: Any, least: int = 1) -> None:
    if not is_count(value, least):
        floor = {0: "zero", 1: "one"}.get(least, least)
        raise ModelError(f"{name} must be a whole number, {floor} or more, not {value!r}.")


@contextlib.contextmanager
def for_a_fit() -> Iterator[None]:
    """The context in which ``fit`` specifies its model. ``bind`` has no limit on parameters."""
    token = _IS_FOR_A_FIT.set(True)
    try:
        yield
    finally:
        _IS_FOR_A_FIT.reset(token)


def require_few_parameters(count: int) -> None:
    """Whatever is about to make many parameters, or their columns, asks this first."""
    if _IS_FOR_A_FIT.get() and count > _MOST_PARAMETERS:
        raise ModelError(
            f"The model has {count:,} parameters or more, and fit takes at most "
            f"{_MOST_PARAMETERS:,}, because it forms their Hessian. Look for a category with very "
            "many levels. For a model that is meant to be this large, use jaxsim.estimators."
        )
