"""Keeping names out of what is compiled, so that a program outlives them."""

import copy
import dataclasses
from typing import TypeVar

import equinox as eqx
import jax

_Value = TypeVar("_Value")

LABELS = {"holds_labels": True}
"""The metadata of a dataclass's field whose strings are for people, and move no number."""


def _blank(labels: _Value) -> _Value:
    return jax.tree.map(lambda leaf: "" if isinstance(leaf, str) else leaf, labels)


def anonymous(value: _Value) -> _Value:
    """A module or a frozen dataclass with all its labels blank, however deep they lie."""
    options = getattr(type(value), "__dataclass_params__", None)
    if options is None or not (options.frozen or isinstance(value, eqx.Module)):
        return value
    result = value
    for field in dataclasses.fields(value):  # type: ignore
        old = getattr(value, field.name, None)
        if (new := (_blank if "holds_labels" in field.metadata else anonymous)(old)) is not old:
            result = copy.copy(value) if result is value else result
            object.__setattr__(result, field.name, new)
    return result
