"""The parameters of the user's own model: arrays that ``start`` names, and their entries' names."""

import collections
import itertools
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxsim.errors import ModelError, did_you_mean
from jaxsim.models.base._by_name import by_label
from jaxsim.models.base._functions import Parameter

Labels = Mapping[str, Sequence[Hashable] | Sequence[Sequence[Hashable]]]
"""For a vector its entries' labels, and for any other array a list of them for each axis."""
Axes = tuple[int | tuple[str, ...], ...]
"""Each axis's length, or its labels."""
Shapes = tuple[tuple[str, Axes], ...]


def _is_list(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


def checked_labels(labels: Labels | None) -> dict[str, tuple[tuple[str, ...], ...]]:
    """The labels of each axis, as text."""
    labels = {} if labels is None else labels
    if not (isinstance(labels, Mapping) and all(map(_is_list, labels.values()))):
        raise ModelError(
            f"labels must be a dict of lists, such as {{'beta': ['educ', 'age']}}, not {labels!r}."
        )
    checked = {}
    for name, given in labels.items():
        given = list(given)
        axes = given if given and all(map(_is_list, given)) else [given]
        checked[name] = tuple(tuple(map(str, axis)) for axis in axes)  # type: ignore
    return checked


def shapes_of(start: Mapping[str, np.ndarray], labels: Labels) -> Shapes:
    shapes: dict[str, Axes] = {str(name): value.shape for name, value in start.items()}
    for name, axes in checked_labels(labels).items():
        if name not in shapes:
            raise ModelError(
                f"labels names {name!r}, which is not in start.{did_you_mean(name, shapes)}"
            )
        if (lengths := tuple(map(len, axes))) != shapes[name]:
            raise ModelError(
                f"labels[{name!r}] has shape {lengths}, but start[{name!r}] has {shapes[name]}. "
                "Give each entry of a vector one label, and a matrix a list for each axis."
            )
        shapes[name] = axes
    return tuple(shapes.items())


def _names(name: str, axes: Axes) -> list[str]:
    entries = itertools.product(*(range(axis) if isinstance(axis, int) else axis for axis in axes))
    return [f"{name}[{', '.join(map(str, entry))}]" if axes else name for entry in entries]


def named_entries(shapes: Shapes) -> tuple[Parameter, ...]:
    return tuple(Parameter(entry) for name, axes in shapes for entry in _names(name, axes))


def _in_order(name: str, value: object, axes: Axes) -> object:
    """The value of a labelled array, with its entries in the order of the labels."""
    entries = _names(name, axes)
    if (given := by_label(name, value, entries)) is None:
        return value
    if missing := [entry for entry in entries if entry not in given]:
        raise ModelError(f"start has no value for {', '.join(missing)}. Give every entry one.")
    return np.reshape([given[entry] for entry in entries], [len(axis) for axis in axes])  # type: ignore


def named_start(start: object, labels: Labels) -> collections.OrderedDict[str, np.ndarray]:
    labelled = checked_labels(labels)
    entries = {entry for name, axes in labelled.items() for entry in _names(name, axes)}
    if isinstance(start, pd.Series) or (isinstance(start, Mapping) and entries & set(start)):
        start = _regrouped(pd.Series(start), labels)
    if not isinstance(start, Mapping) or not start:
        raise ModelError(
            "Your own model needs start, a dict that names its parameters, such as "
            "start={'beta': numpy.zeros(3), 'sigma': 1.0}."
        )
    # JAX sorts a plain dict's keys, and the table should keep the user's order.
    named = collections.OrderedDict()
    for name, value in start.items():
        value = _in_order(name, value, labelled[name]) if name in labelled else value
        try:
            named[name] = np.array(value, dtype=float)
        except (TypeError, ValueError):
            raise ModelError(f"start[{name!r}] must be a number or an array.") from None
    return named


def _regrouped(params: pd.Series, labels: Labels) -> dict[str, np.ndarray]:
    """Undo :func:`named_entries`, so that a result's ``params`` can start another fit."""
    places = {
        entry: (name, index)
        for name, axes in checked_labels(labels).items()
        for entry, index in zip(_names(name, axes), np.ndindex(*map(len, axes)), strict=True)
    }
    entries = collections.defaultdict(dict)
    for label, value in params.items():
        match = re.fullmatch(r"(.+)\[(\d+(?:, \d+)*)\]", str(label))
        numbered = (match[1], tuple(map(int, match[2].split(",")))) if match else (str(label), ())
        name, index = places.get(str(label), numbered)
        entries[name][index] = value
    arrays = {name: np.zeros([k + 1 for k in max(values)]) for name, values in entries.items()}
    for name, values in entries.items():
        for index, value in values.items():
            arrays[name][index] = value
    return arrays
