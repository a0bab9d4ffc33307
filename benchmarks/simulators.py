"""Every simulator of a probability, by its error when each is given the same time."""

import math
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, special

from ._harness import Report, Row, measure

N_SEEDS = 32
# Draws in one call. A simulator gets as many calls as fit in the time of GHK_CALLS calls of GHK.
N_DRAWS = 512
GHK_CALLS = 8
MOST_CALLS = 64
N_REPEATS = 9
BANDWIDTHS = (0.02, 0.1, 0.3)
NAMES = ["ghk", "adapt", "freq", "import", "stern", "cylinder", "logit", "probit", "factor"]


class Case(NamedTuple):
    """Limits on a normal vector with unit variances."""

    label: str
    lower: np.ndarray
    upper: np.ndarray
    correlation: np.ndarray
    loadings: np.ndarray | None
    """On the one common factor, if there is one."""
    exact: float
    """The log probability."""


def _one_factor(label: str, lower: Any, upper: Any, loadings: np.ndarray) -> Case:
    lower, upper, _ = np.broadcast_arrays(lower, upper, loadings)
    factor = np.linspace(-15, 15, 6001)
    a, b = ((x - factor[:, None] * loadings) / np.sqrt(1 - loadings**2) for x in (lower, upper))
    # Reflected into the lower tail, where the difference does not cancel.
    given = np.where(a > 0, special.ndtr(-a) - special.ndtr(-b), special.ndtr(b) - special.ndtr(a))
    mass = integrate.trapezoid(given.prod(axis=1) * np.exp(-(factor**2) / 2), factor)
    correlation = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    return Case(label, lower, upper, correlation, loadings, math.log(mass / math.sqrt(2 * math.pi)))


def _general(label: str, upper: list[float], correlations: list[float]) -> Case:
    """Four upper limits, by a Gauss–Legendre rule over three elements and Φ for the last."""
    correlation = np.eye(4)
    correlation[np.triu_indices(4, 1)] = correlations
    correlation += np.triu(correlation, 1).T
    chol = np.linalg.cholesky(correlation)
    nodes, weights = np.polynomial.legendre.leggauss(96)
    halves = (np.array(upper[:3]) + 8) / 2
    grid = np.stack(np.meshgrid(*(halves[:, None] * (nodes + 1) - 8), indexing="ij"), axis=-1)
    e = grid @ np.linalg.inv(chol[:3, :3]).T
    last = special.ndtr((upper[3] - e @ chol[3, :3]) / chol[3, 3])
    mass = (np.exp(-(e**2).sum(axis=-1) / 2) * last) @ weights @ weights @ weights
    mass *= np.prod(halves / np.diag(chol)[:3]) / (2 * math.pi) ** 1.5
    return Case(label, np.full(4, -np.inf), np.array(upper), correlation, None, math.log(mass))


def _cases(n_dims: int) -> list[Case]:
    if n_dims == 4:
        return [
            _general("general A", [-1, -0.75, -0.5, -0.2], [0.2, 0.3, 0.1, 0.4, 0.3, 0.5]),
            _general("general B", [0.0, 0, 0, 0], [0.2, 0.2, 0.2, 0.4, 0.4, 0.6]),
            _general("general C", [1.0, 1, 1, 1], [0.9, 0, 0, 0, 0, 0.95]),
            _general("general D", [1.5, 0.75, 0.5, 0.75], [0.5, 0.2, 0.1, 0.5, 0.2, 0.5]),
        ]
    rng = np.random.default_rng(n_dims)
    equal, varied = np.full(n_dims, math.sqrt(0.5)), rng.uniform(0.3, 0.9, n_dims)
    centre = varied * rng.normal() + np.sqrt(1 - varied**2) * rng.normal(size=n_dims)
    odd = np.arange(n_dims) % 2 == 1
    return [
        _one_factor("orthant", 0.0, np.inf, equal),
        _one_factor("alternating", np.where(odd, -np.inf, 0), np.where(odd, 0, np.inf), equal),
        _one_factor("box", centre - 1, centre + 1, varied),
        _one_factor("tail", np.linspace(2, 5, n_dims), np.inf, varied),
    ]


def _settings(name: str, case: Case) -> list[tuple]:
    """The arguments to try for a simulator. There are none if it does not apply."""
    chol = np.linalg.cholesky(case.correlation)
    if name == "factor":
        if case.loadings is None:
            return []
        return [(case.lower, case.upper, case.loadings[:, None], np.sqrt(1 - case.loadings**2))]
    if name not in ("logit", "probit"):
        return [(case.lower, case.upper, chol)]
    above = np.isfinite(case.lower)
    if (above & np.isfinite(case.upper)).any():
        return []
    # The first alternative has utility zero, and each rival beats it when one limit is broken.
    mean = np.r_[0, np.where(above, case.lower, -case.upper)]
    factor = np.vstack([0 * chol[0], np.where(above, -1, 1)[:, None] * chol])
    return [(mean, factor, bandwidth) for bandwidth in BANDWIDTHS]


def _simulators() -> dict[str, Callable[..., Any]]:
    from jaxsim import simulators

    def first(kernel: Callable[..., Any]) -> Callable[..., Any]:
        return lambda mean, chol, bandwidth, u: kernel(mean, chol, u, bandwidth=bandwidth)[0]

    return {
        "ghk": simulators.ghk,
        "adapt": lambda *arguments: simulators.ghk(*arguments, adapt=True),
        "freq": simulators.frequency,
        "import": simulators.importance,
        "stern": simulators.stern,
        "cylinder": simulators.parabolic_cylinder,
        "logit": first(simulators.logit_kernel),
        "probit": first(simulators.probit_kernel),
        "factor": simulators.factor_analytic,
    }


def compare(n_dims: int) -> dict[str, Any]:
    """Each simulator's time for a call, its number of calls, and its error on each case."""
    import jax

    from jaxsim import draws

    jax.config.update("jax_enable_x64", True)
    points = np.asarray(draws.uniforms(jax.random.key(0), N_SEEDS, MOST_CALLS * N_DRAWS, n_dims))
    blocks = points.reshape(N_SEEDS, MOST_CALLS, N_DRAWS, n_dims).swapaxes(0, 1)
    full, narrow = ([jax.device_put(b[..., :n].copy()) for b in blocks] for n in (n_dims, 1))
    cases = _cases(n_dims)
    runs = {}
    for name, simulator in _simulators().items():
        # Each seed has its own copy of the problem, as each unit of a sample would, so that a
        # simulator pays in every call for whatever it prepares.
        settings = [
            [jax.device_put([np.stack([x] * N_SEEDS) for x in s]) for s in _settings(name, case)]
            for case in cases
        ]
        if settings[0]:
            function = jax.jit(jax.vmap(simulator))
            runs[name] = function, settings, narrow if name == "factor" else full

    # The simulators alternate, and so meet the same load. The first round compiles.
    seconds: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(1 + N_REPEATS):
        for name, (function, settings, uniforms) in runs.items():
            start = time.perf_counter()
            function(*settings[0][0], uniforms[0]).block_until_ready()
            seconds[name].append((time.perf_counter() - start) / N_SEEDS)
    cost = {name: float(np.median(times[1:])) for name, times in seconds.items()}
    calls = {n: min(max(round(GHK_CALLS * cost["ghk"] / cost[n]), 1), MOST_CALLS) for n in runs}

    def error(name: str, arguments: Any, exact: float) -> float:
        function, _, uniforms = runs[name]
        logs = np.array([function(*arguments, u) for u in uniforms[: calls[name]]])
        pooled = np.logaddexp.reduce(logs, axis=0) - math.log(len(logs))
        return float(np.sqrt(np.mean((pooled - exact) ** 2)))

    results = []
    for k, case in enumerate(cases):
        errors = {
            name: min(error(name, arguments, case.exact) for arguments in settings[k])
            for name, (_, settings, _) in runs.items()
            if settings[k]
        }
        results.append({"label": case.label, "exact": case.exact, "errors": errors})
    return {"cost": cost, "calls": calls, "cases": results}


def run(report: Report) -> None:
    report.note(f"jax {version('jax')}, float64. Each number of dimensions has its own process.")
    rows, costs = [], []
    for n_dims in (2, 4, 5, 10, 20):
        values = measure(compare, n_dims=n_dims)
        for case in values["cases"]:
            label, errors = f"{n_dims} {case['label']}", case["errors"]
            cells = [f"{errors[name]:.1e}" if name in errors else "" for name in NAMES]
            best = min(error for name, error in errors.items() if name != "factor")
            met = min(errors["ghk"], errors["adapt"]) <= 2 * best
            rows.append(Row([label, f"{case['exact']:.2f}", *cells], "GHK <= 2x best", met))
            # Thousands of tilted draws are right to well under a hundredth on every case.
            report.require(errors["adapt"] < 0.02, f"{label}: GHK disagrees with quadrature.")
        cost, calls = values["cost"], values["calls"]
        cells = [f"{1e6 * cost[n]:.0f} x {calls[n]}" if n in cost else "" for n in NAMES]
        shares = [calls[n] * cost[n] / (GHK_CALLS * cost["ghk"]) for n in cost]
        equal = 2 / 3 <= min(shares) and max(shares) <= 3 / 2
        costs.append(Row([f"{n_dims} dimensions", *cells], "within 1.5x", equal))
    report.table(["Error at equal time", "log P", *NAMES], rows)
    report.note(
        f"The root mean square error of the log probability over {N_SEEDS} scramblings of Sobol "
        "points, against quadrature. It is infinite if some scrambling gave a probability of zero. "
        "The columns are ghk, ghk with adapt=True, frequency, importance, stern, "
        "parabolic_cylinder, logit_kernel, probit_kernel and factor_analytic. The kernels need "
        f"one-sided limits, and get the best of the bandwidths {BANDWIDTHS} in hindsight. "
        "factor_analytic is told the one factor behind the correlations, so the target, which is "
        "for the better GHK, leaves it out. The orthants have correlations of one half, and the "
        "tail has lower limits from 2 to 5."
    )
    report.table(["Microseconds x calls", *NAMES], costs)
    report.note(
        f"A call takes {N_DRAWS} draws. Each simulator averages as many calls, on successive "
        f"points, as fit in the time of {GHK_CALLS} calls of ghk. Times leave out compilation, "
        "derivatives and making the uniforms."
    )
