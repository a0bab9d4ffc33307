"""Latent classes: their shares, and the probability that each unit belongs to each."""

import copy
from typing import Any, cast

import jax
import pandas as pd
from jaxtyping import Array, Float, PyTree

from jaxsim.data import ChoiceData, by_chooser
from jaxsim.errors import DataError, ModelError
from jaxsim.fitting.inference._derived import Derived, KrinskyRobb, propagated
from jaxsim.fitting.inference._estimates import Estimates
from jaxsim.fitting.inference._prediction import each_unit
from jaxsim.fitting.request._record import Fit
from jaxsim.models import ClassLikelihood

_DRAWS = 1024


def classes_of(fit: Fit) -> ClassLikelihood:
    if not fit.spec.function.latent_classes:
        raise ModelError(
            f"Only a LatentClassLogit has classes, and this is a {type(fit.model).__name__}."
        )
    return cast(ClassLikelihood, fit.spec.function)


def in_class(estimates: Estimates, number: int) -> Estimates:
    """The same estimates, for a population in which everybody belongs to this class."""
    fit = estimates.fit
    spec = copy.copy(fit.spec)
    spec.log_likelihood = classes_of(fit).in_class(number)
    return estimates.under(spec)


def _prior(function: ClassLikelihood, params: PyTree, unit: PyTree, _: Array) -> Array:
    return function.class_shares(params, unit)


def membership(estimates: Estimates, data: Any, posterior: bool) -> pd.DataFrame:
    fit = estimates.fit
    function, data = classes_of(fit), fit.data if data is None else data
    data = by_chooser(data) if posterior and isinstance(data, ChoiceData) else data
    if posterior and isinstance(data, ChoiceData) and data.choice is None:
        raise DataError(
            "Posterior membership needs choices, and these data have none. Pass posterior=False, "
            "or build the data with choice=."
        )
    arrays = fit.spec.arrays(data, outcomes=posterior)
    kernel = ClassLikelihood.class_posterior if posterior else _prior
    shares = each_unit(kernel, estimates, function, data, arrays, _DRAWS)
    return pd.DataFrame(shares, data.units, list(function.latent_classes))


def _mean_shares(
    params: PyTree, function: ClassLikelihood, z: Float[Array, "unit covariate"], weights: Array
) -> Float[Array, " class"]:
    return weights @ jax.vmap(function.class_shares, (None, 0))(params, {"z": z}) / weights.sum()


def class_shares(estimates: Estimates, data: Any, errors: str | KrinskyRobb) -> Derived:
    fit = estimates.fit
    function, data = classes_of(fit), fit.data if data is None else data
    sample = function, fit.spec.arrays(data, outcomes=False)["z"], data.weights
    index = pd.Index(function.latent_classes)
    return propagated(estimates, lambda probe: probe.exact(_mean_shares, *sample), index, errors)
