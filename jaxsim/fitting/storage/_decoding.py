"""Values from JSON and plain arrays. A file picks among these builders, and can name no other."""

import collections
import datetime
import decimal
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsim.data import choice_data_from, panel_data_from
from jaxsim.fitting.storage._classes import known_classes
from jaxsim.models import Targets

Fields = dict[str, Any]


def _objects(items: list[Any]) -> np.ndarray:
    return np.fromiter(items, dtype=object, count=len(items))


def _index(fields: Fields) -> pd.Index:
    values = fields["values"]
    dtype = getattr(values, "dtype", None)
    return pd.Index(values, dtype=dtype, name=fields["name"], tupleize_cols=False)


def _series(values: Any, index: Any = None, name: Any = None) -> pd.Series:
    return pd.Series(values, index=index, name=name, dtype=values.dtype)


def _frame(fields: Fields) -> pd.DataFrame:
    columns = {k: _series(values) for k, values in enumerate(fields["values"])}
    frame = pd.DataFrame(columns, index=pd.RangeIndex(len(fields["index"])))
    frame.index, frame.columns = fields["index"], fields["columns"]
    return frame


def _strings(fields: Fields) -> Any:
    values = _objects([*fields["labels"], None])[fields["codes"]]
    return pd.array(values, dtype="string") if fields["missing"] == "na" else _inferred(values)


def _inferred(items: Any) -> Any:
    values = pd.Series(items)
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def _nullable(fields: Fields) -> Any:
    kinds = {"b": pd.arrays.BooleanArray, "f": pd.arrays.FloatingArray}
    kind: Any = kinds.get(fields["values"].dtype.kind, pd.arrays.IntegerArray)
    return kind(fields["values"], fields["missing"])


def _timestamp(fields: Fields) -> Any:
    moment = pd.Timestamp(fields["text"])
    return moment if fields["zone"] is None else moment.tz_convert(fields["zone"])


def _targets(fields: Fields) -> Targets:
    names, values = fields["names"], fields["values"]
    named = values if names is None else dict(zip(names, values, strict=True))
    return Targets(named, fields["cov"], fields["data"])


_BUILDERS: dict[str, Callable[[Fields], Any]] = {
    "na": lambda f: pd.NA,
    "nat": lambda f: pd.NaT,
    "float": lambda f: float(f["text"]),
    "decimal": lambda f: decimal.Decimal(f["text"]),
    "uuid": lambda f: uuid.UUID(f["text"]),
    "bytes": lambda f: bytes.fromhex(f["text"]),
    "timestamp": _timestamp,
    "datetime": lambda f: datetime.datetime.fromisoformat(f["text"]),
    "date": lambda f: datetime.date.fromisoformat(f["text"]),
    "time": lambda f: datetime.time.fromisoformat(f["text"]),
    "duration": lambda f: pd.Timedelta(f["text"]),
    "period": lambda f: pd.Period(ordinal=f["ordinal"], freq=f["frequency"]),
    "interval": lambda f: pd.Interval(f["left"], f["right"], f["closed"]),
    "tuple": lambda f: tuple(f["items"]),
    "set": lambda f: set(f["items"]),
    "frozenset": lambda f: frozenset(f["items"]),
    "range": lambda f: range(f["start"], f["stop"], f["step"]),
    "dict": lambda f: dict(f["items"]),
    "ordered_dict": lambda f: collections.OrderedDict(f["items"]),
    "objects": lambda f: _objects(f["items"]).reshape(f["shape"]),
    "categorical": lambda f: pd.Categorical.from_codes(f["codes"], f["categories"], f["ordered"]),
    "timestamps": lambda f: pd.DatetimeIndex(f["utc"], tz="UTC").tz_convert(f["zone"]).array,
    "periods": lambda f: pd.PeriodIndex.from_ordinals(f["ordinals"], freq=f["frequency"]).array,
    "intervals": lambda f: pd.IntervalIndex.from_arrays(f["left"], f["right"], f["closed"]).array,
    "strings": _strings,
    "nullable": _nullable,
    "inferred": lambda f: _inferred(f["items"]),
    "index": _index,
    "multi_index": lambda f: pd.MultiIndex.from_arrays(f["levels"]),
    "series": lambda f: _series(f["values"], f["index"], f["name"]),
    "frame": _frame,
    "choice_data": choice_data_from,
    "panel_data": panel_data_from,
    "targets": _targets,
    "object": lambda f: known_classes()[f["class"]](**f["arguments"]),
}


def decoded(node: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """The value of a node. A JSON object without a type is a section, and becomes a dict."""
    if isinstance(node, list):
        return [decoded(item, arrays) for item in node]
    if not isinstance(node, dict):
        return node
    if node.get("type") == "array":
        array = arrays[node["file"]]
        return array[()] if array.ndim == 0 and array.dtype.kind in "mM" else array
    fields = {name: decoded(value, arrays) for name, value in node.items()}
    return _BUILDERS[node["type"]](fields) if "type" in node else fields


def unknown_classes(node: Any) -> set[str]:
    """The classes that a node names and that this release does not have."""
    if not isinstance(node, list | dict):
        return set()
    own = {node["class"]} if isinstance(node, dict) and node.get("type") == "object" else set()
    inner = map(unknown_classes, node.values() if isinstance(node, dict) else node)
    return (own and own - set(known_classes())).union(*inner)
