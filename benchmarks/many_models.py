"""What a long session keeps, in memory and in memory maps. It takes about a quarter of an hour."""

import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ._harness import Report, Row, measure, recorded_compilations

N_MODELS = 500


def fit_many_models() -> dict[str, Any]:
    """Mixed logits, no two of which have the same shape, with a user's function kept meanwhile."""
    import jax

    from jaxsim import ChoiceData, MixedLogit, fit

    own, rng = jax.jit(lambda x: x + 1), np.random.default_rng(0)
    own(1.0)
    with recorded_compilations() as programs:
        for k in range(N_MODELS):
            shape = 60, 2 + k % 15, 2 + k // 15
            person, case, alternative = np.indices(shape).reshape(3, -1)
            x = rng.normal(size=shape)
            best = (rng.normal(1, 1, (60, 1, 1)) * x + rng.gumbel(size=shape)).argmax(axis=2)
            columns = {"person": person, "case": case, "y": alternative == best[person, case]}
            frame = pd.DataFrame({**columns, "x": x.ravel()})
            data = ChoiceData.from_long(frame, case="case", choice="y", person="person")
            with warnings.catch_warnings(action="ignore"):
                fit(MixedLogit("x", random={"x": "normal"}), data, n_draws=64)
        n_programs = len(programs)
        own(1.0)
    n_maps = len(Path("/proc/self/maps").read_text().splitlines())
    return {"n_programs": n_programs, "is_kept": len(programs) == n_programs, "n_maps": n_maps}


def run(report: Report) -> None:
    if sys.platform != "linux":
        report.note("This suite reads Linux's memory maps, and is skipped.")
        return
    found = measure(fit_many_models)
    report.require(found["n_programs"] >= N_MODELS, "The models shared their programs.")
    report.require(found["is_kept"], "A user's own function was compiled again.")
    megabytes, n_maps = found["peak_megabytes"], found["n_maps"]
    rows = [
        Row(["peak memory", f"{megabytes:,.0f} MB"], "< 1,500 MB", megabytes < 1500),
        Row(["memory maps at the end", f"{n_maps:,}"], "< 20,000", n_maps < 20_000),
    ]
    report.table([f"{N_MODELS} models, {found['n_programs']:,} programs", "measured"], rows)
