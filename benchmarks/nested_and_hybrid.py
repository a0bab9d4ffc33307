"""Nested, mixed and hybrid logits on Swissmetro and Optima, beside Biogeme."""

import os
import statistics
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from ._biogeme import N_DRAWS, time_biogeme
from ._harness import Report, Row, measure, ratio_row, timed
from ._studies import outside_file
from ._swiss import ITEMS, MISSING, MODES, TRAITS, read

N_PROCESSES, MOST_MEGABYTES = 3, 1000
# By model: its title, its file, and how many times as fast a first and a second fit should be.
TASKS = {
    "nested": ("Swissmetro nested", "swissmetro.dat", 2, 20),
    "panel": ("Swissmetro panel", "swissmetro.dat", 10, 80),
    "panel nested": ("Swissmetro panel, nested", "swissmetro.dat", 12, 40),
    "hybrid": ("Optima hybrid", "optima.dat", 20, 60),
}
# Biogeme's 500 plain draws leave its log-likelihood up to about this far from the converged one.
LOG_LIKELIHOOD_AGREEMENT = 3.0


def _swissmetro(name: str, frame: pd.DataFrame) -> tuple[Any, Any]:
    import jaxsim

    is_panel = "panel" in name
    data = jaxsim.ChoiceData.from_wide(
        frame,
        alternatives=MODES,
        varying=["time", "cost"],
        choice="CHOICE",
        person="ID" if is_panel else None,
        available={mode: f"{mode}_AV" for mode in MODES},
    )
    model = jaxsim.MixedLogit(
        "time + cost",
        random={"time": "normal"} if is_panel else None,
        nests={"existing": ["TRAIN", "CAR"]} if "nested" in name else None,
        constants=True,
        base="SM",
    )
    return model, data


def _optima(frame: pd.DataFrame) -> tuple[Any, Any]:
    import jaxsim

    varying = {"time_pt": {"PT": "time_PT"}, "time_car": {"CAR": "time_CAR"}}
    varying |= {"cost": {"PT": "cost_PT", "CAR": "cost_CAR"}, "km": {"SLOW": "distance"}}
    data = jaxsim.ChoiceData.from_wide(
        frame,
        alternatives={"PT": 0, "CAR": 1, "SLOW": 2},
        varying=varying,
        choice="Choice",
        available={"CAR": "has_car"},
    )
    model = jaxsim.HybridChoice(
        jaxsim.Logit("time_pt + time_car + cost + km | attitude", constants=True, base="PT"),
        latent={"attitude": " + ".join(TRAITS)},
        indicators={"attitude": dict.fromkeys(ITEMS, "ordered")},
        missing=MISSING,
    )
    return model, data


def _fit(name: str, frame: pd.DataFrame, seed: int) -> dict[str, Any]:
    import jaxsim

    model, data = _optima(frame) if name == "hybrid" else _swissmetro(name, frame)
    fixed = {"attitude[SLOW]": 0} if name == "hybrid" else {}
    result = jaxsim.fit(model, data, fixed=fixed, seed=seed)
    converged = bool(result.converged and result.bse.drop(list(fixed)).notna().all())
    return {"converged": converged, "llf": float(result.llf), "n_draws": int(result.n_draws)}


def time_jaxsim(name: str, path: str, seed: int) -> dict[str, Any]:
    from jaxsim import fit  # noqa: F401

    frame = read(name, path)
    return {"fits": [timed(_fit, name, frame, seed + k) for k in range(2)]}


def _biogeme_python() -> str | None:
    built = Path(sys.prefix, "biogeme", "bin", "python")
    return os.environ.get("JAXSIM_BIOGEME_PYTHON") or (str(built) if built.exists() else None)


def run(report: Report) -> None:
    python, files = _biogeme_python(), {task[1] for task in TASKS.values()}
    if not (python and all(outside_file("data", name) for name in files)):
        report.note(
            "This suite is skipped. It needs swissmetro.dat and optima.dat, which come with "
            "Biogeme, in JAXSIM_DATA_DIR. It also needs Biogeme 3.3: install micromamba and run "
            "`make bench`, or name a Python that has it in JAXSIM_BIOGEME_PYTHON."
        )
        return
    times, sizes, notes = [], [], []
    for name, (title, file, *targets) in TASKS.items():
        task = {"name": name, "path": str(outside_file("data", file))}
        peer = measure(time_biogeme, python=python, **task)
        runs = [measure(time_jaxsim, seed=2 * k, **task) for k in range(N_PROCESSES)]
        fits = [fit for one in runs for fit in one["fits"]]
        report.require(all(one["converged"] for one in (peer, *fits)), f"{title}: a fit failed.")
        gap = max(abs(fit["llf"] - peer["llf"]) for fit in fits)
        allowed = 1e-3 if name == "nested" else LOG_LIKELIHOOD_AGREEMENT
        report.require(gap < allowed, f"{title}: the log-likelihoods differ by {gap:.3g}.")
        for k, (which, target) in enumerate(zip(("first", "second"), targets, strict=True)):
            seconds = statistics.median(fit["seconds"] for fit in fits[k::2])
            label = f"{title}, {which} fit"
            times.append(ratio_row(label, seconds, peer["seconds"], "s", at_least=target))
        peak = max(one["peak_megabytes"] for one in runs)
        cells = [title, f"{peak:.0f} MB", f"{peer['peak_megabytes']:.0f} MB"]
        sizes.append(Row(cells, f"< {MOST_MEGABYTES} MB", peak < MOST_MEGABYTES))
        notes.append(f"{title}: {max(fit['n_draws'] for fit in fits)} draws, gap {gap:.2g}.")
    report.note(
        f"Biogeme {peer['version']} with {N_DRAWS} draws, against the median of {N_PROCESSES} "
        f"processes with default draws. The gaps are in the log-likelihood. {' '.join(notes)}"
    )
    report.table(["From the frame to standard errors", "jaxsim", "Biogeme", "ratio"], times)
    report.table(["Peak memory", "jaxsim", "Biogeme"], sizes)
