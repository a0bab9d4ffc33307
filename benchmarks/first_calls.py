"""First fits and first calls beside the released commit's."""

import statistics
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ._harness import (
    Report,
    Row,
    earlier_source,
    import_jaxsim,
    measure,
    ratio_row,
    recorded_compilations,
    timed,
)
from ._studies import HOW_TO_GET_ELECTRICITY, STUDIES, fit_jaxsim, outside_file

RELEASED = "77fdab7"
N_ALTERNATIONS = 3
Call = Callable[[], Any]


def _travel_probit(_: str) -> Call:
    from jaxsim import ChoiceData, MultinomialProbit, datasets, fit

    frame = datasets.travel_modes()
    data = ChoiceData.from_long(frame, case="person", alternative="mode", choice="chosen")
    model = MultinomialProbit("gcost + wait | income", constants=True, base="air", scale="train")
    return lambda: fit(model, data)


def _union_probit(_: str) -> Call:
    from jaxsim import PanelData, PanelProbit, datasets, fit

    data = PanelData(datasets.unions(), unit="person", time="year")
    return lambda: fit(PanelProbit("union ~ educ + married + black"), data)


def _elasticities(path: str) -> Call:
    result = fit_jaxsim(STUDIES["Electricity"], pd.read_csv(path))["fit"]
    return lambda: result.elasticities("pf")


def _willingness_to_pay(path: str) -> Call:
    result = fit_jaxsim(STUDIES["Electricity"], pd.read_csv(path))["fit"]
    return lambda: result.willingness_to_pay("pf")


def _vehicles(_: str) -> Call:
    from jaxsim import datasets

    frame = datasets.vehicles()
    return lambda: fit_jaxsim(STUDIES["Vehicles"], frame)["fit"]


def _gibbs_gradient(_: str) -> Call:
    import jax

    from jaxsim import simulators

    jax.config.update("jax_enable_x64", True)
    rng, lower, upper = np.random.default_rng(0), np.zeros(5), np.array([1, np.inf, 2, np.inf, 3])
    arguments = lower, upper, np.linalg.cholesky(np.eye(5) + 1), rng.random((256, 10, 5))
    gradient = jax.jit(jax.grad(lambda *args: simulators.gibbs(*args).mean(), (0, 1, 2)))
    return lambda: gradient.lower(*arguments).compile()


CALLS = {
    "travel-mode probit": _travel_probit,
    "union panel probit": _union_probit,
    "the vehicles of make demo": _vehicles,
    "gradient of gibbs, compiled": _gibbs_gradient,
    "elasticities": _elasticities,
    "willingness_to_pay": _willingness_to_pay,
}
_ON_ELECTRICITY = "elasticities", "willingness_to_pay"


def time_call(name: str, path: str, source: str) -> dict[str, Any]:
    import formulaic  # noqa: F401 (imports stay outside the timer)

    import_jaxsim(source)
    call = CALLS[name](path)
    with warnings.catch_warnings(action="ignore"), recorded_compilations() as programs:
        values = timed(lambda: {"converged": bool(getattr(call(), "converged", True))})
    return {**values, "n_programs": len(programs)}


def _against_released(report: Report, path: str) -> None:
    rows = []
    with earlier_source(report, RELEASED) as folder:
        for name in (n for n in CALLS if folder and (path or n not in _ON_ELECTRICITY)):
            sources = ["", folder] * N_ALTERNATIONS
            runs = [measure(time_call, name=name, path=path, source=one) for one in sources]
            report.require(all(run["converged"] for run in runs), f"{name} did not converge.")
            new, old = (statistics.median(run["seconds"] for run in runs[k::2]) for k in (0, 1))
            row = ratio_row(name, new, old, "s", at_least=2)
            counts = f"{runs[0]['n_programs']} and {runs[1]['n_programs']}"
            rows.append(Row([*row.cells, counts], row.target, row.met))
    report.table(["First call", "now", RELEASED, "ratio", "programs"], rows)
    report.note(f"Each time is the median of {N_ALTERNATIONS} new processes, which alternate.")


def run(report: Report) -> None:
    if not (path := outside_file("data", "electricity.csv")):
        report.note(f"Electricity is skipped. To include it, {HOW_TO_GET_ELECTRICITY}")
    _against_released(report, str(path or ""))
