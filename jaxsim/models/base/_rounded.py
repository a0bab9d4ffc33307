"""A likelihood in one of a few shapes, so that like models share their programs."""

from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Int, PyTree

_Function = TypeVar("_Function", covariant=True)
_SHORT, _WELL_FILLED = 16, 0.7


class Rounded(NamedTuple, Generic[_Function]):
    """What is added is idle: columns of zeros, and parameters that stay at zero."""

    function: _Function
    columns: Int[np.ndarray, " column"]
    """Which of the old columns of ``unit["x"]`` each new one is. A negative one is idle."""
    places: Int[np.ndarray, " param"]
    """Where each old parameter is among the new."""
    skips_padding: bool = False
    """Whether cases with nothing on offer cost little, and all arrays have an axis of cases."""

    def arrays(self, data: PyTree) -> PyTree:
        data = data | {"x": np.where(self.columns < 0, 0, np.asarray(data["x"])[..., self.columns])}
        if not self.skips_padding:
            return data
        # In a long and ragged panel one unit sets the length, and the next sample may lack it.
        is_case = np.asarray(data["available"]).any(axis=2)
        if (length := data["x"].shape[1]) <= _SHORT or is_case.mean() > _WELL_FILLED:
            return data
        spare = (0, 0), (0, 2 ** (length - 1).bit_length() - length)
        return {key: np.pad(x, spare + ((0, 0),) * (x.ndim - 2)) for key, x in data.items()}


def rounded_count(count: int) -> int:
    """0, 2, 4, 8, 12 and so on."""
    step = 2 if count <= 2 else 4
    return -(-count // step) * step
