"""A modelling session: ten specifications in turn, in one new process, beside xlogit."""

from typing import Any

import numpy as np
import pandas as pd

from ._harness import Report, Row, measure, ratio_row, timed
from ._studies import (
    HOW_TO_GET_ELECTRICITY,
    STUDIES,
    Study,
    fit_jaxsim,
    fit_xlogit,
    outside_file,
    summary,
)

_TERMS = STUDIES["Electricity"].regressors


def _specifications(frame: pd.DataFrame) -> dict[str, tuple[Study, pd.DataFrame]]:
    def study(terms: list[str], random: list[str]) -> Study:
        return Study(terms, random, case="situation", n_draws=500, panel=True)

    frame = frame.assign(pf_cl=frame["pf"] * frame["cl"], log1p_cl=np.log1p(frame["cl"]))
    place, whole = frame.groupby("person").ngroup(), study(_TERMS, _TERMS)
    in_logs = ["log1p_cl" if term == "cl" else term for term in _TERMS]
    return {
        "first two random": (study(_TERMS, _TERMS[:2]), frame),
        "first three random": (study(_TERMS, _TERMS[:3]), frame),
        "first four random": (study(_TERMS, _TERMS[:4]), frame),
        "all six random": (whole, frame),
        "last five random": (study(_TERMS, _TERMS[1:]), frame),
        "without seas": (study(_TERMS[:5], _TERMS[:5]), frame),
        "with pf:cl, fixed": (study([*_TERMS, "pf_cl"], _TERMS), frame),
        "log1p(cl) for cl": (study(in_logs, in_logs), frame),
        "first 300 people": (whole, frame[place < 300]),
        "without every fifth person": (whole, frame[place % 5 != 4]),
    }


def _in_turn(fit: Any, path: str) -> dict[str, Any]:
    specifications = _specifications(pd.read_csv(path)).items()
    return {"fits": {name: summary(timed(fit, *pair)) for name, pair in specifications}}


def time_xlogit(path: str) -> dict[str, Any]:
    import xlogit  # noqa: F401 (imports stay outside the timer)

    return _in_turn(fit_xlogit, path)


def time_jaxsim(path: str) -> dict[str, Any]:
    import formulaic  # noqa: F401 (imports stay outside the timer)

    from jaxsim import ChoiceData, MixedLogit, fit  # noqa: F401

    return _in_turn(fit_jaxsim, path)


def run(report: Report) -> None:
    if not (path := outside_file("data", "electricity.csv")):
        report.note(f"The session is skipped. To include it, {HOW_TO_GET_ELECTRICITY}")
        return
    ours, peer = (measure(side, path=str(path))["fits"] for side in (time_jaxsim, time_xlogit))
    rows = []
    for name, fit in ours.items():
        report.require(fit["converged"], f"jaxsim did not converge on: {name}.")
        own, other = fit["seconds"], peer[name]["seconds"]
        rows.append(Row([name, f"{own:.2f} s", f"{other:.2f} s", f"{other / own:.1f}x"], "", True))
    totals = (sum(fit["seconds"] for fit in side.values()) for side in (ours, peer))
    rows.append(ratio_row("the whole session", *totals, "s", at_least=6))
    report.table(["Electricity", "jaxsim", "xlogit", "ratio"], rows)
    failed = [name for name, fit in peer.items() if not fit["converged"]]
    report.note(
        "Each package fits these in turn, in one new process with no cache on disk. Times run from "
        "the DataFrame to standard errors. jaxsim runs at its defaults, and xlogit on 500 Halton "
        "draws. Both get the product and the logarithm as ready columns."
        + f" xlogit did not converge on: {'; '.join(failed)}."
        * bool(failed)
    )
