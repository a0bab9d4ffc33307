"""What a converged fit has to add about its draws and its starts."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxsim.fitting.likelihood._simulation_error import LARGE, sobol_draws_needed
from jaxsim.fitting.likelihood._strategy import Solution
from jaxsim.fitting.request._options import AutoDraws


def simulation_note(
    solution: Solution,
    names: Sequence[str],
    plan: int | AutoDraws,
    *,
    has_own_draws: bool,
    can_adapt: bool,
) -> str:
    """A warning's text if simulation error is too large, and otherwise nothing."""
    error, n_draws = solution.error, solution.optimum.n_draws
    ratios = np.nan_to_num(error.ratios, nan=np.inf, posinf=np.inf)
    if isinstance(plan, AutoDraws):
        excess = error.excess(plan.tolerance)
        if excess <= 1:
            return ""
        lead = f"The limit of {n_draws:,} draws was reached with simulation error above tolerance"
        cure = "Raise AutoDraws(limit=...)"
    else:
        if ratios.max() <= LARGE:
            return ""
        excess = ratios.max() / AutoDraws().tolerance
        lead = f"With {n_draws:,} draws simulation error is large"
        cure = "Give more, or leave draws out" if has_own_draws else "Leave n_draws out"
    return (
        f"{lead}: {ratios.max():.2g} standard errors for {names[int(ratios.argmax())]}, "
        f"{error.in_search.log_likelihood:.2g} in the log-likelihood, and up to "
        f"{error.in_standard_errors:.0%} of a standard error itself. About "
        f"{sobol_draws_needed(n_draws, excess):,} draws would do. {cure}"
        f"{', or try adapt=True' * can_adapt}."
    )


def maxima_note(maxima: pd.DataFrame, n_starts: int) -> str:
    if n_starts == 1:
        return ""
    counts = maxima.index.get_level_values("starts").to_numpy()
    note = f"Of {n_starts} starts, {counts[0]} reached this maximum"
    if len(counts) > 1:
        note += f", {counts[1:].sum()} reached a lower one (see maxima)"
    if counts.sum() < n_starts:
        note += f", {n_starts - counts.sum()} did not converge"
    return note + "."
