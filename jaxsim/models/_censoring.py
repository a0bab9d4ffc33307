"""Which outcomes are at a Tobit's limits, when either has been rounded on its way here."""

import math

import numpy as np
from jaxtyping import Bool, Float

Outcomes = Float[np.ndarray, "unit slot"]

_NEIGHBOURS = 5


def at_limit(y: Outcomes, real: Bool[np.ndarray, "unit slot"], limit: float) -> np.ndarray:
    """Whether each outcome equals the limit to within single precision."""
    if math.isinf(limit):
        return np.zeros_like(real)
    sd, single = y[real].std(), np.finfo(np.float32)
    # Far from zero, single precision would also merge outcomes that the data tell apart.
    tolerance = np.clip(float(single.eps) * abs(limit), 1e-14 * sd, 1e-3 * sd)
    stored = float(np.float32(np.clip(limit, float(single.min), float(single.max))))
    return (np.abs(y - limit) <= tolerance) | (y == stored)


def heap_inside(y: Outcomes, real: np.ndarray, limit: float, side: str) -> str | None:
    """A warning, if the outcome next to a limit is tied as a censored one would be."""
    is_censored = at_limit(y, real, limit)[real]
    values, counts = np.unique(y[real][~is_censored], return_counts=True)
    if side == "upper":
        values, counts = values[::-1], counts[::-1]
    if math.isinf(limit) or len(values) < 2:
        return None
    is_heap = counts[0] >= 3 + 2 * counts[1 : 1 + _NEIGHBOURS].mean()
    is_near = abs(values[0] - limit) < 1e-3 * y[real].std()
    if not (is_heap and (is_near or counts[0] > is_censored.sum())):
        return None
    value = float(values[0])
    return (
        f"{counts[0]:,} rows are tied at {value!r}, the outcome nearest to {side}={limit!r}, and "
        f"count as not censored. If they are censored, as when the limit was rounded on saving, "
        f"pass {side}={value!r}{', and clip the column to that' * bool(is_censored.any())}."
    )
