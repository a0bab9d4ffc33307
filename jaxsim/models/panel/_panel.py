"""The probit and the Tobit on panels."""

import dataclasses
import math
import numbers
import statistics
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from jaxsim import normal
from jaxsim.data import PanelData, PanelDesign, refuse
from jaxsim.errors import DataError, ModelError
from jaxsim.models.base._functions import AdaptedLikelihood, Parameter
from jaxsim.models.base._model import Model, Specification, padding_of, require, require_distinct
from jaxsim.models.base._null import NullLikelihoods, null_for_censored
from jaxsim.models.base._problem import Problem
from jaxsim.models.base._regression import least_squares, positive_part
from jaxsim.models.base._rounded import Rounded, rounded_count
from jaxsim.models.base._separation import Comparisons
from jaxsim.models.mixture._adapted_mixture import AdaptedMixture
from jaxsim.models.panel._censoring import at_limit, heap_inside
from jaxsim.models.panel._panel_errors import PanelErrors, checked_structure
from jaxsim.models.panel._random_effect import RandomEffect
from jaxsim.models.rectangle._canonical import Latent, LatentLikelihood, Layout
from jaxsim.models.rectangle._identification import require_identified
from jaxsim.models.rectangle._serial import in_fitted_steps
from jaxsim.runtime import LABELS, Padding, Runner, Tuning


class PanelProbit(Model):
    """A binary outcome: one when ``x @ beta + error`` is positive.

    Parameters
    ----------
    formula
        Such as ``"y ~ x1 + x2"``.
    errors
        ``"independent"``, ``"random_effect"``, ``"ar1"``, ``"random_effect+ar1"``, or
        ``"general"`` for a free correlation matrix. The transitory part has variance one.
    """

    def __init__(self, formula: str, *, errors: str = "random_effect") -> None:
        self.formula, self.errors = formula, checked_structure(errors)

    def specify(self, data: Any, start: Mapping[str, Any] | None = None) -> Specification:
        require(data, PanelData, "PanelProbit")
        return _PanelSpecification(self.formula, self.errors, None, data)


class PanelTobit(Model):
    """An outcome ``x @ beta + error`` that is censored at ``lower``, ``upper`` or both.

    ``errors`` is as in :class:`PanelProbit`, and ``sigma`` is the standard deviation of the
    transitory part. A limit of ``None`` is no limit. An outcome that equals a limit to within
    single precision is censored.
    """

    def __init__(
        self,
        formula: str,
        *,
        errors: str = "random_effect",
        lower: float | None = 0.0,
        upper: float | None = None,
    ) -> None:
        self.formula, self.errors = formula, checked_structure(errors)
        low, high = -math.inf if lower is None else lower, math.inf if upper is None else upper
        if not (isinstance(low, numbers.Real) and isinstance(high, numbers.Real) and low < high):
            raise ModelError(
                f"lower must be a number below upper, or None, but they are {lower!r} and "
                f"{upper!r}. For censoring from above alone, pass lower=None."
            )
        self.lower, self.upper = float(low), float(high)

    def specify(self, data: Any, start: Mapping[str, Any] | None = None) -> Specification:
        require(data, PanelData, "PanelTobit")
        return _PanelSpecification(self.formula, self.errors, (self.lower, self.upper), data)


class PanelLikelihood(LatentLikelihood):
    """A unit is ``{"x": (slot, column), "time", "period", "lower", "upper"}``."""

    names: tuple[str, ...] = eqx.field(static=True, metadata=LABELS)
    errors: PanelErrors = eqx.field(static=True)
    censoring: tuple[float, float] | None = eqx.field(static=True)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (*map(Parameter, self.names), *self.errors.parameters)

    @property
    def n_means(self) -> int:
        return len(self.names)

    def rounded(self) -> Rounded:
        old, new = self.n_means, rounded_count(self.n_means)
        places = np.r_[:old, new : new + len(self.errors.parameters)]
        columns = np.append(np.arange(old), np.full(new - old, -1))
        return Rounded(dataclasses.replace(self, names=("",) * new), columns, places)

    def report(self, stored: Array) -> Array:
        n = len(self.names)
        return stored.at[n:].set(self.errors.report(stored[n:]))

    def store(self, reported: Array) -> Array:
        n = len(self.names)
        return reported.at[n:].set(self.errors.store(reported[n:]))

    def latent(self, params: PyTree, unit: PyTree) -> Latent:
        cov = self.errors.cov(params["scale"], unit)
        return Latent(
            unit["x"] @ params["mean"] + unit.get("offset", 0), cov, unit["lower"], unit["upper"]
        )

    def n_shocks(self, unit: PyTree) -> int:
        return len(unit["x"])

    def simulate(self, params: PyTree, unit: PyTree, uniforms: Array) -> Float[Array, " slot"]:
        value = self.latent(params, unit).draw(uniforms)
        return (value > 0).astype(int) if self.censoring is None else value.clip(*self.censoring)

    @property
    def methods(self) -> tuple[str, ...]:
        return *super().methods, "mass"

    def adapted(self) -> AdaptedLikelihood | None:
        only_effect = self.errors.has_effect and not self.errors.serial
        return AdaptedMixture(self) if only_effect else super().adapted()

    def as_mixture(self) -> RandomEffect:
        return RandomEffect(has_sigma=self.errors.has_sigma)

    def predict(self, params: PyTree, unit: PyTree, uniforms: Array) -> Float[Array, " slot"]:
        mean, cov, _, _ = self.latent(params, unit)
        sd = jnp.sqrt(jnp.diagonal(cov))
        if self.censoring is None:
            return normal.cdf(mean / sd)
        lower, upper = self.censoring
        floored = mean if lower == -math.inf else lower + positive_part(mean - lower, sd)
        return floored if upper == math.inf else floored - positive_part(mean - upper, sd)


class _PanelSpecification(Specification):
    log_likelihood: PanelLikelihood

    def __init__(
        self, formula: str, structure: str, censoring: tuple[float, float] | None, data: PanelData
    ) -> None:
        self.design, self.censoring = PanelDesign(formula, data), censoring
        self._padding = self.padding(data)
        self._periods, self._time_step = data.periods, data.time_step
        self.title = f"Panel {'Tobit' if censoring else 'probit'}, {structure} errors"
        errors = PanelErrors.of(structure, data, has_sigma=censoring is not None)
        alone = errors.is_independent
        size = 1 if alone else data.max_periods
        layout = Layout(size, separate=alone, is_exact=alone, may_be_seen=censoring is not None)
        self.log_likelihood = PanelLikelihood(layout, self.design.names, errors, censoring)
        require_distinct([parameter.name for parameter in self.log_likelihood.parameters])

    def _limits(self, data: PanelData) -> tuple[np.ndarray, np.ndarray]:
        y, name = self.design.outcome(data), self.design.outcome_name
        if self.censoring is None:
            fault = f"A probit's outcome {name!r} must be 0 or 1, but is not"
            refuse(data, (y != 0) & (y != 1), fault, "Recode it, or use PanelTobit.", y)
            return np.where(y == 1, 0, -np.inf), np.where(y == 1, np.inf, 0)
        low, high = self.censoring
        fault = f"The outcome {name!r} is not between lower={low:.10g} and upper={high:.10g}"
        cure = "Change the limits, or clip the column to them if those values are censored."
        is_low, is_high = (at_limit(y, data.observed, limit) for limit in self.censoring)
        y = np.where(is_low, low, np.where(is_high, high, y))
        refuse(data, (y < low) | (y > high), fault, cure, y)
        return np.where(is_low, -np.inf, y), np.where(is_high, np.inf, y)

    def doubts(self, data: PanelData) -> list[str]:
        y = self.design.outcome(data)
        limits = zip(self.censoring or (), ("lower", "upper"), strict=False)
        return [text for limit in limits if (text := heap_inside(y, data.observed, *limit))]

    def _times(self, data: PanelData) -> Float[np.ndarray, "unit slot"]:
        time = np.where(data.observed, data.time - data.time[:, :1], 0)
        if self.log_likelihood.errors.serial is None:
            return time
        return in_fitted_steps(time, data.time_step, self._time_step)

    def _require_periods(self, data: PanelData, what: str) -> None:
        known = self.log_likelihood.errors.periods
        if known and not data.periods.isin(self._periods).all():
            raise DataError(f"Only the periods {', '.join(known)} have {what}. Keep to those.")

    def arrays(self, data: PanelData, *, outcomes: bool = True) -> PyTree:
        x, period = self.design.matrix(data), self._periods.get_indexer(data.periods)[data.period]
        if self.log_likelihood.errors.has_sigma:
            self._require_periods(data, "a sigma")
        lower, upper = self._limits(data) if outcomes else (-np.inf, np.inf)
        return {
            "x": x,
            "time": self._times(data),
            "period": np.maximum(period, 0).astype(np.int32),
            "lower": np.where(data.observed, lower, -np.inf),
            "upper": np.where(data.observed, upper, np.inf),
        }

    def start(self, data: PanelData, arrays: PyTree) -> PyTree:
        errors, real = self.log_likelihood.errors, data.observed
        x, y = arrays["x"][real], self.design.outcome(data)[real]
        processes, centre = self.processes, self.processes.mean(y)
        if np.ptp(processes.gather([y.min(), y.max()])) == 0:
            raise DataError(
                f"The outcome {self.design.outcome_name!r} is {y[0]:g} in every row, so there is "
                "nothing to explain. Check the column and any filter."
            )
        # Least squares is flattened by about the slope of the outcome in the latent value.
        if self.censoring is None:
            standard = statistics.NormalDist()
            z = standard.inv_cdf(centre)
            mean, sigma = least_squares(x, z + (y - centre) / standard.pdf(z), processes)[0], 1.0
            mean *= math.sqrt(1 + errors.has_effect)
        else:
            seen = max(processes.mean(arrays["lower"][real] == arrays["upper"][real]), 0.1)
            mean, sigma = least_squares(x, centre + (y - centre) / seen, processes)
            sigma /= math.sqrt(1 + errors.has_effect)
        return {"mean": mean, "scale": errors.start(sigma)}

    def check(self, start: PyTree, arrays: PyTree, free: np.ndarray) -> None:
        cure = (
            "A random effect or an AR(1) needs units with two rows, both together need two "
            "different gaps in time, and a correlation needs units seen in both periods. Choose "
            "simpler errors."
        )
        seen, sample = (
            self.censoring is not None,
            Runner(arrays, None, self._padding, tuning=Tuning.BRIEF),
        )
        require_identified(self.log_likelihood, start, sample, free, has_units=seen, cure=cure)

    def null_likelihoods(self, params: PyTree, data: PanelData) -> NullLikelihoods:
        lower, upper = (side[data.observed] for side in self._limits(data))
        return null_for_censored(lower, upper, data.weights[np.nonzero(data.observed)[0]])

    def comparisons(self, arrays: PyTree) -> Comparisons:
        return Comparisons.of_limits(arrays["x"], arrays["lower"], arrays["upper"])

    def unbounded(self, problem: Problem, may_rise: np.ndarray) -> str | None:
        names = [parameter.name for parameter in self.function.parameters]
        if self.censoring or "sd(unit)" not in names or not may_rise[names.index("sd(unit)")]:
            return None
        counted = np.asarray(problem.weights) > 0
        ones, zeros = (
            np.isfinite(np.asarray(problem.data[key])[counted]).sum(axis=1)
            for key in ("lower", "upper")
        )
        if (ones * zeros).any() or (ones + zeros).max() < 2:
            return None
        return (
            f"No finite maximum: {self.design.outcome_name!r} never changes within a unit, so "
            "sd(unit) runs off without limit. Keep one row for each unit, with "
            "errors='independent'."
        )

    @property
    def variables(self) -> dict[str, bool]:
        return self.design.variables

    def padding(self, data: PanelData) -> Padding:
        return padding_of(data.observed.sum(axis=1))

    def function_for(self, data: PanelData) -> PanelLikelihood:
        function = self.log_likelihood
        if function.layout.separate:
            return function
        self._require_periods(data, "correlations")
        if function.errors.serial:
            function.errors.serial.require_gaps(self._times(data), data.observed)
        return dataclasses.replace(function, layout=Layout(data.max_periods))

    def count(self, data: PanelData) -> int:
        return data.n_rows

    def with_outcomes(self, data: PanelData, drawn: np.ndarray) -> PanelData:
        return self.design.with_outcome(data, drawn)

    def label_predictions(self, values: np.ndarray, data: PanelData) -> pd.Series:
        return pd.Series(data.unpad(values), index=data.row_index, name=self.design.outcome_name)
