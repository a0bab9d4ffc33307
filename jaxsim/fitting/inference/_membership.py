"""The probability that each unit belongs to each latent class."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from jaxsim.data import ChoiceData, by_chooser
from jaxsim.errors import DataError, ModelError
from jaxsim.fitting.request._record import Fit
from jaxsim.models import LogitMixture
from jaxsim.runtime import compiled


@compiled
def _log_probabilities(
    function: LogitMixture, params: PyTree, arrays: PyTree, posterior: bool
) -> Float[Array, "unit class"]:
    tastes, no_draws = function.posterior if posterior else function.tastes, jnp.zeros((1, 0))
    return jax.vmap(lambda unit: tastes(params, unit, no_draws).log_weights)(arrays)


def membership(fit: Fit, data: Any, posterior: bool) -> pd.DataFrame:
    function, data = fit.spec.function, fit.data if data is None else data
    if not function.latent_classes:
        raise ModelError(
            f"Only a LatentClassLogit has classes, and this is a {type(fit.model).__name__}."
        )
    data = by_chooser(data) if posterior and isinstance(data, ChoiceData) else data
    if posterior and getattr(data, "choice", ()) is None:
        raise DataError(
            "Posterior membership needs choices, and these data have none. Pass posterior=False, "
            "or build the data with choice=."
        )
    arrays = fit.spec.arrays(data, outcomes=posterior)
    with jax.enable_x64(True):
        logs = _log_probabilities(function, fit.outcome.point.params, arrays, bool(posterior))
    return pd.DataFrame(np.exp(np.asarray(logs)), data.units, list(function.latent_classes))
