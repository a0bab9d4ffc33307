"""Where a mixing's parameters start, and how a table describes them."""

import numpy as np
import pandas as pd
from jaxtyping import Float, PyTree

from jaxsim.models.mixture._distributions import DISTRIBUTIONS
from jaxsim.models.mixture._marginals import LOGNORMAL_SIGNS
from jaxsim.models.mixture._mixing import Mixing


def mixing_start(mixing: Mixing, mean: np.ndarray, size: np.ndarray) -> PyTree:
    """Spread the coefficients of a logit, in a way that does not depend on the columns' units."""
    located = mean.copy()
    for column, kind in zip(mixing.columns, mixing.kinds, strict=True):
        if kind in LOGNORMAL_SIGNS:
            located[column] = np.log(max(LOGNORMAL_SIGNS[kind] * mean[column], 0.1 / size[column]))
        elif kind == "censored_normal":
            located[column] = max(mean[column], 0)
    return {"mean": located, "scale": spread_start(mixing, mean, size)}


def spread_start(mixing: Mixing, mean: np.ndarray, size: np.ndarray) -> Float[np.ndarray, " entry"]:
    """``size`` is how much utility, or the like, moves with each coefficient."""

    def width(row: int) -> float:
        column, kind = mixing.columns[row], mixing.kinds[row]
        if kind in LOGNORMAL_SIGNS:
            return 0.5
        sd = np.hypot(0.5 * mean[column] if column < mixing.n_means else 0, 0.7 / size[column])
        return sd / DISTRIBUTIONS[kind].moments(0, 1)[1] if DISTRIBUTIONS[kind].is_bounded else sd

    is_correlation = [row != dim and dim in mixing.correlated for row, dim in mixing.entries]
    return np.where(is_correlation, 0.0, [width(row) for row, _ in mixing.entries])


def mixing_scales(mixing: Mixing, price: int | None = None) -> dict[str, tuple[str, ...]]:
    """By name, how a parameter differs from a plain coefficient."""
    shifted = () if mixing.shifts is None else mixing.shifts.columns
    columns = [*range(mixing.n_means), *shifted, *[None] * mixing.n_ancillary]
    columns += (mixing.columns[row] for row, _ in mixing.entries)
    kinds, scales = dict(zip(mixing.columns, mixing.kinds, strict=True)), {}
    for parameter, k in zip(mixing.parameters, columns, strict=True):
        if k is None or k >= mixing.n_columns - len(mixing.standard):
            continue
        marks = DISTRIBUTIONS[kinds.get(k, "normal")].scale, "money" * (price not in (None, k))
        if any(marks) and parameter.coupled != (-1, 1):
            scales[parameter.name] = tuple(filter(None, marks))
    return scales


def implied_moments(mixing: Mixing, params: pd.Series) -> pd.DataFrame | None:
    """Each random coefficient's distribution, mean and standard deviation."""
    scale, table = params.to_numpy()[len(params) - len(mixing.entries) :], {}
    shifted = () if mixing.shifts is None else mixing.shifts.columns
    for row, (column, kind) in enumerate(zip(mixing.columns, mixing.kinds, strict=True)):
        if column < mixing.n_means and any(r == row for r, _ in mixing.entries):
            # A variance sums a coefficient's own part and its factors, not correlations.
            in_variance = [
                r == row and (d == row or d not in mixing.correlated) for r, d in mixing.entries
            ]
            moments = DISTRIBUTIONS[kind].moments(
                params.iloc[column], float(np.linalg.norm(scale[in_variance]))
            )
            label = f"{kind}, before shifts" if column in shifted else kind
            table[params.index[column]] = (label, *moments)
    columns = ["distribution", "mean", "std dev"]
    return pd.DataFrame.from_dict(table, orient="index", columns=columns) if table else None
