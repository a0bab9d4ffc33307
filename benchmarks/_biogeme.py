"""The Swiss studies in Biogeme 3.3, which runs in a Python of its own."""

import contextlib
import tempfile
from importlib.metadata import version
from typing import Any

import pandas as pd

from ._harness import timed
from ._swiss import ITEMS, MISSING, TRAITS, read

N_DRAWS = 500


def _free(name: str, start: float = 0, lower: float | None = None) -> Any:
    from biogeme.expressions import Beta

    return Beta(name, start, lower, None, 0)


def _swissmetro(is_panel: bool, is_nested: bool) -> Any:
    from biogeme import expressions as e
    from biogeme import models
    from biogeme.nests import NestsForNestedLogit, OneNestForNestedLogit

    time, cost, modes = _free("time"), _free("cost"), {1: "TRAIN", 2: "SM", 3: "CAR"}
    if is_panel:
        time += _free("sd_time", 1) * e.Draws("z", "NORMAL_HALTON2")
    utility = {
        code: time * e.Variable(f"time_{mode}") + cost * e.Variable(f"cost_{mode}")
        for code, mode in modes.items()
    }
    utility |= {code: utility[code] + _free(f"const_{modes[code]}") for code in (1, 3)}
    offered = {code: e.Variable(f"{mode}_AV") for code, mode in modes.items()}
    arguments: list[Any] = [utility, offered]
    if is_nested:
        nest = OneNestForNestedLogit(_free("mu", 1, 1), [1, 3], "existing")
        arguments.append(NestsForNestedLogit(list(modes), (nest,)))
    if not is_panel:
        return (models.lognested if is_nested else models.loglogit)(
            *arguments, e.Variable("CHOICE")
        )
    each = (models.nested if is_nested else models.logit)(*arguments, e.Variable("CHOICE"))
    return e.log(e.MonteCarlo(e.PanelLikelihoodTrajectory(each)))


def _hybrid() -> Any:
    from biogeme import expressions as e
    from biogeme import models

    def term(column: str) -> Any:
        return _free(f"b_{column}") * e.Variable(column)

    attitude = e.MultipleSum([*map(term, TRAITS)]) + e.Draws("z", "NORMAL_HALTON2")
    cost, car = _free("cost"), _free("const_CAR") + _free("attitude_CAR") * attitude
    utility = {
        0: term("time_PT") + cost * e.Variable("cost_PT"),
        1: term("time_CAR") + cost * e.Variable("cost_CAR") + car,
        2: term("distance") + _free("const_SLOW"),
    }
    factors = [models.logit(utility, {0: 1, 1: e.Variable("has_car"), 2: 1}, e.Variable("Choice"))]
    for item in ITEMS:
        cuts = [_free(f"{item}_cut", -1.5)]
        for k in range(3):
            cuts.append(cuts[-1] + _free(f"{item}_step{k}", 1, 0))
        mean = _free(f"{item}_loading", 0.5 if item.startswith("Mobil") else -0.5) * attitude
        answers = e.Variable(item), [1, 2, 3, 4, 5], MISSING
        factors.append(e.OrderedProbit(mean, cuts, *answers, enforce_order=False))
    return e.log(e.MonteCarlo(e.MultipleProduct(factors)))


def _fit(name: str, frame: pd.DataFrame) -> dict[str, Any]:
    from biogeme.biogeme import BIOGEME
    from biogeme.database import Database
    from biogeme.results_processing import get_pandas_estimated_parameters

    database = Database("study", frame.astype(float))
    if is_panel := "panel" in name:
        database.panel("ID")
    formula = _hybrid() if name == "hybrid" else _swissmetro(is_panel, "nested" in name)
    no_files = dict.fromkeys(["generate_html", "generate_yaml", "save_iterations"], False)
    model = BIOGEME(database, formula, number_of_draws=N_DRAWS, seed=1, **no_files)
    model.model_name = name
    result = model.estimate()
    table = get_pandas_estimated_parameters(estimation_results=result)
    table = pd.concat(table.values()) if isinstance(table, dict) else table
    converged = bool(result.algorithm_has_converged and table["Robust std err."].notna().all())
    return {"converged": converged, "llf": float(result.final_log_likelihood)}


def time_biogeme(name: str, path: str) -> dict[str, Any]:
    import biogeme.biogeme  # noqa: F401

    frame = read(name, path)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return timed(_fit, name, frame) | {"version": version("biogeme")}
