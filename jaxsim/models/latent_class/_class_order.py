"""Numbering latent classes, which the likelihood leaves open."""

import numpy as np
from jaxtyping import Float, Int

from jaxsim.models.latent_class._class_coefficients import PlainClasses
from jaxsim.models.latent_class._class_em import Vector


def in_order(
    classes: PlainClasses, x: Vector, lower: Vector, upper: Vector, wanted: Vector | None = None
) -> Vector:
    """The same model, with its classes nearest to ``wanted`` and otherwise by falling share.

    ``wanted`` is NaN where any value will do. Only classes with the same limits change places. A
    limit on membership holds them all, since those parameters are differences from the first class.
    """
    shaped = classes.function.shaped
    params, low, high = map(shaped, (x, lower, upper))
    if np.isfinite([low["membership"], high["membership"]]).any():
        return x
    own, limits = params["mean"], np.hstack([low["mean"], high["mean"]])
    order = np.arange(len(own))
    if wanted is not None:
        from scipy.optimize import linear_sum_assignment

        targets, sizes = shaped(wanted)["mean"], shaped(classes.sizes)["mean"][0]
        weights = np.where(sizes > 0, sizes**2, 1 / np.maximum((own**2).mean(axis=0), 1e-100))
        distance = np.nan_to_num(targets[:, None] - own) ** 2 @ weights
        for group in _equal_rows(limits):
            order[group] = group[linear_sum_assignment(distance[np.ix_(group, group)])[1]]
        limits = np.hstack([limits, np.nan_to_num(targets, nan=np.inf)])
    shares = classes.shares(x)
    for group in _equal_rows(limits):
        order[group] = order[group][np.argsort(-shares[order[group]], kind="stable")]
    membership = np.pad(params["membership"], ((1, 0), (0, 0)))[order]
    return np.r_[
        own[order].ravel(), (membership[1:] - membership[0]).ravel(), params.get("shared", ())
    ]


def _equal_rows(rows: Float[np.ndarray, "class entry"]) -> list[Int[np.ndarray, " member"]]:
    alike = (rows[:, None] == rows).all(axis=2)
    return [np.flatnonzero(row) for row in np.unique(alike, axis=0)]
