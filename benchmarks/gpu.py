"""Each family of models on JAX's default device: checked against the CPU, and timed beside it."""

import concurrent.futures
import importlib.util
import os
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from . import large
from ._families import FAMILIES, N_DRAWS
from ._harness import Report, Row, Series, jax_devices, measure, recorded_compilations, series

SAVED = Path(__file__).parent.parent / "build" / "gpu.txt"
# Of eight minutes, this leaves time to start and to print.
SECONDS, SECONDS_TO_CHECK = 440, 160
# In standard errors. In float64 only the order of sums differs, and so where a search stops. In
# float32 it stops sooner.
MOST_GAP = {"float64": 1e-4, "float32": 0.02}
TIMES_THE_CPU, TIMES_XLOGIT = 20, 10
# Its sizes reach a million choices, and xlogit fits it too.
HEADLINE = "mixed logit"
HEADER = "model,size,float64 gap,float32 gap,first fit,compiling,second fit,peak,CPU,xlogit"


def _fit(job: tuple, **changes: Any) -> Any:
    import jaxsim

    model, data, options = job
    with warnings.catch_warnings(action="ignore", category=jaxsim.SimulationWarning):
        result = jaxsim.fit(model, data, progress=False, **options | changes)
    if not result.converged or "fitted in float64" in result.message:
        raise RuntimeError(result.message)
    return result


def gaps(name: str, size: int) -> Iterator[dict[str, Any]]:
    """In each precision, the furthest that an estimate or its error is from the CPU's."""
    import jax

    job = FAMILIES[name].job(size)
    usual = _fit(job, devices=jax.devices("cpu")[:1])
    for dtype in MOST_GAP:
        result = _fit(job, dtype=dtype)
        moves = (abs(result.params - usual.params) + abs(result.bse - usual.bse)) / usual.bse
        yield {"gap": float(moves.max(skipna=False))}


def times(name: str, sizes: list[int]) -> Iterator[dict[str, Any]]:
    """The sizes rise, so the process's peak so far is that of the last."""
    import jax

    for size in sizes:
        job, seconds = FAMILIES[name].job(size), []
        with recorded_compilations() as compilations:
            for _ in range(2):
                began = time.perf_counter()
                _fit(job)
                seconds.append(time.perf_counter() - began)
        peak = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
        yield {"seconds": seconds, "compiling": sum(compilations), "peak": peak and peak / 1e6}


def xlogit_times(sizes: list[int]) -> Iterator[dict[str, Any]]:
    """It takes the GPU whenever it finds CuPy. A first, small fit compiles CuPy's kernels."""
    import xlogit

    for number, size in enumerate([100, *sizes]):
        frame, names, model = large.sample(size), list(large.MEANS), xlogit.MixedLogit()
        cases = frame["person"] * large.N_CASES + frame["case"]
        began = time.perf_counter()
        model.fit(
            *(frame[names], frame["chosen"], names, frame["alt"], cases),
            randvars=dict.fromkeys(names, "n"),
            panels=frame["person"],
            n_draws=N_DRAWS,
            batch_size=min(max(10**6 // size, 1), N_DRAWS),
            verbose=0,
        )
        if number:
            yield {"seconds": [time.perf_counter() - began]}


def _checked(sizes: dict[str, list[int]], deadline: float) -> dict[str, Series]:
    """Nothing is timed here, so several processes may share the device."""

    def check(name: str) -> Series:
        sharing = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        return series(gaps, deadline - time.monotonic(), sharing, name=name, size=sizes[name][0])

    with concurrent.futures.ThreadPoolExecutor(max((os.cpu_count() or 1) // 2, 1)) as pool:
        return dict(zip(sizes, pool.map(check, sizes), strict=True))


def _timed(
    sizes: dict[str, list[int]], rivals: Sequence[str], deadline: float
) -> dict[tuple[str, str], Series]:
    """One process at a time, each with its share of the time that the earlier ones have left."""
    runs = [(name, side) for name in sizes for side in ("device", *rivals)]
    runs = [(name, side) for name, side in runs if side != "xlogit" or name == HEADLINE]
    shares, found = [3 if name == HEADLINE else 1 for name, _ in runs], {}
    for k, (name, side) in enumerate(runs):
        seconds = (deadline - time.monotonic()) * shares[k] / sum(shares[k:])
        if side == "xlogit":
            found[name, side] = series(xlogit_times, seconds, {}, sizes=sizes[name])
        else:
            where = {"JAX_PLATFORMS": "cpu"} if side == "CPU" else {}
            found[name, side] = series(times, seconds, where, name=name, sizes=sizes[name])
    return found


def _row(name: str, k: int, size: int, check: Series, timed: dict[tuple[str, str], Series]) -> Row:
    units = FAMILIES[name].units if name in FAMILIES else ""
    cells = [name, f"{size:,} {units}"]
    cells += ["" if k else check.cell(j, lambda one: f"{one['gap']:.0e}") for j in range(2)]
    own, ratios = timed[name, "device"], {}
    cells += [
        own.cell(k, lambda one: f"{one['seconds'][0]:.1f} s"),
        own.cell(k, lambda one: f"{one['compiling']:.1f} s"),
        own.cell(k, lambda one: f"{one['seconds'][1]:.2f} s"),
        own.cell(k, lambda one: f"{one['peak'] or one['peak_megabytes']:,.0f} MB"),
    ]
    for side in "CPU", "xlogit":
        rival = timed.get((name, side))
        text = "" if rival is None else rival.cell(k, lambda one: f"{one['seconds'][-1]:.2f} s")
        if rival is not None and k < min(len(own.values), len(rival.values)):
            ratios[side] = rival.values[k]["seconds"][-1] / own.values[k]["seconds"][-1]
            text += f" ({ratios[side]:.1f}x)"
        cells.append(text)
    goals = {"CPU": TIMES_THE_CPU, "xlogit": TIMES_XLOGIT}
    goals = {side: goal for side, goal in goals.items() if (name, side) in timed}
    if name != HEADLINE or size != FAMILIES[name].sizes[-1]:
        goals = {}
    target = ", ".join(f"{side} >= {goal}x" for side, goal in goals.items())
    return Row(cells, target, all(ratios.get(side, 0) >= goal for side, goal in goals.items()))


def run(report: Report, sizes: dict[str, list[int]] | None = None, saved: Path = SAVED) -> None:
    began, device = time.monotonic(), measure(jax_devices)
    sizes = sizes or {name: list(family.sizes) for name, family in FAMILIES.items()}
    rivals = []
    if device["backend"] != "cpu":
        has_xlogit = all(map(importlib.util.find_spec, ("cupy", "xlogit")))
        rivals = ["CPU", "xlogit"][: 1 + has_xlogit]
    title = f"Device: {device['kind']} ({device['backend']}), with {os.cpu_count()} CPU cores."
    report.note(
        f"{title} A gap is from the CPU's fit, in standard errors. Times are in float64, and those "
        "of rivals are for a second fit. The peak is the device's, or on a CPU the process's. A "
        "blank rival was not run: it needs a GPU, and xlogit also CuPy."
    )
    checks = _checked(sizes, began + SECONDS_TO_CHECK)
    timed = _timed(sizes, rivals, began + SECONDS)

    for name, check in checks.items():
        report.require(not check.ending, f"{name}: the check {check.ending}.")
        for (dtype, most), one in zip(MOST_GAP.items(), check.values, strict=False):
            report.require(one["gap"] <= most, f"{name}: {dtype} is {one['gap']:.2g} from the CPU.")
    for (name, side), one in timed.items():
        report.require(side == "xlogit" or one.ending != "failed", f"{name}: the {side} failed.")
    rows = [
        _row(name, k, size, checks[name], timed)
        for name in sizes
        for k, size in enumerate(sizes[name])
    ]
    saved.parent.mkdir(parents=True, exist_ok=True)
    saved.write_text(f"{title}\n\n{report.table(HEADER.split(','), rows)}\n", encoding="utf-8")
    report.note(f"The table is saved as {os.path.relpath(saved)}.")
