"""Searching from several starts, for any objective."""

import functools
from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsim.fitting.request._coordinates import Coordinates, Vector

_Optimum = TypeVar("_Optimum")


def scattered(
    coordinates: Coordinates, centre: Vector, size: Vector, rng: np.random.Generator, count: int
) -> Float[np.ndarray, "start param"]:
    """Random starts. A value beyond a bound goes back part of the way to the usual start."""
    starts = centre + 0.75 * np.where(size > 0, size, 1) * rng.normal(size=(count, len(size)))
    edge = np.clip(starts, coordinates.lower, coordinates.upper)
    back = edge + (coordinates.start - edge) * rng.uniform(0.2, 1, edge.shape)
    ordered = functools.partial(coordinates.with_rising_cuts, is_given=coordinates.fixed)
    starts = np.where(edge == starts, starts, back)
    return np.reshape([ordered(x, usual=coordinates.start) for x in starts], starts.shape)


def distinct(
    optima: Iterable[_Optimum], is_same: Callable[[_Optimum, _Optimum], bool]
) -> list[list[_Optimum]]:
    """Groups of the searches that ended together. ``is_same`` gets a group's first, and another."""
    groups: list[list[_Optimum]] = []
    for optimum in optima:
        same = next((group for group in groups if is_same(group[0], optimum)), None)
        groups.append([optimum]) if same is None else same.append(optimum)
    return groups


def optima_table(
    coordinates: Coordinates, height: str, rows: list[tuple[float, int, Vector]]
) -> pd.DataFrame:
    """From each distinct optimum's height, how many starts led there, and its point."""
    index = pd.MultiIndex.from_tuples([row[:2] for row in rows], names=[height, "starts"])
    return pd.DataFrame([coordinates.reported(x)[0] for *_, x in rows], index, coordinates.names)
