"""A mixed logit on a million choices: memory, time and recovery. Run it with `make bench-large`."""

import time
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from ._harness import Report, Row, measure, ratio_row, recorded_compilations

N_CASES, N_ALTERNATIVES = 10, 4
MEANS = {"a": 1.0, "b": -1.0, "c": 0.5, "d": -0.5, "e": 0.8, "f": 0.0}
SPREADS = {"a": 0.8, "b": 0.6, "c": 0.5, "d": 0.7, "e": 0.4, "f": 1.0}
TRUTH = MEANS | {f"sd({name})": value for name, value in SPREADS.items()}
# A sound estimator puts some parameter this many standard errors out in under one fit in 1,000.
MOST_ERRORS = NormalDist().inv_cdf(1 - 0.001 / (2 * len(TRUTH)))
MOST_MEGABYTES = 2000


def sample(n_people: int) -> pd.DataFrame:
    """A long frame, made a column at a time and never copied, so that the peak is the fit's."""
    rng = np.random.default_rng(0)
    shape = n_people, N_CASES, N_ALTERNATIVES
    columns, utility = {}, rng.gumbel(size=shape)
    for name, mean in MEANS.items():
        columns[name] = rng.normal(size=shape)
        utility += rng.normal(mean, SPREADS[name], (n_people, 1, 1)) * columns[name]
    columns["chosen"] = utility == utility.max(axis=2, keepdims=True)
    del utility
    columns |= zip(("person", "case", "alt"), np.indices(shape, np.int32), strict=True)
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, copy=False)


def fit_sample(n_people: int, n_draws: int) -> dict[str, Any]:
    """A first fit, timed from the DataFrame to standard errors."""
    import formulaic  # noqa: F401 (imports stay outside the timer)

    from jaxsim import ChoiceData, MixedLogit, fit

    frame = sample(n_people)
    model = MixedLogit(" + ".join(MEANS), random=dict.fromkeys(MEANS, "normal"))
    start = time.perf_counter()
    with recorded_compilations() as compilations:
        data = ChoiceData.from_long(
            frame, case="case", alternative="alt", choice="chosen", person="person"
        )
        result = fit(model, data, n_draws=n_draws)
    return {
        "params": result.params.to_dict(),
        "bse": result.bse.to_dict(),
        "converged": bool(result.converged),
        "seconds": time.perf_counter() - start,
        "compile_seconds": sum(compilations),
        "frame_megabytes": float(frame.memory_usage().sum()) / 1e6,
    }


def _measure(report: Report, n_people: int, n_draws: int) -> dict[str, Any]:
    fit, label = measure(fit_sample, n_people=n_people, n_draws=n_draws), f"{n_people:,} people"
    report.require(fit["converged"], f"{label}, {n_draws:,} draws: the fit did not converge.")
    report.note(
        f"{label}, {n_draws:,} draws: {fit['seconds']:.1f} s, of which XLA compiled for "
        f"{fit['compile_seconds']:.1f} s. Peak {fit['peak_megabytes']:.0f} MB, of which the "
        f"DataFrame is {fit['frame_megabytes']:.0f} MB."
    )
    return fit


def _recovery(report: Report, fit: dict[str, Any]) -> None:
    rows = []
    for name, truth in TRUTH.items():
        estimate, error = fit["params"][name], fit["bse"][name]
        gap = abs(estimate - truth) / error
        cells = [name, f"{truth:.1f}", f"{estimate:.4f}", f"{error:.4f}", f"{gap:.1f}"]
        rows.append(Row(cells, f"<= {MOST_ERRORS:.1f}", gap <= MOST_ERRORS))
        report.require(gap <= MOST_ERRORS, f"{name} is {gap:.1f} standard errors from the truth.")
    report.table(["Recovery", "truth", "estimate", "std err", "gap in std errs"], rows)


def run(report: Report, n_people: int = 100_000, n_draws: int = 1000) -> None:
    report.note(
        f"{N_CASES} cases a person, {N_ALTERNATIVES} alternatives and {len(MEANS)} normal "
        "coefficients. Each fit has its own process. Times run from the DataFrame to standard "
        "errors, compilation included. Memory is the whole process's peak on the host, with the "
        "DataFrame kept alive, and leaves out a GPU's own."
    )
    few_draws = _measure(report, n_people // 10, n_draws // 10)
    small = _measure(report, n_people // 10, n_draws)
    large = _measure(report, n_people, n_draws)
    _recovery(report, large)

    peak = large["peak_megabytes"]
    cells = [f"{n_people:,} people, {n_draws:,} draws", f"{peak:.0f} MB"]
    report.table(["Memory", "peak"], [Row(cells, f"< {MOST_MEGABYTES} MB", peak < MOST_MEGABYTES)])

    peaks = few_draws["peak_megabytes"], small["peak_megabytes"]
    growth = peaks[1] / peaks[0] - 1
    cells = [f"{n_people // 10:,} people", *(f"{x:.0f} MB" for x in peaks), f"{growth:+.1%}"]
    header = ["Memory by draws", f"{n_draws // 10:,} draws", f"{n_draws:,} draws", "growth"]
    report.table(header, [Row(cells, "< 10%", growth < 0.1)])

    whole = [fit["seconds"] for fit in (small, large)]
    running = [fit["seconds"] - fit["compile_seconds"] for fit in (small, large)]
    report.table(
        ["Time by people", f"{n_people // 10:,} people", f"{n_people:,} people", "ratio"],
        [
            ratio_row("whole fit", *whole, "s", at_most=12),
            ratio_row("without XLA's compilation", *running, "s", at_most=12),
        ],
    )
