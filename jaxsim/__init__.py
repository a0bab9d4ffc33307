"""Simulation-based estimation on JAX.

Names load on first use, so that a program which needs only arrays never imports pandas.
"""

import importlib
import importlib.util
import sys
from typing import TYPE_CHECKING, Any

from jaxsim._moved import OldPaths
from jaxsim.errors import DataError, FitWarning, ModelError, SimulationWarning

if TYPE_CHECKING:
    from jaxsim import (
        datasets,
        draws,
        errors,
        estimators,
        normal,
        plots,
        simulators,
        solvers,
        structural,
    )
    from jaxsim.data import ChoiceData, PanelData
    from jaxsim.fitting import (
        MASS,
        MSL,
        MSM,
        MSS,
        AutoDraws,
        Indirect,
        KrinskyRobb,
        Result,
        compare,
        fit,
        load,
        monte_carlo,
    )
    from jaxsim.models import (
        Disequilibrium,
        HybridChoice,
        LatentClassLogit,
        LatentNormal,
        Likelihood,
        Logit,
        MixedLogit,
        Mixture,
        Moments,
        MultinomialProbit,
        PanelLogit,
        PanelOrdered,
        PanelPoisson,
        PanelProbit,
        PanelTobit,
        Problem,
        RankOrderedProbit,
        Reweighted,
        Simulation,
        System,
        Targets,
    )

__version__ = "0.1.0"
sys.meta_path.append(OldPaths())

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
    "HybridChoice",
    "Indirect",
    "KrinskyRobb",
    "LatentClassLogit",
    "LatentNormal",
    "Likelihood",
    "Logit",
    "MixedLogit",
    "Mixture",
    "ModelError",
    "Moments",
    "MultinomialProbit",
    "PanelData",
    "PanelLogit",
    "PanelOrdered",
    "PanelPoisson",
    "PanelProbit",
    "PanelTobit",
    "Problem",
    "RankOrderedProbit",
    "Result",
    "Reweighted",
    "Simulation",
    "SimulationWarning",
    "System",
    "Targets",
    "compare",
    "datasets",
    "draws",
    "errors",
    "estimators",
    "fit",
    "load",
    "monte_carlo",
    "normal",
    "plots",
    "simulators",
    "solvers",
    "structural",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'jaxsim' has no attribute {name!r}")
    if importlib.util.find_spec(f"jaxsim.{name}"):
        return importlib.import_module(f"jaxsim.{name}")
    layers = (importlib.import_module(f"jaxsim.{layer}") for layer in ("data", "models", "fitting"))
    return next(getattr(layer, name) for layer in layers if name in layer.__all__)


def __dir__() -> list[str]:
    return sorted(__all__)
