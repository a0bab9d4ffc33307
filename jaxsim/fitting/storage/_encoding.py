"""Values as JSON and plain arrays. `_decoding` is the inverse, and the manual lists the types."""

import collections
import datetime
import decimal
import math
import uuid
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsim.data import ChoiceData, PanelData, parts_of
from jaxsim.fitting.storage._classes import arguments_of
from jaxsim.models import Targets

_MASKED = pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray


class Unsavable(Exception):
    """The format has no type for a value."""


def _zone(zone: Any) -> str | None:
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if (offset := zone.utcoffset(None)) is None:
        raise Unsavable("a time zone without a name")
    return str(datetime.timezone(offset))


class Encoder:
    """Turns values into JSON, and gathers the arrays that the JSON names."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.left_out: list[str] = []

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float) and math.isfinite(value):
            return value
        if isinstance(value, list):
            return [self(item) for item in value]
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return self._array(np.asarray(value))
        if isinstance(value, pd.DataFrame):
            return self._frame(value)
        return self._tagged(*(self._scalar(value) or self._container(value)))

    def fields(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        return {name: self(value) for name, value in fields.items()}

    def attempt(self, value: Any) -> Any:
        """Encode a value, and keep none of its arrays if that fails."""
        n_arrays, n_left_out = len(self.arrays), len(self.left_out)
        try:
            return self(value)
        except Unsavable:
            self.arrays = dict(list(self.arrays.items())[:n_arrays])
            del self.left_out[n_left_out:]
            raise

    def _tagged(self, kind: str, fields: Mapping[str, Any]) -> dict[str, Any]:
        return {"type": kind} | self.fields(fields)

    def _array(self, array: np.ndarray) -> dict[str, Any]:
        if array.dtype.kind in "OT":
            fields = {"shape": list(array.shape), "items": list(array.ravel())}
            return self._tagged("objects", fields)
        if array.dtype.kind not in "biufcmMSU":
            raise Unsavable(f"an array of {array.dtype}")
        name = f"arrays/{len(self.arrays)}.npy"
        self.arrays[name] = array
        return {"type": "array", "file": name}

    def _scalar(self, value: Any) -> tuple[str, dict[str, Any]] | None:
        match value:
            case _ if value is pd.NA or value is pd.NaT:
                return ("na" if value is pd.NA else "nat"), {}
            case float():
                return "float", {"text": repr(value)}
            case decimal.Decimal() | uuid.UUID():
                return ("uuid" if isinstance(value, uuid.UUID) else "decimal"), {"text": str(value)}
            case bytes():
                return "bytes", {"text": value.hex()}
            case pd.Timestamp():
                return "timestamp", {"text": value.isoformat(), "zone": _zone(value.tzinfo)}
            case datetime.datetime():
                return "datetime", {"text": value.isoformat()}
            case datetime.date() | datetime.time():
                kind = "date" if isinstance(value, datetime.date) else "time"
                return kind, {"text": value.isoformat()}
            case datetime.timedelta():
                return "duration", {"text": pd.Timedelta(value).isoformat()}
            case pd.Period():
                return "period", {"ordinal": value.ordinal, "frequency": value.freqstr}
            case pd.Interval():
                return "interval", {k: getattr(value, k) for k in ("left", "right", "closed")}
        return None

    def _container(self, value: Any) -> tuple[str, dict[str, Any]]:
        match value:
            case _ if type(value) in (tuple, set, frozenset):
                return type(value).__name__, {"items": list(value)}
            case range():
                return "range", {"start": value.start, "stop": value.stop, "step": value.step}
            case Mapping():
                kind = "ordered_dict" if isinstance(value, collections.OrderedDict) else "dict"
                return kind, {"items": [list(pair) for pair in value.items()]}
            case pd.MultiIndex():
                levels = [value.get_level_values(k) for k in range(value.nlevels)]
                return "multi_index", {"levels": levels}
            case pd.RangeIndex():
                steps = range(value.start, value.stop, value.step)
                return "index", {"name": value.name, "values": steps}
            case pd.Index():
                return "index", {"name": value.name, "values": _plain(value)}
            case pd.Series():
                return "series", {"name": value.name, "index": value.index, "values": _plain(value)}
            case pd.api.extensions.ExtensionArray():
                return _column(value)
            case ChoiceData() | PanelData():
                kind = "choice_data" if isinstance(value, ChoiceData) else "panel_data"
                return kind, parts_of(value)
            case Targets():
                return "targets", {k: getattr(value, k) for k in ("names", "values", "cov", "data")}
        if (arguments := arguments_of(value)) is None:
            raise Unsavable(f"a value of type {type(value).__name__}")
        return "object", {"class": type(value).__name__, "arguments": arguments}

    def _frame(self, frame: pd.DataFrame) -> dict[str, Any]:
        kept = {}
        for position, (name, column) in enumerate(frame.items()):
            try:
                kept[position] = self.attempt(_plain(column))
            except Unsavable as reason:
                self.left_out.append(f"column {name!r}, which holds {reason}")
        columns = frame.columns if len(kept) == frame.shape[1] else frame.columns[list(kept)]
        labels = self._tagged("frame", {"index": frame.index, "columns": columns})
        return labels | {"values": list(kept.values())}


def _plain(values: pd.Series | pd.Index) -> Any:
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def _column(values: Any) -> tuple[str, dict[str, Any]]:
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "categorical", {k: getattr(values, k) for k in ("codes", "categories", "ordered")}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "timestamps", {"utc": values.tz_convert(None).to_numpy(), "zone": _zone(dtype.tz)}
    if isinstance(dtype, pd.PeriodDtype):
        return "periods", {"ordinals": values.asi8, "frequency": values.freqstr}
    if isinstance(dtype, pd.IntervalDtype):
        return "intervals", {k: getattr(values, k) for k in ("left", "right", "closed")}
    if isinstance(dtype, pd.StringDtype):
        codes, distinct = pd.factorize(values)
        missing = "na" if dtype.na_value is pd.NA else "nan"
        return "strings", {"codes": codes, "labels": list(distinct), "missing": missing}
    if isinstance(values, _MASKED):
        filled = values.to_numpy(dtype=dtype.numpy_dtype, na_value=dtype.type(0))
        return "nullable", {"values": filled, "missing": np.asarray(values.isna())}
    # Arrow and sparse columns keep their values, and need no such library to be opened.
    return "inferred", {"items": list(values)}
