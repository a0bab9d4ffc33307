"""One formula and the kind of its outcome, checked against the data."""

import itertools
import math
import numbers
import statistics
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsim.data import OrderedDesign, PanelData, PanelDesign, refuse
from jaxsim.errors import DataError, ModelError
from jaxsim.models.base._functions import Parameter
from jaxsim.models.base._null import NullLikelihoods, null_for_categories, null_for_censored
from jaxsim.models.base._regression import least_squares
from jaxsim.models.base._separation import Comparisons
from jaxsim.models.panel._censoring import at_limit, heap_inside
from jaxsim.models.panel._outcome import Outcome
from jaxsim.runtime import Processes

_LOGIT_OVER_PROBIT = 1.7

Slots = Float[np.ndarray, "unit slot"]


class EquationStart(NamedTuple):
    coefficients: Float[np.ndarray, " column"]
    cuts: Float[np.ndarray, " cut"]
    sigma: float
    """The spread of all that the regressors leave."""


def checked_censoring(lower: object, upper: object) -> tuple[float, float]:
    low, high = -math.inf if lower is None else lower, math.inf if upper is None else upper
    if not (isinstance(low, numbers.Real) and isinstance(high, numbers.Real) and low < high):
        raise ModelError(
            f"lower must be a number below upper, or None, but they are {lower!r} and "
            f"{upper!r}. For censoring from above alone, pass lower=None."
        )
    return float(low), float(high)


class Equation:
    """The data give the ``outcome`` its number of cuts."""

    def __init__(self, formula: str, outcome: Outcome, data: PanelData) -> None:
        self.design, self.levels = (
            PanelDesign(formula, data)
            if outcome.kind != "ordered"
            else OrderedDesign(formula, data),
            [],
        )
        if isinstance(self.design, OrderedDesign):
            self.levels = list(self.design.levels or ())
            outcome = Outcome("ordered", outcome.is_logistic, len(self.levels) - 1)
        self.outcome, self.name = outcome, self.design.outcome_name

    def cuts(self, prefix: str = "") -> list[Parameter]:
        pairs = enumerate(itertools.pairwise(self.levels))
        return [Parameter(f"{prefix}cut[{a}|{b}]", is_above_the_last=k > 0) for k, (a, b) in pairs]

    def limits(self, data: PanelData) -> tuple[Slots, Slots]:
        """As :class:`Outcome` takes them."""
        lower, upper = self._limits(self.design.outcome(data), data)
        return np.where(data.observed, lower, -np.inf), np.where(data.observed, upper, np.inf)

    def _limits(self, y: Slots, data: PanelData) -> tuple[Slots, Slots]:
        name, outcome = self.name, self.outcome
        if outcome.kind == "ordered":
            return np.where(y > 0, y - 1, -np.inf), np.where(y < outcome.n_cuts, y, np.inf)
        if outcome.kind == "count":
            fault = f"The count {name!r} must be a whole number from zero up, but is not"
            cure = (
                "Drop the rows with a code for no answer. For a rate, give the count and exposure=."
            )
            refuse(data, (y < 0) | (y % 1 != 0), fault, cure, y)
            return y, y
        if outcome.kind == "binary":
            model = "logit" if outcome.is_logistic else "probit"
            cure = (
                "Recode it, or model it as ordered or censored, as PanelOrdered and PanelTobit do."
            )
            fault = f"A {model}'s outcome {name!r} must be 0 or 1, but is not"
            refuse(data, (y != 0) & (y != 1), fault, cure, y)
            return np.where(y == 1, 0, -np.inf), np.where(y == 1, np.inf, 0)
        low, high = outcome.censoring
        fault = f"The outcome {name!r} is not between lower={low:.10g} and upper={high:.10g}"
        cure = "Change the limits, or clip the column to them if those values are censored."
        is_low, is_high = (at_limit(y, data.observed, limit) for limit in outcome.censoring)
        y = np.where(is_low, low, np.where(is_high, high, y))
        refuse(data, (y < low) | (y > high), fault, cure, y)
        return np.where(is_low, -np.inf, y), np.where(is_high, np.inf, y)

    def doubts(self, data: PanelData) -> list[str]:
        if not self.outcome.has_sigma:
            return []
        y, limits = (
            self.design.outcome(data),
            zip(self.outcome.censoring, ("lower", "upper"), strict=True),
        )
        return [text for limit in limits if (text := heap_inside(y, data.observed, *limit))]

    def start(
        self, data: PanelData, x: np.ndarray, processes: Processes, offset: np.ndarray | float = 0
    ) -> EquationStart:
        """Least squares, which is flattened by about the outcome's slope in the latent value."""
        real, outcome, none = data.observed, self.outcome, np.zeros(0)
        x, y, standard = x[real], self.design.outcome(data)[real], statistics.NormalDist()
        if np.ptp(processes.gather([y.min(), y.max()])) == 0:
            value = repr(self.levels[0]) if self.levels else f"{y[0]:g}"
            raise DataError(
                f"The outcome {self.name!r} is {value} in every row, so there is nothing to "
                "explain. Check the column and any filter."
            )
        centre, size = processes.mean(y), _LOGIT_OVER_PROBIT if outcome.is_logistic else 1.0
        if outcome.kind == "count":
            return EquationStart(
                least_squares(x, np.log(y + 0.5) - offset, processes)[0], none, 0.5
            )
        if outcome.kind == "binary":
            z = standard.inv_cdf(centre)
            mean = least_squares(x, z + (y - centre) / standard.pdf(z), processes)[0]
            return EquationStart(size * mean, none, size)
        if outcome.kind == "ordered":
            below = processes.total(np.bincount(y.astype(int), minlength=len(self.levels))).cumsum()
            cuts = np.array([*map(standard.inv_cdf, below[:-1] / below[-1])])
            average, slope = (
                processes.total(x.sum(axis=0)) / below[-1],
                sum(map(standard.pdf, cuts)),
            )
            mean = (
                least_squares(x - average, (y - centre) / slope, processes)[0] if x.size else none
            )
            return EquationStart(size * mean, size * (cuts + average @ mean), size)
        seen = max(processes.mean(np.equal(*self.limits(data))[real]), 0.1)
        mean, sigma = least_squares(x, centre + (y - centre) / seen, processes)
        return EquationStart(mean, none, sigma)

    def margins(self, x: np.ndarray, *limits: np.ndarray) -> list[Float[np.ndarray, "... column"]]:
        """For each limit, the slopes of the index less that limit in the coefficients and cuts."""
        cuts = np.arange(self.outcome.n_cuts)
        return [np.concatenate([x, -1.0 * (limit[..., None] == cuts)], axis=-1) for limit in limits]

    def comparisons(self, x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Comparisons:
        if not self.outcome.n_cuts:
            is_zero = (lower == 0) & (self.outcome.kind == "count")
            return Comparisons.of_limits(x, np.where(is_zero, -np.inf, lower), upper)
        above, below = self.margins(x, lower, upper)
        return Comparisons(np.vstack([above[np.isfinite(lower)], -below[np.isfinite(upper)]]))

    def null(self, data: PanelData) -> NullLikelihoods:
        weights = data.weights[np.nonzero(data.observed)[0]]
        if self.outcome.has_sigma:
            lower, upper = (side[data.observed] for side in self.limits(data))
            return null_for_censored(lower, upper, weights)
        return null_for_categories(self.design.outcome(data)[data.observed], weights)
