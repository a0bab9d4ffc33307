"""Measurements in fresh processes, and tables that hold them to targets.

This module is imported by every measured process, so it imports nothing heavy.
"""

import json
import os
import platform
import subprocess
import sys
import tempfile
import textwrap
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

# The first two pin OpenBLAS to kernels that may be slower than its own choice, which would
# handicap a peer built on NumPy. The third would let a first fit skip compilation.
_REMOVED_VARIABLES = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "JAX_COMPILATION_CACHE_DIR")


class MeasurementError(RuntimeError):
    """A measured process failed."""


def _child(
    function: Callable,
    arguments: dict,
    variables: dict[str, str],
    seconds: float | None = None,
    python: str = sys.executable,
) -> subprocess.CompletedProcess[bytes]:
    environment = {k: v for k, v in os.environ.items() if k not in _REMOVED_VARIABLES}
    command = [python, "-m", f"{__package__}._child", function.__module__]
    return subprocess.run(
        [*command, function.__name__, json.dumps(arguments)],
        cwd=Path(__file__).parent.parent,
        env=environment | {"JAX_ENABLE_COMPILATION_CACHE": "false"} | variables,
        stdout=subprocess.PIPE,
        timeout=seconds,
    )


def measure(
    function: Callable[..., dict[str, Any]], *, python: str = sys.executable, **arguments: Any
) -> dict[str, Any]:
    """Call a module-level function in a new process.

    Arguments and results travel as JSON. The result gains ``peak_megabytes``, which covers the
    whole process, so a suite imports each package inside the function that measures it.
    """
    child = _child(function, arguments, {}, python=python)
    if child.returncode != 0:
        raise MeasurementError(f"{function.__name__} exited with status {child.returncode}.")
    return json.loads(child.stdout.splitlines()[-1])


@dataclass(frozen=True)
class Series:
    """What a process gave before it ended, and why it ended early, if it did."""

    values: list[dict[str, Any]]
    ending: str

    def cell(self, k: int, text: Callable[[dict[str, Any]], str]) -> str:
        return text(self.values[k]) if k < len(self.values) else self.ending


def series(
    function: Callable[..., Iterator[dict[str, Any]]],
    seconds: float,
    variables: dict[str, str],
    **arguments: Any,
) -> Series:
    """Like :func:`measure` for a generator, with a time limit and variables for its environment."""
    try:
        child = _child(function, arguments, variables, max(seconds, 0))
        output, ending = child.stdout, "failed" if child.returncode else ""
    except subprocess.TimeoutExpired as late:
        output, ending = late.stdout or b"", "ran out of time"
    return Series([json.loads(line) for line in output.splitlines() if line[:2] == b'{"'], ending)


def timed(function: Callable[..., dict[str, Any]], *args: Any, **kwargs: Any) -> dict[str, Any]:
    """Call a function and add ``seconds``, the wall-clock time, to its result."""
    start = time.perf_counter()
    values = function(*args, **kwargs)
    return {**values, "seconds": time.perf_counter() - start}


@contextmanager
def recorded_compilations() -> Iterator[list[float]]:
    """Yield a list that gains the duration of each program XLA compiles inside the block."""
    from jax import monitoring

    durations: list[float] = []

    def listen(event: str, duration: float, **_: Any) -> None:
        if "backend_compile" in event:
            durations.append(duration)

    monitoring.register_event_duration_secs_listener(listen)
    try:
        yield durations
    finally:
        monitoring.unregister_event_duration_listener(listen)


@contextmanager
def earlier_source(report: "Report", commit: str) -> Iterator[str]:
    """Yield a folder that holds a commit's jaxsim, or nothing if git does not have it."""
    command = ["git", "archive", commit, "jaxsim"]
    archive = subprocess.run(command, cwd=Path(__file__).parent.parent, capture_output=True)
    if archive.returncode:
        report.note(f"The comparison with commit {commit} is skipped: git does not have it.")
        yield ""
        return
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield folder


def import_jaxsim(source: str) -> None:
    """That of an :func:`earlier_source`, or else today's."""
    sys.path[:0] = [source] * bool(source)
    import jaxsim

    if not jaxsim.__file__.startswith(source):
        raise RuntimeError(f"jaxsim came from {jaxsim.__file__}, and not from {source}.")


def jax_devices() -> dict[str, Any]:
    """What JAX computes on. It runs in a child, since a process that asks keeps a GPU's memory."""
    import jax

    devices = jax.devices()
    return {"backend": jax.default_backend(), "kind": devices[0].device_kind, "count": len(devices)}


def describe_machine() -> str:
    """The hardware, how busy it is before anything is measured, and the part that JAX uses."""
    load, devices = os.getloadavg()[0], measure(jax_devices)
    processor = platform.machine()
    if (cpuinfo := Path("/proc/cpuinfo")).exists():
        lines = [line for line in cpuinfo.read_text().splitlines() if line.startswith("model name")]
        processor = lines[0].partition(":")[2].strip() if lines else processor
    n_cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    return (
        f"{processor}, {n_cores} cores, load {load:.1f}, {platform.system()}, "
        f"Python {platform.python_version()}, JAX backend {devices['backend']} "
        f"({devices['count']} x {devices['kind']})"
    )


@dataclass(frozen=True)
class Row:
    """A line of a table: its cells, the target in words, and whether that is met."""

    cells: Sequence[str]
    target: str
    met: bool


def ratio_row(
    label: str,
    base: float,
    other: float,
    unit: str,
    *,
    at_least: float | None = None,
    at_most: float | None = None,
) -> Row:
    """Two measurements, with ``other / base`` held to one bound."""
    ratio = other / base
    digits = 2 if unit == "s" else 0
    cells = [label, f"{base:.{digits}f} {unit}", f"{other:.{digits}f} {unit}", f"{ratio:.1f}x"]
    if at_least is not None and at_most is None:
        return Row(cells, f">= {at_least:g}x", ratio >= at_least)
    if at_most is not None and at_least is None:
        return Row(cells, f"<= {at_most:g}x", ratio <= at_most)
    raise TypeError("Give exactly one of at_least and at_most.")


@dataclass
class Report:
    """Prints results as they come, and remembers missed targets and wrong answers."""

    missed: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        print("\n" + textwrap.fill(text, width=100), flush=True)

    def require(self, condition: bool, failure: str) -> None:
        """Fail the whole run, though without stopping it, unless the condition holds."""
        if not condition:
            self.failures.append(failure)

    def table(self, header: Sequence[str], rows: Sequence[Row]) -> str:
        lines = [[*header, "target", "met"]]
        lines += [
            [*row.cells, row.target, ("yes" if row.met else "NO") * bool(row.target)]
            for row in rows
        ]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        text = "\n".join(
            "  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for label, *cells in lines
        )
        print(f"\n{text}", flush=True)
        self.missed += [f"{header[0]}: {row.cells[0]}" for row in rows if not row.met]
        return text

    def conclude(self) -> None:
        print()
        for label in self.missed:
            print(f"Missed target. {label}")
        for failure in self.failures:
            print(f"FAILED. {failure}")
        if not self.missed and not self.failures:
            print("Every target that was measured is met.")
