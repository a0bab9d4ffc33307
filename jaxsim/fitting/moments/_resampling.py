"""Resampling a data set's rows: one by one, by cluster, or in blocks of time."""

import math
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Int, PyTree

from jaxsim.errors import DataError

_IN_A_BATCH = 64


def resampled_rows(
    data: PyTree,
    count: int,
    rng: np.random.Generator,
    clusters: Int[np.ndarray, " row"] | None,
    is_serial: bool,
    lags: int | None,
) -> Iterator[Int[np.ndarray, "sample row"]]:
    """Row numbers for ``count`` samples or a few more. Each is cut to the data's own length."""
    lengths = {len(leaf) for leaf in jax.tree.leaves(data) if leaf.ndim}
    if len(lengths) != 1:
        raise DataError(
            f"Resampling needs arrays that all lead with the same rows, but their lengths are "
            f"{sorted(lengths)}. Let the functions close over the others."
        )
    (n,) = lengths
    if clusters is None:
        size = 1 if not is_serial else round(2 * n ** (1 / 3)) if lags is None else lags + 1
        order, firsts, sizes = np.arange(n), np.arange(n), np.full(n, min(size, n))
    else:
        order, sizes = np.argsort(clusters, kind="stable"), np.bincount(clusters)
        firsts = np.cumsum(sizes) - sizes

    def sample() -> np.ndarray:
        picked = np.zeros(0, dtype=int)
        while sizes[picked].sum() < n:
            picked = np.append(picked, rng.integers(len(sizes), size=math.ceil(n / sizes.mean())))
        shifts = firsts[picked] - (np.cumsum(sizes[picked]) - sizes[picked])
        return order[(np.repeat(shifts, sizes[picked])[:n] + np.arange(n)) % n]

    for _ in range(math.ceil(count / _IN_A_BATCH)):
        yield np.stack([sample() for _ in range(_IN_A_BATCH)])
