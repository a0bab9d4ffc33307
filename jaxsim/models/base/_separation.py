r"""Separation: a direction of the coefficients that makes some outcomes likelier and none less so.

With a row :math:`a_i` for each comparison that the data settle, such as the chosen alternative's
regressors less a rival's, it is a :math:`b` with every :math:`a_i'b \ge 0` and some above zero
(Albert and Anderson, 1984). That is a linear program in the data alone, so the answer depends
neither on the draws nor on where a search happened to stop.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

# On columns of size one. The solver's own tolerance is a hundred times finer.
_MARGIN = 1e-7
_ROWS_IN_A_ROUND = 256


class Comparisons(NamedTuple):
    """What the outcomes say of a linear index. Column k belongs to parameter k."""

    margins: Float[np.ndarray, "row column"]
    """The likelihood rises with each of these times the coefficients."""
    exact: Float[np.ndarray, "seen column"] | None = None
    """The regressors of outcomes that are seen, whose index cannot run off."""

    @staticmethod
    def of_limits(
        x: Float[np.ndarray, "*row column"],
        lower: Float[np.ndarray, "*row"],
        upper: Float[np.ndarray, "*row"],
    ) -> "Comparisons":
        """For latent values of mean ``x @ coefficients`` that lie between these limits."""
        has_floor, has_ceiling = np.isfinite(lower), np.isfinite(upper)
        margins = np.vstack([x[has_floor & ~has_ceiling], -x[has_ceiling & ~has_floor]])
        return Comparisons(margins, x[has_floor & has_ceiling])


def separating(
    comparisons: Comparisons, may_fall: Bool[np.ndarray, " column"], may_rise: np.ndarray
) -> Bool[np.ndarray, " column"]:
    """The coefficients that run off without limit, leaving out those that only could."""
    rows, exact = comparisons
    rows = rows if exact is None else np.vstack([rows, exact, -exact])
    size = np.abs(rows).max(axis=0, initial=0)
    rows, at_fault = rows / np.where(size > 0, size, 1), np.zeros(len(size), dtype=bool)
    while len(rows) and (direction := _shortest_direction(rows, may_fall, may_rise)) is not None:
        direction /= np.abs(direction).max()
        is_settled = rows @ direction > 10 * _MARGIN
        if not is_settled.any():
            break
        # Once these outcomes are certain, the rest may be separated in another direction.
        at_fault, rows = at_fault | (np.abs(direction) > _MARGIN), rows[~is_settled]
    return at_fault


def _shortest_direction(
    rows: Float[np.ndarray, "row column"], may_fall: np.ndarray, may_rise: np.ndarray
) -> Float[np.ndarray, " column"] | None:
    """The least absolute sum for a given total margin. Rows join only once they are violated."""
    from scipy.optimize import linprog

    total, active = rows.sum(axis=0), np.zeros(len(rows), dtype=bool)
    # The variables are each coefficient's rise, and then its fall.
    bounds = [(0, None if is_open else 0) for is_open in (*may_rise, *may_fall)]
    while True:
        lower = np.vstack([total, rows[active]])
        limits = -np.eye(1, len(lower))[0] * np.abs(total).max()
        solution = linprog(
            np.ones(len(bounds)),
            np.hstack([-lower, lower]),
            limits,
            bounds=bounds,
            options={"primal_feasibility_tolerance": _MARGIN / 100},
        )
        if not solution.success or not solution.x.any():
            return None
        direction = np.subtract(*np.split(solution.x, 2))
        margins = np.where(active, 0, rows @ direction) / np.abs(direction).max()
        worst = np.argsort(margins)[:_ROWS_IN_A_ROUND]
        if margins[worst[0]] > -_MARGIN / 10:
            return direction
        active[worst] = True
