"""Which outcomes are at a Tobit's limits, when either has been rounded on its way here."""

import math

import numpy as np
from jaxtyping import Bool, Float

Outcomes = Float[np.ndarray, "unit slot"]

_NEIGHBOURS = 5
_STRAY_SHARE = 0.1


def at_limit(y: Outcomes, real: Bool[np.ndarray, "unit slot"], limit: float) -> np.ndarray:
    """Whether each outcome equals the limit to within single precision."""
    if math.isinf(limit):
        return np.zeros_like(real)
    sd, single = y[real].std(), np.finfo(np.float32)
    # Far from zero, single precision would also merge outcomes that the data tell apart.
    tolerance = np.clip(float(single.eps) * abs(limit), 1e-14 * sd, 1e-3 * sd)
    stored = float(np.float32(np.clip(limit, float(single.min), float(single.max))))
    return (np.abs(y - limit) <= tolerance) | (y == stored)


def _is_rounded(value: float, limit: float) -> bool:
    """Whether the value is the limit to some number of decimals."""
    return any(math.isclose(value, round(limit, digits), rel_tol=1e-7) for digits in range(9))


def heap_inside(y: Outcomes, real: np.ndarray, limit: float, side: str) -> str | None:
    """A warning, if an outcome next to a limit is tied as a censored one would be."""
    is_censored = at_limit(y, real, limit)[real]
    values, counts = np.unique(y[real][~is_censored], return_counts=True)
    if side == "upper":
        values, counts = values[::-1], counts[::-1]
    if math.isinf(limit) or len(values) < 2:
        return None
    # A few stray rows may lie between the limit and the heap.
    n_nearer = np.cumsum(counts) - counts
    k = int(np.where(n_nearer <= _STRAY_SHARE * counts, counts, 0)[:-1].argmax())
    value, count = float(values[k]), counts[k]
    is_heap = count >= 3 + 2 * counts[k + 1 : k + 1 + _NEIGHBOURS].mean()
    is_near = abs(value - limit) < 1e-3 * y[real].std() or _is_rounded(value, limit)
    if not (is_heap and (is_near or count > is_censored.sum())):
        return None
    return (
        f"{count:,} rows are tied at {value!r}, just inside {side}={limit!r}, and count as not "
        f"censored. If they are censored, as when the limit was rounded on saving, pass "
        f"{side}={value!r}{', and clip the column to that' * bool(k or is_censored.any())}."
    )
