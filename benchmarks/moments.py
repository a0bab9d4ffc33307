"""Simulated moments beside estimagic, on a wide panel and on a long time series."""

import math
import os
import sys
import time
from importlib.metadata import version
from typing import Any

import numpy as np

from . import _earnings, _economy
from ._harness import Report, Row, measure, ratio_row, timed

MODELS = {"economy": _economy, "earnings": _earnings}
ALGORITHMS = ("scipy_ls_lm", "scipy_ls_trf", "scipy_ls_dogbox", "pounders", "scipy_lbfgsb")
TARGETS = {"economy": 10, "earnings": 2}
MOST_SECONDS = 20
# In standard errors. Both sides minimise one function, so only their stopping rules differ.
AGREEMENT = 1e-3
# jaxsim measures the simulation noise, a small part of the variance, to about a quarter of itself.
ERROR_AGREEMENT = 0.03


class _OutOfTime(SystemExit):
    """estimagic absorbs an ordinary exception from the simulator, and goes on searching."""


def _n_cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def _fit_jaxsim(
    model: Any, values: np.ndarray, cov: np.ndarray, uniforms: np.ndarray
) -> dict[str, Any]:
    import jaxsim

    result = jaxsim.fit(
        jaxsim.Simulation(model.jax_simulate, model.jax_statistic, shape=model.SHAPE),
        jaxsim.Targets(values, cov),
        start=model.START,
        draws=uniforms,
        method=jaxsim.MSM(weighting=np.linalg.inv(cov)),
    )
    names = list(model.START)
    return {
        "params": result.params[names].tolist(),
        "bse": result.bse[names].tolist(),
        "converged": bool(result.converged),
    }


def _fit_estimagic(
    model: Any,
    values: np.ndarray,
    cov: np.ndarray,
    shocks: Any,
    algorithm: str,
    workers: str,
    cap: float,
) -> dict[str, Any]:
    from estimagic import estimate_msm
    from optimagic.exceptions import UserFunctionRuntimeError

    deadline, calls = time.time() + cap, []
    moments = model.numpy_moments

    def simulate(params: np.ndarray) -> np.ndarray:
        if time.time() > deadline:
            raise _OutOfTime
        calls.append(None)
        return moments(params, shocks)

    parallel: Any = {"n_cores": _n_cores(), "batch_evaluator": workers} if workers else {}
    # Any options at all switch the search to central differences, at twice the cost.
    in_search = {**parallel, "method": "forward"} if parallel else None
    try:
        result: Any = estimate_msm(
            simulate,
            values,
            cov,
            np.array(list(model.START.values())),
            {"algorithm": algorithm, "numdiff_options": in_search},
            weights="optimal",
            jacobian_numdiff_options=parallel or None,
        )
    except _OutOfTime:
        return {"params": None, "ending": f"was stopped after {cap:.0f} s"}
    except UserFunctionRuntimeError:
        return {"params": None, "ending": "stepped to where the model explodes, and failed"}
    return {"params": result.params.tolist(), "bse": result.se().tolist(), "n_calls": len(calls)}


def time_jaxsim(name: str) -> dict[str, Any]:
    """A fit that compiles, and one to other data on other uniforms."""
    from jaxsim import Simulation, fit  # noqa: F401 (imports stay outside the timer)

    model = MODELS[name]
    return {"fits": [timed(_fit_jaxsim, model, *model.sample(seed)) for seed in range(2)]}


def time_estimagic(name: str, algorithm: str, workers: str, cap: float) -> dict[str, Any]:
    """The same two fits, unless the first runs out of time."""
    import estimagic  # noqa: F401 (imports stay outside the timer)
    from threadpoolctl import threadpool_limits

    model, fits = MODELS[name], []
    # The products are too short to gain from BLAS's threads.
    with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
        for seed in range(2):
            values, cov, uniforms = model.sample(seed)
            shocks = model.numpy_shocks(uniforms)
            fits.append(timed(_fit_estimagic, model, values, cov, shocks, algorithm, workers, cap))
            if fits[-1]["params"] is None:
                break
    return {"fits": fits}


def _distance(fits: list[dict], ours: list[dict]) -> float:
    """The largest gap between estimates, in standard errors."""
    if any(fit["params"] is None for fit in fits):
        return math.inf
    pairs = zip(fits, ours, strict=True)
    return float(
        np.max([np.abs(np.subtract(a["params"], b["params"])) / b["bse"] for a, b in pairs])
    )


def _best_peer(report: Report, name: str, ours: list[dict]) -> tuple[str, list[dict]] | None:
    """The optimiser with the fastest second fit, of those that reach the minimum."""
    reached, notes, cap = {}, [], MOST_SECONDS

    def attempt(algorithm: str, workers: str = "") -> None:
        nonlocal cap
        fits = measure(time_estimagic, name=name, algorithm=algorithm, workers=workers, cap=cap)[
            "fits"
        ]
        distance, label = _distance(fits, ours), algorithm + (workers and f" with {workers}")
        if distance == math.inf:
            notes.append(f"{label} {fits[-1]['ending']}")
            return
        # Other processes do not report their calls.
        calls = "" if workers == "joblib" else f" for {fits[1]['n_calls']} simulations"
        notes.append(
            f"{label} took {fits[1]['seconds']:.2f} s{calls}, and ended {distance:.0e} standard "
            "errors from jaxsim"
        )
        if distance <= AGREEMENT:
            reached[algorithm, label] = fits
            cap = min(cap, 3 * max(fit["seconds"] for fit in fits))

    def fastest() -> tuple[str, str]:
        return min(reached, key=lambda key: reached[key][1]["seconds"])

    for algorithm in ALGORITHMS:
        attempt(algorithm)
    for workers in ("threading", "joblib") if reached and _n_cores() > 1 else ():
        attempt(fastest()[0], workers)
    report.note(f"estimagic's optimisers: {'; '.join(notes)}.")
    return (fastest()[1], reached[fastest()]) if reached else None


def _speed(report: Report, name: str, ours: list[dict], label: str, peer: list[dict]) -> None:
    first, second = ([side[k]["seconds"] for side in (ours, peer)] for k in range(2))
    untargeted = ratio_row(f"{name}, first fit", first[0], first[1], "s", at_least=0).cells
    targeted = ratio_row(f"{name}, second fit", second[0], second[1], "s", at_least=TARGETS[name])
    rows = [targeted, Row(untargeted, "none", True)]
    report.table(["Speed", "jaxsim", "estimagic", "ratio"], rows)
    report.note(
        f"estimagic uses {label}, at its default tolerances. Times run from the data's moments to "
        "standard errors, with imports left out. estimagic's normal draws are made once, outside "
        "the timer, and jaxsim's inside it. jaxsim's first fit includes compilation, with no cache "
        "on disk. Each side's second fit has new data and new uniforms."
    )


def _agreement(report: Report, model: Any, ours: list[dict], peer: list[dict]) -> None:
    errors = [np.array([fit["bse"] for fit in side]) for side in (ours, peer)]
    error_gap = np.abs(errors[0] / errors[1] / math.sqrt(1 + 1 / model.N_DRAWS) - 1).max()
    rows = []
    for label, gap, limit in [
        ("estimates (in standard errors)", _distance(peer, ours), AGREEMENT),
        ("standard errors (relative)", error_gap, ERROR_AGREEMENT),
    ]:
        rows.append(Row([label, f"{gap:.1e}"], f"<= {limit:.0e}", gap <= limit))
        report.require(gap <= limit, f"Moments: the two packages disagree on the {label}.")
    report.table(["Agreement", "largest gap"], rows)
    report.note(
        "Both have the same uniforms, start and weighting, the inverse covariance of the data's "
        "moments. estimagic's standard errors leave out simulation noise, so their variance is "
        f"multiplied by 1 + 1/{model.N_DRAWS} for this table."
    )


def _compare(report: Report, name: str) -> None:
    model = MODELS[name]
    report.note(
        f"{model.DESCRIPTION}: {len(model.START)} parameters and {model.N_DRAWS} data sets."
    )
    ours = measure(time_jaxsim, name=name)["fits"]
    report.require(all(fit["converged"] for fit in ours), "Moments: jaxsim did not converge.")
    best = _best_peer(report, name, ours)
    report.require(best is not None, "Moments: none of estimagic's optimisers agrees with jaxsim.")
    if best is not None:
        _speed(report, name, ours, *best)
        _agreement(report, model, ours, best[1])


def run(report: Report) -> None:
    report.note(
        f"jax {version('jax')}, optimagic {version('optimagic')}, numpy {version('numpy')}. "
        "Each measurement has its own process."
    )
    for name in MODELS:
        _compare(report, name)
