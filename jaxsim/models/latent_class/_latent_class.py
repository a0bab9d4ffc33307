"""The latent class logit."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, PyTree

from jaxsim.data import Characteristics, ChoiceData, ChoiceDesign, by_chooser, three_parts
from jaxsim.errors import ModelError, require_count, require_few_parameters
from jaxsim.models.base._choice import ChoiceSpecification, require_choices
from jaxsim.models.base._model import ModelWithStart, Specification, require
from jaxsim.models.base._problem import Problem
from jaxsim.models.base._user_parameters import Labels, checked_labels
from jaxsim.models.latent_class._class_em import (
    ClassSample,
    UtilitySample,
    Vector,
    membership_index,
    softmax,
)
from jaxsim.models.latent_class._class_likelihood import ClassLikelihood, UtilityClasses
from jaxsim.models.latent_class._class_order import in_order
from jaxsim.models.latent_class._class_search import ClassSearch
from jaxsim.models.logit._utility import Function, OnUtility, UtilityDesign, refuse_formula_options
from jaxsim.models.mixture._named import NamedCoefficients, without

_IN_A_CLASS = re.compile(r"\[class \d+\]$")


class LatentClassLogit(ModelWithStart):
    """A logit in which each unit belongs to one of a few classes, with coefficients of its own.

    Classes are numbered by falling share. The parameters are named like ``price[class 1]`` and
    ``membership(income)[class 2]``.

    Parameters
    ----------
    formula
        Up to three parts, ``"cost | income | time"``: one coefficient, one for each alternative
        but the base, and one for every alternative. Or a utility function, as in
        :class:`MixedLogit`. Every coefficient differs by class.
    n_classes
        The number of classes.
    membership
        Terms that describe the unit, such as ``"income + C(region)"``. With an intercept, they
        give the log odds of each class against the first.
    constants
        Whether each alternative but the base gets a constant, ``const[bus][class 1]``.
    base
        The base alternative. The default is the first.
    labels
        Names for the entries of a utility function's arrays, as in :class:`Likelihood`.
    """

    labels: Labels | None = None

    def __init__(
        self,
        formula: str | Function,
        *,
        n_classes: int,
        membership: str | None = None,
        constants: bool = False,
        base: Hashable | None = None,
        labels: Labels | None = None,
    ) -> None:
        refuse_formula_options(formula, labels, constants=constants or None, base=base)
        self.labels = None if labels is None else checked_labels(labels)
        require_count("n_classes", n_classes)
        if not isinstance(membership, str | None):
            raise ModelError(
                f"membership must be a formula such as 'income + age', not {membership!r}."
            )
        self.formula, self.n_classes, self.membership = formula, int(n_classes), membership
        self.constants = bool(constants)
        self.base = base.item() if isinstance(base, np.generic) else base

    def specify(self, data: Any, start: Mapping[str, Any] | None = None) -> Specification:
        require(data, ChoiceData, type(self).__name__)
        if callable(self.formula):
            return _UtilitySpecification(self, data, start)
        design = ChoiceDesign(self.formula, data, constants=self.constants, base=self.base)
        return _ClassSpecification(self, data, design)


class _ClassSpecification(ChoiceSpecification):
    title = "Latent class logit"

    def __init__(self, model: LatentClassLogit, data: ChoiceData, design: Any) -> None:
        self.design = design
        if not self.design.names:
            raise ModelError("The classes have no coefficients. Put a term in the formula.")
        membership, *others = three_parts(model.membership or "")
        if ChoiceDesign(" | ".join(["", *others]), data).names:
            raise ModelError(
                f"membership is one sum of terms, but {model.membership!r} has several parts. "
                "Join the terms with +."
            )
        self.covariates = Characteristics(membership, data, option="membership")
        self.characteristics = [self.covariates]
        require_few_parameters(model.n_classes * len(self.design.names))
        self.classes = tuple(f"class {c + 1}" for c in range(model.n_classes))
        self.log_likelihood = ClassLikelihood(
            self.classes, self.design.names, ("Intercept", *self.covariates.names)
        )
        self._z, self._weights = self._of_units(data), data.weights

    @property
    def variables(self) -> dict[str, bool]:
        return self.covariates.variables | self.design.variables

    def _of_units(self, data: ChoiceData) -> Float[np.ndarray, "unit covariate"]:
        return np.column_stack([np.ones(data.n_units), self.covariates.matrix(data)])

    def _regressors(self, data: ChoiceData) -> dict[str, np.ndarray]:
        return {"x": data.pad(self.design.matrix(data)), "available": data.pad(data.available)}

    def _sample(self, arrays: PyTree, weights: np.ndarray) -> ClassSample:
        return ClassSample(arrays, weights, len(self.classes), self.processes)

    def arrays(self, data: ChoiceData, *, outcomes: bool = True) -> PyTree:
        require(data, ChoiceData, self.title)
        data = self.laid_out(by_chooser(data) if outcomes else data)
        arrays = self._regressors(data)
        if outcomes:
            arrays["choice"] = data.pad(require_choices(data).astype(np.int32))
        return arrays | {"z": self._of_units(data)}

    def start(self, data: ChoiceData, arrays: PyTree) -> PyTree:
        weights = self.weights(data)
        n_units = self.processes.total(np.count_nonzero(weights))
        if len(self.classes) > n_units:
            raise ModelError(
                f"Too many classes: {len(self.classes):,} cannot be filled by {n_units:,} units. "
                "Lower n_classes."
            )
        far = np.full(len(self.function.parameters), np.inf)
        sample = self._sample(arrays, weights)
        x = sample.em(sample.scattered(np.random.default_rng(0)), -far, far)
        mean, membership = sample.split(in_order(sample, x, -far, far))
        return {"mean": mean, "membership": membership}

    def class_search(self, problem: Problem, lower: Vector, upper: Vector) -> ClassSearch:
        arrays, weights = jax.tree.map(np.asarray, (problem.data, problem.weights))
        sample = self._sample(arrays, weights)
        start = np.append(problem.start["mean"], problem.start["membership"])
        return ClassSearch(self.log_likelihood, sample, start, lower, upper)

    def implied(self, params: pd.Series) -> pd.DataFrame:
        n_classes, names = len(self.classes), self.design.names
        coefficients, membership = np.split(params.to_numpy(), [n_classes * len(names)])
        coefficients = coefficients.reshape(n_classes, -1).T
        index = membership_index(membership.reshape(n_classes - 1, self._z.shape[1]), self._z)
        shares = np.average(softmax(index, 0)[0], axis=1, weights=self._weights)
        mean = coefficients @ shares
        deviation = np.sqrt((coefficients - mean[:, None]) ** 2 @ shares)
        rows = [[*shares, np.nan, np.nan], *np.column_stack([coefficients, mean, deviation])]
        return pd.DataFrame(rows, ["class share", *names], [*self.classes, "mean", "std dev"])

    def explain(self, names: Sequence[str], arrays: PyTree) -> str | None:
        stems = [name.rpartition("[")[0] for name in names]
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


class _UtilitySpecification(OnUtility, _ClassSpecification):
    """``start`` gives values for a single class, from which the classes are found, or for each."""

    def __init__(self, model: LatentClassLogit, data: ChoiceData, start: Any) -> None:
        if isinstance(start, Mapping | pd.Series):
            pooled = {_IN_A_CLASS.sub("", str(name)): value for name, value in start.items()}
            is_by_entry = all(np.ndim(value) == 0 for value in pooled.values())
            start = pd.Series(pooled, dtype=object) if is_by_entry and pooled else pooled
        named, self._pooled = NamedCoefficients.of(start, model.labels)
        super().__init__(model, data, UtilityDesign(model.formula, named, data))  # type: ignore
        plain = self.log_likelihood
        self.log_likelihood = UtilityClasses(
            plain.classes, plain.columns, plain.covariates, self.design.utility
        )

    def placed(self, start: Any) -> Any:
        return without(start, lambda name: not (_IN_A_CLASS.search(name) or "membership(" in name))

    def _regressors(self, data: ChoiceData) -> dict[str, np.ndarray]:
        return self.design.arrays(data)

    def _sample(self, arrays: PyTree, weights: np.ndarray) -> ClassSample:
        sample = arrays, weights, len(self.classes), self.processes
        return UtilitySample(self.design, self._pooled, *sample)

    def start(self, data: ChoiceData, arrays: PyTree) -> PyTree:
        if cause := self.design.why_not_finite(self._pooled, data):
            raise ModelError(cause)
        return super().start(data, arrays)

    def explain(self, names: Sequence[str], arrays: PyTree) -> str:
        cause = super().explain(names, arrays)
        return cause + " There may also be too many classes." * (len(self.classes) > 1)
