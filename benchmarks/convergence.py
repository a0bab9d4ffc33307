"""The default fit beside xlogit's: its time, and its distance from the converged answer."""

import json
import statistics
from collections.abc import Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ._harness import Report, Row, measure, ratio_row, recorded_compilations, timed
from ._studies import HOW_TO_GET_ELECTRICITY, STUDIES, fit_jaxsim, fit_xlogit, outside_file, summary

STUDY = STUDIES["Electricity"]
PICTURE = Path(__file__).parent.parent / "docs" / "error-against-time.svg"
XLOGIT_DRAWS = (100, 250, STUDY.n_draws, 1000, 2000)
# jaxsim's numbers of draws, without and with adapt.
JAXSIM_DRAWS = {False: (128, 512, 2048, 8192), True: (32, 128, 512, 2048)}
N_SEEDS = 3
# What counts as converged.
LARGEST_ERROR = 0.25
LIMITS = {
    "Root mean square error, in standard errors": 0.1,
    "Largest error, in standard errors": LARGEST_ERROR,
    "Largest relative error of a standard error": 0.05,
    "Error of the log-likelihood": 0.5,
}
# The picture has no background, so its colours have to show on both white and black.
_INK, _ORANGE, _BLUE, _GREEN = "#7d8590", "#d9730d", "#3585e0", "#1a9c6b"

Fit = dict[str, Any]


class Point(NamedTuple):
    """Medians over the fits with one setting."""

    n_draws: int
    seconds: float
    error: float


def _time_jaxsim(frame: pd.DataFrame, **options: Any) -> Fit:
    outcome = timed(fit_jaxsim, STUDY, frame, **options)
    result = outcome["fit"]
    return {
        **summary(outcome),
        "n_draws": int(result.n_draws),
        "params": result.params[STUDY.names].tolist(),
        "bse": result.bse[STUDY.names].tolist(),
    }


def time_default(path: str) -> dict[str, Any]:
    """A first fit and then later ones, with no option but the seed."""
    import formulaic  # noqa: F401 (imports stay outside the timer)

    from jaxsim import ChoiceData, MixedLogit, fit  # noqa: F401

    frame = pd.read_csv(path)
    return {"fits": [_time_jaxsim(frame, seed=seed) for seed in range(1 + N_SEEDS)]}


def time_fixed_draws(path: str, adapt: bool, counts: list[int]) -> dict[str, Any]:
    """Fits over several seeds at each number of draws, none of them timed while compiling."""
    frame, fits = pd.read_csv(path), []
    for n_draws in counts:
        for seed in range(1, 1 + N_SEEDS):
            options = {"n_draws": n_draws, "adapt": adapt, "seed": seed}
            with recorded_compilations() as compilations:
                fit = _time_jaxsim(frame, **options)
            fits.append(_time_jaxsim(frame, **options) if compilations else fit)
    return {"fits": fits}


def time_xlogit(path: str, counts: list[int]) -> dict[str, Any]:
    """A fit at each number of draws. Its Halton draws have no seed."""
    import xlogit  # noqa: F401 (imports stay outside the timer)

    frame, fits = pd.read_csv(path), []
    for n_draws in counts:
        outcome = timed(fit_xlogit, replace(STUDY, n_draws=n_draws), frame)
        # xlogit leaves the sign of a standard deviation free.
        means, deviations = np.split(outcome["fit"].coeff_, [len(STUDY.regressors)])
        params = [*means.tolist(), *np.abs(deviations).tolist()]
        fits.append({**summary(outcome), "n_draws": n_draws, "params": params})
    return {"fits": fits}


def _fits(report: Report, label: str, function: Any, **arguments: Any) -> list[Fit]:
    fits = measure(function, **arguments)["fits"]
    if failed := sorted({fit["n_draws"] for fit in fits if not fit["converged"]}):
        report.require(False, f"{label}: a fit did not converge, with {failed} draws.")
    return fits


def _column(reference: dict[str, Any], key: str) -> np.ndarray:
    return np.array([reference[key][name] for name in STUDY.names])


def _errors(fit: Fit, reference: dict[str, Any]) -> np.ndarray:
    """Each estimate's distance from the converged one, in standard errors."""
    gaps = fit["params"] - _column(reference, "estimate")
    return np.abs(gaps) / _column(reference, "se_hessian")


def _gaps(fit: Fit, reference: dict[str, Any]) -> list[float]:
    """The quantities that ``LIMITS`` bounds, in its order."""
    errors = _errors(fit, reference)
    return [
        np.sqrt(np.mean(errors**2)),
        errors.max(),
        np.abs(fit["bse"] / _column(reference, "se_robust") - 1).max(),
        abs(fit["llf"] - reference["log_likelihood"]),
    ]


def _point(fits: Sequence[Fit], reference: dict[str, Any]) -> Point:
    return Point(
        statistics.median_low(fit["n_draws"] for fit in fits),
        statistics.median(fit["seconds"] for fit in fits),
        statistics.median(_errors(fit, reference).max() for fit in fits),
    )


def _curve(fits: Sequence[Fit], reference: dict[str, Any]) -> list[Point]:
    counts = sorted({fit["n_draws"] for fit in fits})
    return [_point([fit for fit in fits if fit["n_draws"] == n], reference) for n in counts]


def _speed(report: Report, ours: list[Fit], peer: list[Fit]) -> None:
    first, second = ([side[i]["seconds"] for side in (ours, peer)] for i in range(2))
    rows = [
        ratio_row("Electricity, second fit", *second, "s", at_least=20),
        ratio_row("Electricity, first fit", *first, "s", at_least=1),
    ]
    report.table(["Default fit", "jaxsim", f"xlogit, {STUDY.n_draws} draws", "ratio"], rows)
    report.note(
        "Times run from the DataFrame to standard errors, with imports left out. jaxsim's first "
        "fit includes compilation, with no cache on disk, and its second has a new seed. They "
        f"end with {ours[0]['n_draws']:,} and {ours[1]['n_draws']:,} draws."
    )


def _accuracy(report: Report, fits: list[Fit], reference: dict[str, Any]) -> None:
    rows = []
    by_quantity = np.transpose([_gaps(fit, reference) for fit in fits])
    for (label, limit), gaps in zip(LIMITS.items(), by_quantity, strict=True):
        met = bool((gaps <= limit).all())
        rows.append(Row([label, *(f"{gap:.3f}" for gap in gaps)], f"<= {limit:g}", met))
        report.require(met, f"A default fit is not converged. {label}: {gaps.max():.3f}.")
    report.table(["Convergence", *(f"seed {seed}" for seed in range(len(fits)))], rows)
    report.note(
        "Seeds 0 and 1 are the two fits timed above. The reference is computed without jaxsim. "
        "Errors of estimates are in its inverse-Hessian standard errors, and jaxsim's sandwich "
        "standard errors are compared with its sandwich."
    )


def draw(curves: dict[str, list[Point]], default: Point, path: Path) -> None:
    """Plot error against time, with the number of draws beside each point."""
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    inked = "text.color axes.edgecolor axes.labelcolor xtick.color ytick.color".split()
    style = {
        **dict.fromkeys(inked, _INK),
        "axes.spines.top": False,
        "axes.spines.right": False,
        # Without a salt, the names of the file's elements are random.
        "svg.hashsalt": "jaxsim",
    }
    with matplotlib.rc_context(style):
        figure = Figure(figsize=(7.5, 4.6), layout="constrained")
        axes = figure.add_subplot(xscale="log", yscale="log")
        beside = {"xytext": (5, 5), "textcoords": "offset points", "fontsize": 8}
        looks = zip((_ORANGE, _BLUE, _GREEN), "s^o", strict=True)
        for (label, points), (colour, marker) in zip(curves.items(), looks, strict=True):
            _, seconds, errors = zip(*points, strict=True)
            axes.plot(seconds, errors, color=colour, marker=marker, markersize=5, label=label)
            for n_draws, *place in points:
                axes.annotate(f"{n_draws:,}", place, color=colour, **beside)
        axes.plot(*default[1:], "*", color=_GREEN, markersize=15, label="jaxsim, default")

        axes.axhline(LARGEST_ERROR, color=_INK, linestyle=":", linewidth=1)
        edge = {"xycoords": axes.get_yaxis_transform(), "ha": "right", "va": "top"}
        caption = f"{LARGEST_ERROR:g} standard errors"
        axes.annotate(caption, (1, LARGEST_ERROR), **edge, **{**beside, "xytext": (0, -3)})
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(LogLocator(subs=(1, 3)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())
        axes.margins(0.08)
        axes.set_title("Electricity mixed logit, with the number of draws at each point", size=11)
        axes.set_xlabel("Seconds for one fit, after compilation")
        axes.set_ylabel("Largest error of an estimate, in standard errors")
        figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize=9)
        figure.savefig(path, transparent=True, metadata={"Date": None, "Creator": None})


def run(report: Report) -> None:
    data = outside_file("data", "electricity.csv")
    answers = outside_file("reference", "electricity.json")
    if data is None or answers is None:
        report.note(
            f"This suite is skipped. To include it, {HOW_TO_GET_ELECTRICITY} It also needs the "
            "converged estimates, electricity.json, in that folder or in reference/ beside it."
        )
        return
    path, reference = str(data), json.loads(answers.read_text())["converged"]
    report.note(
        f"jax {version('jax')}, xlogit {version('xlogit')}, numpy {version('numpy')}. "
        "Each package and setting has its own process. This takes a few minutes."
    )

    default = _fits(report, "jaxsim, default", time_default, path=path)
    counts = [STUDY.n_draws, STUDY.n_draws, *(n for n in XLOGIT_DRAWS if n != STUDY.n_draws)]
    peer = _fits(report, "xlogit", time_xlogit, path=path, counts=counts)
    _speed(report, default, peer)
    _accuracy(report, default, reference)

    curves = {"xlogit": _curve(peer[1:], reference)}
    for adapt, counts in JAXSIM_DRAWS.items():
        label = f"jaxsim, adapt={adapt}"
        fits = _fits(report, label, time_fixed_draws, path=path, adapt=adapt, counts=counts)
        curves[label] = _curve(fits, reference)
    typical = _point(default[1:], reference)
    for label, points in {**curves, "jaxsim, default": [typical]}.items():
        cells = (f"{n:,} draws, {seconds:.2f} s, {error:.3f}" for n, seconds, error in points)
        report.note(f"{label}: {'; '.join(cells)}.")
    draw(curves, typical, PICTURE)
    report.note(
        "Each entry ends with the largest error of an estimate, in standard errors. jaxsim's are "
        f"medians over {N_SEEDS} seeds, after compilation. They are drawn in docs/{PICTURE.name}."
    )
