"""A system after it has met its data."""

import copy
import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, PyTree

from jaxsim.data import PanelData, among, refuse
from jaxsim.errors import ModelError
from jaxsim.models.base._functions import Parameter
from jaxsim.models.base._grouped import GroupedSpecification
from jaxsim.models.base._model import padding_of, require_distinct
from jaxsim.models.base._null import NullLikelihoods
from jaxsim.models.base._separation import Comparisons
from jaxsim.models.panel._panel_errors import correlation
from jaxsim.models.panel._system_likelihood import SystemLikelihood
from jaxsim.models.panel._system_rows import SeenEquation, completed, in_causal_order
from jaxsim.models.rectangle._canonical import Layout
from jaxsim.models.rectangle._identification import independent_columns
from jaxsim.runtime import Padding


class SystemSpecification(GroupedSpecification):
    title = "System of equations"
    log_likelihood: SystemLikelihood

    def __init__(self, equations: Sequence[SeenEquation], data: PanelData) -> None:
        super().__init__(None, None, "row")
        self.equations, self._fitted = equations, data
        require_distinct([one.name for one in equations])
        self._causal_order = in_causal_order(equations)
        seen = np.stack([one.seen(data).observed[data.weights > 0].ravel() for one in equations])
        self._together = seen @ seen.T
        pairs = tuple(p for p in itertools.combinations(range(len(seen)), 2) if self._together[p])
        means = [
            [
                *(Parameter(f"{one.name}:{term}") for term in one.design.names),
                *one.cuts(f"{one.name}:"),
            ]
            for one in equations
        ]
        parameters = (
            *itertools.chain(*means),
            *(Parameter(f"sigma[{one.name}]", 0.0) for one in equations if one.outcome.has_sigma),
            *(correlation(f"corr({equations[j].name}, {equations[k].name})") for j, k in pairs),
        )
        outcomes = tuple(one.outcome for one in equations)
        is_exact = all(outcomes[j].is_continuous or outcomes[k].is_continuous for j, k in pairs)
        sides = any(one.n_cuts > 1 for one in outcomes), any(one.has_sigma for one in outcomes)
        layout, ends = (
            Layout(len(seen), True, is_exact, *sides),
            itertools.accumulate(map(len, means)),
        )
        none = (None,) * len(seen)
        self.log_likelihood = SystemLikelihood(
            layout, parameters, outcomes, tuple(ends), pairs, none
        )

    def _own(self, x: np.ndarray, k: int) -> np.ndarray:
        """An equation's regressors among all the columns, or its coefficients among the means."""
        first = (0, *self.log_likelihood.ends)[k]
        return x[..., first : first + len(self.equations[k].design.names)]

    def arrays(self, data: Any, *, outcomes: bool = True) -> PyTree:
        data, equations = self.table(data), self.equations
        rows = [
            one.seen(data) if outcomes else among(data, one.is_known(data)) for one in equations
        ]
        x = np.zeros((*data.observed.shape, self.log_likelihood.n_means))
        for k, (one, own) in enumerate(zip(equations, rows, strict=True)):
            if own.observed.any():
                self._own(x, k)[:] = one.design.matrix(own)
        if not outcomes:
            return {"x": x}
        for j, k in np.argwhere(np.triu(~self._together)):
            fault = f"{equations[j].name!r} and {equations[k].name!r} are both seen"
            refuse(data, rows[j].observed & rows[k].observed, fault, "They never were in the fit.")
        limits = np.stack([one.limits(own) for one, own in zip(equations, rows, strict=True)], 3)
        return {"x": x, "lower": limits[0], "upper": limits[1]}

    def start(self, data: Any, arrays: PyTree) -> PyTree:
        data, means, sigmas = self.table(data), [], []
        for k, one in enumerate(self.equations):
            mean, cuts, sigma = one.start(one.seen(data), self._own(arrays["x"], k), self.processes)
            means, sigmas = [*means, *mean, *cuts], sigmas + [sigma] * one.outcome.has_sigma
        return {
            "mean": np.array(means),
            "scale": np.pad(sigmas, (0, len(self.log_likelihood.pairs))),
        }

    def _scores(self, start: PyTree, arrays: PyTree) -> Float[np.ndarray, "row param"]:
        """Each row's, up to a factor for each parameter, where the errors are independent."""
        from scipy.special import ndtr

        function, means, sigmas, residuals = self.log_likelihood, [], [], []
        x, lower, upper = (
            arrays[key].reshape(-1, arrays[key].shape[2]) for key in ("x", "lower", "upper")
        )
        index, sd = (
            function.means(start["mean"], x),
            np.sqrt(np.diagonal(function.cov(start["scale"]))),
        )
        for k, one in enumerate(self.equations):
            limits, cuts = np.stack([lower[:, k], upper[:, k]]), function.cuts(start["mean"], k)
            shift = (limits[..., None] == np.arange(len(cuts))) @ (cuts - np.arange(len(cuts)))
            z, is_seen = ((limits + shift - index[:, k]) / sd[k]).clip(-30, 30), np.equal(*limits)
            mass = np.maximum(
                np.where(z[0] > 0, ndtr(-z[0]) - ndtr(-z[1]), ndtr(z[1]) - ndtr(z[0])), 1e-200
            )
            rates = np.where(
                is_seen, z * [[1], [0]], np.exp(-(z**2) / 2) / math.sqrt(math.tau) / mass
            )
            above, below = one.margins(self._own(x, k), *limits)
            means.append(rates[0, :, None] * above - rates[1, :, None] * below)
            residuals.append(rates[0] - rates[1])
            sigmas += [z[0] * rates[0] - z[1] * rates[1] - is_seen] * one.outcome.has_sigma
        return np.column_stack(
            [*means, *sigmas, *(residuals[j] * residuals[k] for j, k in function.pairs)]
        )

    def check(self, start: PyTree, arrays: PyTree, free: Bool[np.ndarray, " param"]) -> None:
        first = len(free) - len(self.log_likelihood.pairs)
        if self.processes.is_shared or not free[first:].any():
            return
        places = np.flatnonzero(free)
        kept = places[independent_columns(self._scores(start, arrays)[:, places])]
        if lost := [
            self.function.parameters[k].name for k in places if k >= first and k not in kept
        ]:
            raise ModelError(
                f"These data cannot determine {', '.join(lost)}. An outcome that is a regressor of "
                "another, or that selects it, needs a regressor of its own that the other leaves "
                f"out (an instrument). Add one, or assume there is none: fixed={{{lost[0]!r}: 0}}."
            )

    def comparisons(self, arrays: PyTree) -> Comparisons:
        margins, exact, ends = [], [], self.log_likelihood.ends
        for k, one in enumerate(self.equations):
            own = one.comparisons(
                self._own(arrays["x"], k), arrays["lower"][..., k], arrays["upper"][..., k]
            )
            spare = (0, 0), ((0, *ends)[k], ends[-1] - ends[k])
            margins.append(np.pad(own.margins, spare))
            exact.append(margins[-1][:0] if own.exact is None else np.pad(own.exact, spare))
        return Comparisons(np.vstack(margins), np.vstack(exact))

    def doubts(self, data: Any) -> list[str]:
        data = self.table(data)
        return [text for one in self.equations for text in one.doubts(one.seen(data))]

    def null_likelihoods(self, params: PyTree, data: Any) -> NullLikelihoods:
        data = self.table(data)
        return NullLikelihoods(sum(one.null(one.seen(data)).constants for one in self.equations))

    @property
    def variables(self) -> dict[str, bool]:
        return {name: kind for one in self.equations for name, kind in one.design.variables.items()}

    def padding(self, data: Any) -> Padding | None:
        return padding_of(data.observed.sum(axis=1)) if isinstance(data, PanelData) else None

    def in_parts(self, table: PanelData) -> Iterator[PanelData]:
        for one in self.equations:
            fault = f"A mean over rows needs the regressors of {one.name!r}, but some are missing"
            refuse(table, ~one.is_known(table), fault, "Pass the complete rows as data=.")
        yield table

    def given_selection(self) -> "SystemSpecification":
        if all(one.condition is None for one in self.equations):
            super().given_selection()
        other, each = (
            copy.copy(self),
            (one.selection(self.equations, self._fitted) for one in self.equations),
        )
        other.log_likelihood = dataclasses.replace(self.log_likelihood, selections=tuple(each))
        return other

    def label_predictions(self, values: np.ndarray, data: Any) -> pd.DataFrame:
        data, is_known, labels = self.table(data), [], []
        for one in self.equations:
            labels += (own := [f"{one.name}[{level}]" for level in one.levels] or [one.name])
            is_known += [data.unpad(one.is_known(data))] * len(own)
        table = pd.DataFrame(data.unpad(values), data.row_index, pd.Index(labels))
        return table if np.all(is_known) else table.where(np.column_stack(is_known))

    def simulate(self, params: PyTree, data: Any, rng: np.random.Generator) -> Any:
        """One equation after another, since a drawn outcome may be a regressor of the next."""
        function, table, mean = self.log_likelihood, self.table(data), np.asarray(params["mean"])
        for one, other in itertools.permutations(self.equations, 2):
            read = one.design._same_row_columns | (
                set()
                if getattr(one.condition, "outcome_name", "") == other.name
                else one.conditions_read
            )
            for column in (read & other.design._outcome_columns) - {other.name}:
                raise ModelError(
                    f"A simulated {other.name} gives no {column!r}, which {one.name!r} depends on. "
                    "Make that outcome a column of the frame, and use it in both equations."
                )
        cov = completed(function.cov(np.asarray(params["scale"])), self._together)
        errors = rng.multivariate_normal(
            np.zeros(len(cov)), cov, table.observed.shape, method="eigh"
        )
        for k in self._causal_order:
            rows = (one := self.equations[k]).seen(table)
            latent = one.design.matrix(rows) @ self._own(mean, k) + errors[..., k]
            values = one.outcome.observed(latent, function.cuts(mean, k))
            values = values if one.condition is None else np.where(rows.observed, values, np.nan)
            table = one.design.with_outcome(table, np.asarray(values))
        return self.like(data, table)
