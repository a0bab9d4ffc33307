"""The matrix that weights a model's moments, and what can be wrong with it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsim.errors import ModelError
from jaxsim.estimators import has_two_steps, second_weighting
from jaxsim.fitting.likelihood._diagnosis import some
from jaxsim.fitting.moments._conditions import Square
from jaxsim.models import are_named

_SINGULAR = 1e-10


def _in_null_space(matrix: Square, names: Sequence[str]) -> list[str]:
    """The moments with a part in a direction where the matrix is not clearly positive."""
    size = np.sqrt(np.where(np.diagonal(matrix) > 0, np.diagonal(matrix), 1))
    values, vectors = np.linalg.eigh(matrix / size[:, None] / size)
    parts = np.abs(vectors[:, values < _SINGULAR]).max(axis=1, initial=0)
    return [name for name, part in zip(names, parts, strict=True) if part > 1e-4]


def given_weighting(weighting: str | ArrayLike, names: Sequence[str]) -> Square | None:
    """The user's own matrix or the identity, or ``None`` if it is to be estimated."""
    n = len(names)
    if isinstance(weighting, str):
        return np.eye(n) if weighting == "identity" else None
    if isinstance(weighting, pd.DataFrame):
        if set(weighting.index) == set(weighting.columns) == set(names):
            weighting = weighting.reindex(index=list(names), columns=list(names))
        elif are_named(names) and not weighting.index.equals(pd.RangeIndex(len(weighting))):
            raise ModelError(
                f"weighting must have the rows and columns {list(names)}, or be an array in that "
                "order."
            )
    matrix = np.atleast_2d(np.array(weighting, dtype=float))
    if matrix.shape != (n, n) or not np.isfinite(matrix).all():
        raise ModelError(
            f"weighting must be a finite {n} by {n} matrix, for {n} moments, but it has shape "
            f"{np.shape(weighting)}. For a weight on each moment, pass numpy.diag(weights)."
        )
    # A quadratic form sees only the symmetric part.
    matrix = (matrix + matrix.T) / 2
    if bad := _in_null_space(matrix, names):
        raise ModelError(
            f"The weight matrix is singular or not positive definite, through {some(bad)}. Give "
            "each moment a positive weight, drop the moment itself, or give the method "
            "weighting='diagonal', as in method=MSM(weighting='diagonal')."
        )
    return matrix


def chosen_weighting(
    weighting: str | ArrayLike, first: Square | None, variance: Square, names: Sequence[str]
) -> Square:
    """``first`` weighted the first step: the user's own matrix, or the model's usual one."""
    if isinstance(weighting, str) and weighting == "diagonal":
        weighting = "diagonal_two_step"
    if not (isinstance(weighting, str) and has_two_steps(weighting)):
        if first is None:
            raise ModelError(
                "This model has no usual first step. Use method=MSM(weighting='diagonal')."
            )
        return first
    if not np.isfinite(variance).all():
        bad = [name for name, v in zip(names, np.diagonal(variance), strict=True) if not v < np.inf]
        raise ModelError(
            f"The variance of {some(bad)} is not finite: some simulated or resampled data sets "
            "give NaN or infinity there. Guard logarithms, roots and divisions, or give bounds."
        )
    if bad := [name for name, v in zip(names, np.diagonal(variance), strict=True) if v <= 0]:
        raise ModelError(
            f"The weight matrix is singular: {some(bad)} never varies. Drop it, and make every "
            "random number from the uniforms, since JAX freezes those from numpy.random."
        )
    if bad := weighting == "optimal" and _in_null_space(variance, names):
        raise ModelError(
            f"The optimal weight matrix is singular: a combination of {some(bad)} has no variance. "
            "Either one repeats the others, as when shares sum to one, or there are fewer units "
            "or clusters than moments. Drop one of them, or give the method "
            "weighting='diagonal', as in method=MSM(weighting='diagonal')."
        )
    return np.asarray(second_weighting(weighting, variance))
