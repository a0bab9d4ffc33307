"""The mixed logit beside xlogit: time, memory, agreement, scaling and recompilation."""

import statistics
import tempfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ._harness import Report, Row, measure, ratio_row, recorded_compilations, timed
from ._studies import (
    HOW_TO_GET_ELECTRICITY,
    STUDIES,
    Study,
    fit_jaxsim,
    fit_xlogit,
    outside_file,
    summary,
)

# Three digits: half a unit in the third digit of a number that starts with 9.99.
AGREEMENT = 5e-4
# Both sides sum the same function near its flat top, so only rounding and the peer's stopping
# rule separate them. Different draws would move the log-likelihood by 0.1 or more.
LOG_LIKELIHOOD_AGREEMENT = 1e-4


def _fit_textbook(study: Study, frame: pd.DataFrame, **options: Any) -> dict[str, Any]:
    """jaxsim with xlogit's simulator and number of draws."""
    return fit_jaxsim(study, frame, n_draws=study.n_draws, adapt=False, **options)


def time_xlogit(name: str, path: str) -> dict[str, Any]:
    """Two fits at xlogit's defaults."""
    import xlogit  # noqa: F401 (imports stay outside the timer)

    frame = pd.read_csv(path)
    return {"fits": [summary(timed(fit_xlogit, STUDIES[name], frame)) for _ in range(2)]}


def time_jaxsim(
    name: str, path: str, n_fits: int = 2, n_copies: int = 1, draws: str = "sobol"
) -> dict[str, Any]:
    """Fits with successive seeds, on copies of the sample that count as different people."""
    import formulaic  # noqa: F401 (imports stay outside the timer)

    from jaxsim import ChoiceData, MixedLogit, fit  # noqa: F401

    study, frame = STUDIES[name], pd.read_csv(path)
    labels = {"person", study.case}
    copies = [
        frame.assign(**{label: frame[label] + copy * (frame[label].max() + 1) for label in labels})
        for copy in range(n_copies)
    ]
    frame = pd.concat(copies, ignore_index=True)
    fits = [summary(timed(_fit_textbook, study, frame, seed=k, draws=draws)) for k in range(n_fits)]
    return {"fits": fits, "n_people": frame["person"].nunique()}


def count_compilations(name: str, path: str) -> dict[str, Any]:
    """Programs compiled by a first fit, by a new seed, and by new values in the same shape."""
    study, frame = STUDIES[name], pd.read_csv(path)
    column = study.regressors[0]
    noise = np.random.default_rng(0).uniform(0.9, 1.1, len(frame))
    changed = frame.assign(**{column: frame[column] * noise})
    fits = []
    for sample, seed in [(frame, 0), (frame, 1), (changed, 1)]:
        with recorded_compilations() as compilations:
            outcome = summary(_fit_textbook(study, sample, seed=seed))
        fits.append({**outcome, "n_compilations": len(compilations)})
    return {"fits": fits}


def solve_xlogit(name: str, path: str, uniforms_path: str) -> dict[str, Any]:
    """xlogit's optimum in jaxsim's terms. Saves the uniforms on which it is an optimum."""
    study, frame = STUDIES[name], pd.read_csv(path)
    outcome = fit_xlogit(study, frame, tol_opts={"gtol": 1e-9, "ftol": 1e-12})
    model, n_means = outcome["fit"], len(study.regressors)
    means, deviations = model.coeff_[:n_means], model.coeff_[n_means:]

    uniforms = model._generate_halton_draws(
        frame["person"].nunique(), study.n_draws, len(deviations)
    ).transpose(0, 2, 1)
    # Replacing u by 1 - u negates a normal draw. That absorbs a negative standard deviation, and
    # the change of sign between an error component and its regressor.
    is_component = np.arange(len(deviations)) >= len(study.random)
    np.save(uniforms_path, np.where((deviations < 0) != is_component, 1 - uniforms, uniforms))

    # xlogit's own outer product treats a person's cases as independent, so sum its scores first.
    people = frame.drop_duplicates(study.case)["person"].to_numpy()
    scores = pd.DataFrame(model.grad_n).groupby(people).sum().to_numpy()
    errors = np.sqrt(np.diag(np.linalg.inv(scores.T @ scores)))
    params = np.concatenate([means, np.abs(deviations)])
    return {"fits": [summary(outcome)], "params": params.tolist(), "bse": errors.tolist()}


def solve_jaxsim(name: str, path: str, uniforms_path: str, near: list[float]) -> dict[str, Any]:
    """jaxsim's optimum on given uniforms, starting near a given point."""
    study = STUDIES[name]
    # Close enough to share the peer's local optimum, but too far to agree by standing still.
    start = {key: 0.95 * value for key, value in zip(study.names, near, strict=True)}
    uniforms = np.load(uniforms_path)
    outcome = _fit_textbook(study, pd.read_csv(path), draws=uniforms, start=start, cov="opg")
    result = outcome["fit"]
    return {
        "fits": [summary(outcome)],
        "params": result.params[study.names].tolist(),
        "bse": result.bse[study.names].tolist(),
    }


def _measure(report: Report, function: Any, name: str, **arguments: Any) -> dict[str, Any]:
    values = measure(function, name=name, **arguments)
    report.require(
        all(fit["converged"] for fit in values["fits"]),
        f"{name}: a fit in {function.__name__} did not converge.",
    )
    return values


def _speed(report: Report, paths: dict[str, str]) -> None:
    rows, reached = [], []
    for name, path in paths.items():
        ours = _measure(report, time_jaxsim, name, path=path)
        peer = _measure(report, time_xlogit, name, path=path)
        label = f"{name}, {STUDIES[name].n_draws} draws"
        first, second = ([side["fits"][i]["seconds"] for side in (ours, peer)] for i in range(2))
        if name == "Electricity":
            memory = [side["peak_megabytes"] for side in (ours, peer)]
            rows.append(ratio_row(f"{label}, second fit", *second, "s", at_least=35))
            halton = _measure(report, time_jaxsim, name, path=path, draws="halton")["fits"][1]
            seconds = halton["seconds"], second[1]
            rows.append(ratio_row(f"{label}, second fit, Halton", *seconds, "s", at_least=35))
            rows.append(ratio_row(f"{label}, first fit", *first, "s", at_least=4))
            rows.append(ratio_row(f"{label}, peak memory", *memory, "MB", at_least=2))
        else:
            rows.append(ratio_row(f"{label}, second fit", *second, "s", at_least=10))
        reached.append(f"{name} {ours['fits'][1]['llf']:.2f} and {peer['fits'][1]['llf']:.2f}")
    report.table(["Speed", "jaxsim", "xlogit", "ratio"], rows)
    report.note(
        "Times run from the DataFrame to standard errors, with imports left out. jaxsim's first "
        "fit includes compilation, with no cache on disk, and its second has a new seed. Its "
        "standard errors use the exact Hessian. xlogit runs at its defaults: Halton draws, BFGS "
        "and the outer product. Memory is the peak of the whole process over both fits. "
        f"Log-likelihoods of jaxsim and xlogit, each on its own draws: {'; '.join(reached)}."
    )
    report.note(
        "xlogit has no zero-mean error components. For the vehicles it gets random coefficients "
        "on ev and cng in place of components on non_ev and non_cng, which is the same model "
        "with the same 25 parameters."
    )


def _agreement(report: Report, paths: dict[str, str], folder: Path) -> None:
    rows = []
    for name, path in paths.items():
        files = {"path": path, "uniforms_path": str(folder / f"{name}.npy")}
        peer = _measure(report, solve_xlogit, name, **files)
        ours = _measure(report, solve_jaxsim, name, near=peer["params"], **files)
        gaps = {key: np.abs(np.divide(ours[key], peer[key]) - 1).max() for key in ("params", "bse")}
        llf_gap = abs(ours["fits"][0]["llf"] - peer["fits"][0]["llf"])
        for label, gap, limit in [
            ("estimates (relative)", gaps["params"], AGREEMENT),
            ("standard errors (relative)", gaps["bse"], AGREEMENT),
            ("log-likelihood", llf_gap, LOG_LIKELIHOOD_AGREEMENT),
        ]:
            rows.append(Row([f"{name}, {label}", f"{gap:.1e}"], f"<= {limit:.0e}", gap <= limit))
            report.require(gap <= limit, f"{name}: the two packages disagree on the {label}.")
    report.table(["Agreement", "largest gap"], rows)
    report.note(
        "Both use xlogit's Halton draws, and the outer product of each person's score. For this "
        "table alone xlogit's tolerances are tightened, and jaxsim starts 5% from its answer."
    )


def _scaling(report: Report, name: str, path: str) -> None:
    small, large = (
        _measure(report, time_jaxsim, name, path=path, n_fits=4, n_copies=n) for n in (1, 10)
    )
    seconds = [
        statistics.median(fit["seconds"] for fit in side["fits"][1:]) for side in (small, large)
    ]
    header = ["Scaling", *(f"{side['n_people']:,} people" for side in (small, large)), "ratio"]
    label = f"{name}, median of three later fits"
    report.table(header, [ratio_row(label, *seconds, "s", at_most=12)])


def _compilations(report: Report, name: str, path: str) -> None:
    fits = _measure(report, count_compilations, name, path=path)["fits"]
    first, new_seed, new_data = (fit["n_compilations"] for fit in fits)
    report.require(first > 0, "No compilation was seen in a first fit, so the counter is broken.")
    rows = [
        Row([f"{name}, first fit", str(first)], "> 0", first > 0),
        Row([f"{name}, new seed", str(new_seed)], "0", new_seed == 0),
        Row([f"{name}, new data of the same shape", str(new_data)], "0", new_data == 0),
    ]
    report.table(["Compilations", "programs"], rows)


def _data_files(report: Report, folder: Path) -> dict[str, str]:
    """Data reach the measured processes as files, so that xlogit's never has to import JAX."""
    from jaxsim import datasets

    paths = {}
    if electricity := outside_file("data", "electricity.csv"):
        paths["Electricity"] = str(electricity)
    else:
        report.note(f"Electricity is skipped. To include it, {HOW_TO_GET_ELECTRICITY}")
    paths["Vehicles"] = str(folder / "vehicles.csv")
    datasets.vehicles().to_csv(paths["Vehicles"], index=False)
    return paths


def run(report: Report) -> None:
    report.note(
        f"jax {version('jax')}, xlogit {version('xlogit')}, numpy {version('numpy')}. "
        "Each measurement has its own process. This takes a few minutes."
    )
    with tempfile.TemporaryDirectory() as temporary:
        paths = _data_files(report, Path(temporary))
        _speed(report, paths)
        _agreement(report, paths, Path(temporary))
        name, path = next(iter(paths.items()))
        _scaling(report, name, path)
        _compilations(report, name, path)
