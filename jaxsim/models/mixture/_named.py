"""The coefficients of a function that the user wrote, which ``start`` names and shapes."""

import dataclasses
import math
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxsim.errors import ModelError, did_you_mean
from jaxsim.models.base._tracing import traced
from jaxsim.models.base._user_parameters import (
    Labels,
    Shapes,
    named_entries,
    named_start,
    shapes_of,
)
from jaxsim.models.mixture._mixing_options import STANDARD_NORMAL

_OF_THE_MIXING = re.compile(r"(sd|spread|corr|loading|membership)\(.*")


@dataclasses.dataclass(frozen=True)
class NamedCoefficients:
    """The entries of ``start`` lead the coefficients, and the standard normals end them."""

    shapes: Shapes
    standard: tuple[str, ...] = ()

    @staticmethod
    def of(
        start: object, labels: Labels | None, random: Collection[tuple[str, str]] = ()
    ) -> tuple["NamedCoefficients", Float[np.ndarray, " mean"]]:
        """With their starting values. ``start`` may also hold the mixing's parameters."""
        named = named_start(without(start, _OF_THE_MIXING.fullmatch), labels or {})
        standard = tuple(name for name, kind in random if kind == STANDARD_NORMAL)
        for name in (name for name in standard if name in named):
            raise ModelError(
                f"{name!r} is a standard normal, which has no parameter. Leave it out of start."
            )
        values = np.concatenate([value.ravel() for value in named.values()])
        return NamedCoefficients(shapes_of(named, labels or {}), standard), values

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in named_entries(self.shapes))

    def arrays(self, values: Float[Array, " column"]) -> dict[str, Array]:
        """The entries of ``start``."""
        arrays, first = {}, 0
        for name, axes in self.shapes:
            shape = [axis if isinstance(axis, int) else len(axis) for axis in axes]
            arrays[name] = values[first : (first := first + math.prod(shape))].reshape(shape)
        return arrays

    def params(self, coefficients: Float[Array, " column"]) -> dict[str, Array]:
        """What the function is given."""
        first = len(coefficients) - len(self.standard)
        standard = {name: coefficients[k] for k, name in enumerate(self.standard, first)}
        return self.arrays(coefficients) | standard

    def traced(self, name: str, function: Callable[..., Any], *args: Any) -> tuple[Any, str]:
        """The shapes and the digest of ``function(coefficients, *args)``."""
        known = [*dict(self.shapes), *self.standard]
        coefficients = np.ones(len(self.names) + len(self.standard))
        try:
            return traced(name[0].lower() + name[1:], function, coefficients, *args)
        except KeyError as error:
            key = error.args[0] if error.args else None
            raise ModelError(
                f"{name} asks for {key!r}, which is not in start ({', '.join(known)}) or in the "
                f"data.{did_you_mean(key, known)}"
            ) from error


def without(start: object, is_left_out: Callable[[str], object]) -> Any:
    if isinstance(start, pd.Series):
        return start[[not is_left_out(str(name)) for name in start.index]]
    if isinstance(start, Mapping):
        return {name: value for name, value in start.items() if not is_left_out(str(name))}
    return start


def function_name(kind: str, function: Callable[..., Any]) -> str:
    """Such as "the utility function 'box_cox'"."""
    name = getattr(function, "__name__", "<")
    return f"The {kind} function" + f" {name!r}" * (not name.startswith("<"))
