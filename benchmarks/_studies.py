"""The mixed logit studies, where their files are, and how each package fits them."""

import os
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Study:
    """A model with independent normal coefficients, and the columns that it reads."""

    regressors: list[str]
    random: list[str]
    case: str
    n_draws: int
    panel: bool
    # Error components, each with the regressor that is one minus its column. Adding e * (1 - x) to
    # utility is adding -e * x, since e itself cancels between alternatives. So xlogit, which has no
    # zero-mean components, gets exactly the same model from a random coefficient on x.
    components: dict[str, str] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        """jaxsim's names for the parameters, in xlogit's order."""
        return self.regressors + [f"sd({name})" for name in [*self.random, *self.components]]


_SUPPLIER = "pf cl loc wk tod seas".split()
_VEHICLE = """
    price range acceleration top_speed pollution size big_enough luggage_space operating_cost
    station_availability suv sports_car station_wagon truck van ev commute_lt5_ev college_ev cng
    methanol college_methanol
""".split()
HOW_TO_GET_ELECTRICITY = (
    "set JAXSIM_DATA_DIR to a folder that holds electricity.csv: Train's supplier survey in long "
    f"form, with the columns person, situation, alt, chosen, {', '.join(_SUPPLIER)}."
)
STUDIES = {
    "Electricity": Study(_SUPPLIER, _SUPPLIER, case="situation", n_draws=500, panel=True),
    "Vehicles": Study(
        _VEHICLE,
        ["size", "luggage_space"],
        case="person",
        n_draws=250,
        panel=False,
        components={"non_ev": "ev", "non_cng": "cng"},
    ),
}


def fit_xlogit(study: Study, frame: pd.DataFrame, **options: Any) -> dict[str, Any]:
    """xlogit's fit with the study's number of draws."""
    import xlogit

    model = xlogit.MixedLogit()
    model.fit(
        X=frame[study.regressors],
        y=frame["chosen"],
        varnames=study.regressors,
        alts=frame["alt"],
        ids=frame[study.case],
        panels=frame["person"] if study.panel else None,
        randvars=dict.fromkeys([*study.random, *study.components.values()], "n"),
        n_draws=study.n_draws,
        **options,
    )
    converged = bool(model.convergence and np.isfinite(model.stderr).all())
    return {"fit": model, "converged": converged, "llf": float(model.loglikelihood)}


def fit_jaxsim(study: Study, frame: pd.DataFrame, **options: Any) -> dict[str, Any]:
    """jaxsim's fit, with no options but those given."""
    import jaxsim

    data = jaxsim.ChoiceData.from_long(
        frame,
        case=study.case,
        alternative="alt",
        choice="chosen",
        person="person" if study.panel else None,
    )
    model = jaxsim.MixedLogit(
        " + ".join(study.regressors),
        random=dict.fromkeys(study.random, "normal"),
        error_components=list(study.components),
    )
    # The suites ask for few draws on purpose.
    with warnings.catch_warnings(action="ignore", category=jaxsim.SimulationWarning):
        result = jaxsim.fit(model, data, **options)
    converged = bool(result.converged and np.isfinite(result.bse).all())
    return {"fit": result, "converged": converged, "llf": float(result.llf)}


def summary(outcome: dict[str, Any]) -> dict[str, Any]:
    """The part of an outcome that can travel as JSON."""
    return {key: value for key, value in outcome.items() if key != "fit"}


def outside_file(kind: str, name: str) -> Path | None:
    """A file of the kind ``"data"`` or ``"reference"``, under or beside JAXSIM_DATA_DIR."""
    if not (named := os.environ.get("JAXSIM_DATA_DIR")):
        return None
    folder = Path(named).resolve()
    places = folder / kind / name, folder.parent / kind / name, folder / name
    return next((place for place in places if place.exists()), None)
