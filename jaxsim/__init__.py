"""Simulation-based estimation on JAX.

Names load on first use, so that a program which needs only arrays never imports pandas.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxsim.errors import DataError, FitWarning, ModelError, SimulationWarning

if TYPE_CHECKING:
    from jaxsim import datasets, draws, errors, estimators, normal, simulators, solvers
    from jaxsim.data import ChoiceData, PanelData
    from jaxsim.fitting import MASS, MSL, MSM, MSS, AutoDraws, Result, fit
    from jaxsim.models import (
        Disequilibrium,
        LatentNormal,
        Likelihood,
        Logit,
        MixedLogit,
        MultinomialProbit,
        PanelProbit,
        PanelTobit,
        Problem,
        RankOrderedProbit,
    )

__version__ = "0.1.0"

__all__ = [
    "MASS",
    "MSL",
    "MSM",
    "MSS",
    "AutoDraws",
    "ChoiceData",
    "DataError",
    "Disequilibrium",
    "FitWarning",
    "LatentNormal",
    "Likelihood",
    "Logit",
    "MixedLogit",
    "ModelError",
    "MultinomialProbit",
    "PanelData",
    "PanelProbit",
    "PanelTobit",
    "Problem",
    "RankOrderedProbit",
    "Result",
    "SimulationWarning",
    "datasets",
    "draws",
    "errors",
    "estimators",
    "fit",
    "normal",
    "simulators",
    "solvers",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'jaxsim' has no attribute {name!r}")
    if name.islower() and name != "fit":
        return importlib.import_module(f"jaxsim.{name}")
    layers = (importlib.import_module(f"jaxsim.{layer}") for layer in ("data", "models", "fitting"))
    return next(getattr(layer, name) for layer in layers if name in layer.__all__)


def __dir__() -> list[str]:
    return sorted(__all__)
