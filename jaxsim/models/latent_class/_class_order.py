"""Numbering latent classes, which the likelihood leaves open."""

import numpy as np
from jaxtyping import Float, Int

from jaxsim.models.latent_class._class_em import ClassSample, Vector


def in_order(
    sample: ClassSample, x: Vector, lower: Vector, upper: Vector, wanted: Vector | None = None
) -> Vector:
    """The same model, with its classes nearest to ``wanted`` and otherwise by falling share.

    ``wanted`` is NaN where any value will do. Only classes with the same limits change places. A
    limit on membership holds them all, since those parameters are differences from the first class.
    """
    (low, low_membership), (high, high_membership) = sample.split(lower), sample.split(upper)
    if np.isfinite([low_membership, high_membership]).any():
        return x
    (coefficients, membership), order = sample.split(x), np.arange(sample.n_classes)
    limits = np.hstack([low, high])
    if wanted is not None:
        from scipy.optimize import linear_sum_assignment

        targets, _ = sample.split(wanted)
        distance = np.nan_to_num(targets[:, None] - coefficients) ** 2 @ np.diag(sample.x_moments)
        for group in _equal_rows(limits):
            order[group] = group[linear_sum_assignment(distance[np.ix_(group, group)])[1]]
        limits = np.hstack([limits, np.nan_to_num(targets, nan=np.inf)])
    shares = sample.mean(sample.expect(x).prior)
    for group in _equal_rows(limits):
        order[group] = order[group][np.argsort(-shares[order[group]], kind="stable")]
    membership = np.pad(membership, ((1, 0), (0, 0)))[order]
    return np.append(coefficients[order], membership[1:] - membership[0])


def _equal_rows(rows: Float[np.ndarray, "class entry"]) -> list[Int[np.ndarray, " member"]]:
    alike = (rows[:, None] == rows).all(axis=2)
    return [np.flatnonzero(row) for row in np.unique(alike, axis=0)]
