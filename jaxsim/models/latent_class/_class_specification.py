"""A latent class logit after it has met its data."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, PyTree

from jaxsim.data import Characteristics, ChoiceData, ChoiceDesign, by_chooser, three_parts
from jaxsim.errors import ModelError, require_few_parameters
from jaxsim.models.base._model import require_distinct
from jaxsim.models.base._problem import Problem
from jaxsim.models.base._separation import Comparisons
from jaxsim.models.latent_class._class_coefficients import PlainClasses, tied_columns
from jaxsim.models.latent_class._class_em import (
    ClassSample,
    UtilitySample,
    Vector,
    membership_index,
    softmax,
)
from jaxsim.models.latent_class._class_likelihood import ClassLikelihood
from jaxsim.models.latent_class._class_order import in_order
from jaxsim.models.latent_class._class_search import ClassSearch
from jaxsim.models.logit._logit import MixedLogit
from jaxsim.models.logit._specification import LogitSpecification, UtilitySpecification
from jaxsim.models.logit._wtp import wtp_names
from jaxsim.models.mixture._mixing import position
from jaxsim.models.mixture._mixing_options import coefficients
from jaxsim.models.mixture._mixing_summaries import implied_moments
from jaxsim.models.mixture._named import without

_IN_A_CLASS = re.compile(r"\[class \d+\]$")


class ClassSpecification(LogitSpecification):
    """What it inherits describes the logit of one class."""

    log_likelihood: ClassLikelihood

    def __init__(
        self,
        logit: MixedLogit,
        n_classes: int,
        membership: str | None,
        shared: Sequence[str],
        data: ChoiceData,
        design: Any,
    ) -> None:
        super().__init__(logit, data, design)
        if not self.design.names:
            raise ModelError("The classes have no coefficients. Put a term in the formula.")
        terms, *others = three_parts(membership or "")
        if ChoiceDesign(" | ".join(["", *others]), data).names:
            raise ModelError(
                f"membership is one sum of terms, but {membership!r} has several parts. "
                "Join the terms with +."
            )
        self.title = f"Latent class {self.title.lower()}"
        self.covariates = Characteristics(terms, data, option="membership")
        self.characteristics = [self.covariates]
        common = self._shared(shared, logit.wtp)
        if n_classes > 1 and len(common) == len(self.mixing.parameters):
            raise ModelError("shared names every coefficient, so the classes cannot differ.")
        require_few_parameters(n_classes * (len(self.mixing.parameters) - len(common)))
        self.classes = tuple(f"class {c + 1}" for c in range(n_classes))
        covariates = "Intercept", *self.covariates.names
        self.log_likelihood = ClassLikelihood(self.function, self.classes, covariates, common)  # type: ignore
        require_distinct([parameter.name for parameter in self.function.parameters])
        self._z, self._weights = self._of_units(data), data.weights

    def _shared(self, given: Sequence[str], price: str | None) -> tuple[int, ...]:
        parameters = self.mixing.parameters
        names = [parameter.name for parameter in parameters]
        if price is not None:
            wtp_names(self.design.names, price, {}, given)
        named = [names[position(name, names, "shared")] for name in coefficients(given, names)]
        return tuple(k for k, p in enumerate(parameters) if p.name in named or p.spreads in named)

    @property
    def variables(self) -> dict[str, bool]:
        return self.covariates.variables | super().variables

    @property
    def scales(self) -> dict[str, tuple[str, ...]]:
        scales, names = super().scales, (p.name for p in self.function.parameters)
        stems = {name: _IN_A_CLASS.sub("", name) for name in names}
        return {name: scales[stem] for name, stem in stems.items() if stem in scales}

    def _of_units(self, data: ChoiceData) -> Float[np.ndarray, "unit covariate"]:
        return np.column_stack([np.ones(data.n_units), self.covariates.matrix(data)])

    def arrays(self, data: ChoiceData, *, outcomes: bool = True) -> PyTree:
        arrays = super().arrays(data, outcomes=outcomes)
        return arrays | {"z": self._of_units(by_chooser(data) if outcomes else data)}

    def _sample(self, *arguments: Any) -> ClassSample:
        return ClassSample(*arguments)

    def _plain_classes(self, arrays: PyTree, weights: np.ndarray) -> PlainClasses:
        tied = tied_columns(self.log_likelihood, self.price)
        sample = self._sample(arrays, weights, len(self.classes), tied, self.processes)
        return PlainClasses(self.log_likelihood, sample, self.price)

    def start(self, data: ChoiceData, arrays: PyTree) -> PyTree:
        weights = self.weights(data)
        n_units = self.processes.total(np.count_nonzero(weights))
        if len(self.classes) > n_units:
            raise ModelError(
                f"Too many classes: {len(self.classes):,} cannot be filled by {n_units:,} units. "
                "Lower n_classes."
            )
        classes = self._plain_classes(arrays, weights)
        far = np.full(len(self.function.parameters), np.inf)
        x = classes.em(classes.sample.scattered(np.random.default_rng(0)), -far, far)
        return self.log_likelihood.shaped(in_order(classes, x, -far, far))

    def class_search(self, problem: Problem, lower: Vector, upper: Vector) -> ClassSearch:
        arrays, weights = jax.tree.map(np.asarray, (problem.data, problem.weights))
        start = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(problem.start)])
        return ClassSearch(self._plain_classes(arrays, weights), start, lower, upper)

    def comparisons(self, arrays: PyTree) -> Comparisons | None:
        """They name the first class's parameters, so those must be all the coefficients."""
        return None if self.log_likelihood.shared else super().comparisons(arrays)

    def misspecified(self, arrays: PyTree, free: np.ndarray) -> str | None:
        return super().misspecified(arrays, free[self.log_likelihood.places].min(axis=0))

    def unidentified(self, arrays: PyTree, free: np.ndarray) -> np.ndarray:
        return np.zeros_like(free)

    def class_shares(self, params: pd.Series) -> pd.DataFrame:
        function, weights = self.log_likelihood, self._weights / self._weights.sum()
        index = membership_index(function.shaped(params.to_numpy())["membership"], self._z)
        prior = softmax(index, 0)[0]
        changes = prior[:, None] * (np.eye(len(prior))[:, 1:, None] - prior[1:])
        slopes = np.zeros((len(prior), len(params)))
        slopes[:, function.membership] = ((changes * weights) @ self._z).reshape(len(prior), -1)
        return pd.DataFrame(np.column_stack([prior @ weights, slopes]), list(self.classes))

    def implied(self, params: pd.Series) -> pd.DataFrame:
        """Each coefficient's mean in each class, and its distribution over all of them."""
        names, n = [parameter.name for parameter in self.mixing.parameters], self.mixing.n_means
        each = params.to_numpy()[self.log_likelihood.places]
        means, deviations = each[:, :n].T.copy(), np.zeros((n, len(each)))
        for c, values in enumerate(each):
            if (table := implied_moments(self.mixing, pd.Series(values, names))) is not None:
                rows = [names.index(name) for name in table.index]
                means[rows, c], deviations[rows, c] = table["mean"], table["std dev"]
        shares = self.class_shares(params)[0].to_numpy()
        mean = means[:, 0] + (means - means[:, :1]) @ shares
        deviation = np.sqrt(((means - mean[:, None]) ** 2 + deviations**2) @ shares)
        rows = [[*shares, np.nan, np.nan], *np.column_stack([means, mean, deviation])]
        return pd.DataFrame(rows, ["class share", *names[:n]], [*self.classes, "mean", "std dev"])

    def explain(self, names: Sequence[str], arrays: PyTree) -> str | None:
        stems = [_IN_A_CLASS.sub("", name) for name in names]
        if level := super().explain(stems, arrays):
            return level
        for name, values in zip(self.covariates.names, np.asarray(arrays["z"]).T[1:], strict=True):
            if f"membership({name})" in stems and np.ptp(values) == 0:
                return f"{name} is the same for every unit. Drop it from membership."
        if len(self.classes) == 1:
            return None
        return (
            "The log-likelihood does not change along a combination of them. Either some terms "
            "are collinear, or there are too many classes for each unit's choices to tell apart. "
            "Drop a term, or lower n_classes."
        )


class ClassesOnUtility(ClassSpecification, UtilitySpecification):
    """``start`` gives values for a single class, from which the classes are found, or for each."""

    def __init__(self, *arguments: Any) -> None:
        *others, start = arguments
        if isinstance(start, Mapping | pd.Series):
            pooled = {_IN_A_CLASS.sub("", str(name)): value for name, value in start.items()}
            is_by_entry = all(np.ndim(value) == 0 for value in pooled.values())
            start = pd.Series(pooled, dtype=object) if is_by_entry and pooled else pooled
        super().__init__(*others, start)  # type: ignore

    def placed(self, start: Any) -> Any:
        by_class = without(start, lambda name: not _IN_A_CLASS.search(name) and "(" not in name)
        if by_class is None or not len(by_class):
            return by_class
        shared = [self.mixing.parameters[k].name for k in self.log_likelihood.shared]
        return without(start, lambda name: name not in by_class and name not in shared)

    def _sample(self, *arguments: Any) -> ClassSample:
        return UtilitySample(self.design, self._medians(self._mean), *arguments)

    def start(self, data: ChoiceData, arrays: PyTree) -> PyTree:
        if cause := self.design.why_not_finite(self._medians(self._mean), data):
            raise ModelError(cause)
        return super().start(data, arrays)

    def why_not_finite(self, params: PyTree, data: ChoiceData) -> str:
        each = self.log_likelihood.of_classes(params)["mean"]
        causes = (self.design.why_not_finite(self._medians(mean), data) for mean in each)
        return next(filter(None, causes), "")

    def explain(self, names: Sequence[str], arrays: PyTree) -> str:
        cause = UtilitySpecification.explain(self, names, arrays)
        return f"{cause}{' There may also be too many classes.' * (len(self.classes) > 1)}"
