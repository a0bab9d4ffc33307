"""The probability that each unit belongs to each latent class."""

from typing import Any

import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array, Float, PyTree

from jaxsim.data import ChoiceData, by_chooser
from jaxsim.errors import DataError, ModelError
from jaxsim.fitting.request._record import Fit
from jaxsim.models import LogitMixture
from jaxsim.runtime import Task


def _prior(function: LogitMixture, params: PyTree, unit: PyTree) -> Float[Array, " class"]:
    return function.class_shares(params, unit)


def _posterior(function: LogitMixture, params: PyTree, unit: PyTree) -> Float[Array, " class"]:
    return jnp.exp(function.posterior(params, unit, jnp.zeros((1, 0))).log_weights)


def membership(fit: Fit, data: Any, posterior: bool) -> pd.DataFrame:
    function, data = fit.spec.function, fit.data if data is None else data
    if not function.latent_classes:
        raise ModelError(
            f"Only a LatentClassLogit has classes, and this is a {type(fit.model).__name__}."
        )
    data = by_chooser(data) if posterior and isinstance(data, ChoiceData) else data
    if posterior and isinstance(data, ChoiceData) and data.choice is None:
        raise DataError(
            "Posterior membership needs choices, and these data have none. Pass posterior=False, "
            "or build the data with choice=."
        )
    arrays = fit.spec.arrays(data, outcomes=posterior)
    task = Task(_posterior if posterior else _prior, function, fit.outcome.point.params)
    shares = fit.spec.each_unit(task, data, arrays)
    return pd.DataFrame(shares, data.units, list(function.latent_classes))
