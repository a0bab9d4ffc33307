"""Electricity by a utility function, as a Mixture and in money, beside the formula."""

import statistics
import warnings
from importlib.metadata import version
from typing import Any

import pandas as pd

from ._harness import Report, Row, earlier_source, import_jaxsim, measure, ratio_row, timed
from ._studies import HOW_TO_GET_ELECTRICITY, STUDIES, outside_file

COLUMNS = STUDIES["Electricity"].regressors
# The last commit in which the mixed logit had a sampler of its own.
BEFORE = "6d2378f"
N_SEEDS, N_ALTERNATIONS = 3, 7
FEW_DRAWS, MANY_DRAWS = 1024, 16_384
# Each model's peer, and how many times the peer's time it may take.
TARGETS = {"utility": ("formula", 3), "mixture": ("formula", 5), "money": ("correlated", 10)}
# The default fits' log-likelihoods each have a simulation error of up to 0.16.
LOG_LIKELIHOOD_AGREEMENT = 0.7


def utility(params: dict[str, Any], case: dict[str, Any]) -> Any:
    return sum(params[name] * case[name] for name in COLUMNS)


def conditional(params: dict[str, Any], unit: dict[str, Any]) -> Any:
    import jax

    logs = jax.nn.log_softmax(utility(params, unit), where=unit["available"])
    return jax.numpy.where(unit["chosen"], logs, 0).sum()


def _fit(name: str, frame: pd.DataFrame, **options: Any) -> dict[str, Any]:
    import jaxsim

    formula, random = " + ".join(COLUMNS), dict.fromkeys(COLUMNS, "normal")
    in_money = {"scale": "lognormal"} | dict.fromkeys(COLUMNS[1:], "normal")
    model = {
        "formula": lambda: jaxsim.MixedLogit(formula, random=random),
        "utility": lambda: jaxsim.MixedLogit(utility, random=random),
        "mixture": lambda: jaxsim.Mixture(conditional, random=random),
        "correlated": lambda: jaxsim.MixedLogit(formula, random=random, correlated=True),
        "money": lambda: jaxsim.MixedLogit(formula, random=in_money, correlated=True, wtp="pf"),
    }[name]()
    data = jaxsim.ChoiceData.from_long(
        frame, case="situation", alternative="alt", choice="chosen", person="person"
    )
    start = dict.fromkeys(COLUMNS, 0.0) if name in ("utility", "mixture") else None
    result = jaxsim.fit(model, data, start=start, **options)
    return {"converged": result.converged, "llf": result.llf, "n_draws": int(result.n_draws)}


def time_fits(name: str, path: str, source: str = "") -> dict[str, Any]:
    """Default fits after a first, each with a new seed. ``source`` holds another jaxsim."""
    import_jaxsim(source)
    frame = pd.read_csv(path)
    return {"fits": [timed(_fit, name, frame, seed=seed) for seed in range(1 + N_SEEDS)][1:]}


def fit_once(name: str, path: str, n_draws: int) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        return {"fits": [_fit(name, pd.read_csv(path), n_draws=n_draws)]}


def _median(report: Report, key: str, name: str, fits: list[dict[str, Any]]) -> float:
    report.require(all(fit["converged"] for fit in fits), f"{name}: a fit did not converge.")
    return statistics.median(fit[key] for fit in fits)


def _speed(report: Report, path: str) -> None:
    names = "formula", "utility", "mixture", "correlated", "money"
    fits = {name: measure(time_fits, name=name, path=path)["fits"] for name in names}
    seconds, llf = (
        {n: _median(report, key, n, fits[n]) for n in names} for key in ("seconds", "llf")
    )
    rows = [
        ratio_row(f"{name}, against {peer}", seconds[peer], seconds[name], "s", at_most=most)
        for name, (peer, most) in TARGETS.items()
    ]
    report.table(["Later fits", "peer", "model", "ratio"], rows)
    report.note("Draws: " + "; ".join(f"{n} {[f['n_draws'] for f in fits[n]]}" for n in names))
    for name in ("utility", "mixture"):
        agrees = abs(llf[name] - llf["formula"]) < LOG_LIKELIHOOD_AGREEMENT
        report.require(agrees, f"{name} does not reach the formula's log-likelihood.")


def _against_before(report: Report, path: str) -> None:
    with earlier_source(report, BEFORE) as folder:
        if not folder:
            return
        runs = [
            measure(time_fits, name="formula", path=path, source=source)["fits"]
            for source in [folder, ""] * N_ALTERNATIONS
        ]
    seconds = [_median(report, "seconds", "formula", fits) for fits in runs]
    old, new = statistics.median(seconds[::2]), statistics.median(seconds[1::2])
    cells = [
        "median of seven alternating runs",
        f"{old:.2f} s",
        f"{new:.2f} s",
        f"{new / old:.2f}x",
    ]
    report.table(["Formula", BEFORE, "now", "ratio"], [Row(cells, "<= 1.1x", new <= 1.1 * old)])


def _memory(report: Report, path: str) -> None:
    rows = []
    for name in ("formula", *TARGETS):
        runs = [measure(fit_once, name=name, path=path, n_draws=n) for n in (FEW_DRAWS, MANY_DRAWS)]
        rows.append(ratio_row(name, *(run["peak_megabytes"] for run in runs), "MB", at_most=1.25))
    report.table(["Peak memory", f"{FEW_DRAWS:,} draws", f"{MANY_DRAWS:,} draws", "ratio"], rows)


def run(report: Report) -> None:
    if not (path := outside_file("data", "electricity.csv")):
        report.note(f"This suite is skipped. To include it, {HOW_TO_GET_ELECTRICITY}")
        return
    report.note(f"jax {version('jax')}. Each time is the median of {N_SEEDS} default fits.")
    for part in (_speed, _against_before, _memory):
        part(report, str(path))
