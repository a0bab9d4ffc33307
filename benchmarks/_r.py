"""Finding R, and running the scripts that measure R's packages."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

from ._harness import _REMOVED_VARIABLES, MeasurementError

HOW_TO_INSTALL = (
    "Install micromamba and run `make bench`, which then takes R from conda-forge. Or, in an R of "
    "your own, install mvtnorm (1.4 or later), mlogit and jsonlite, and put its Rscript on PATH or "
    "in JAXSIM_RSCRIPT."
)

_FOLDER = Path(__file__).parent


def find_rscript() -> str | None:
    """Rscript from JAXSIM_RSCRIPT, else from the R that ``make bench`` builds, else from PATH."""
    if named := os.environ.get("JAXSIM_RSCRIPT"):
        if found := shutil.which(named):
            return found
        raise MeasurementError(f"JAXSIM_RSCRIPT is {named!r}, which is not a program.")
    for environment in (Path(sys.prefix), _FOLDER.parent / ".venv"):
        if found := shutil.which(environment / "r" / "bin" / "Rscript"):
            return found
    return shutil.which("Rscript")


def _output(rscript: str, name: str, arguments: list[str]) -> str:
    environment = {k: v for k, v in os.environ.items() if k not in _REMOVED_VARIABLES}
    child = subprocess.run(
        [rscript, *arguments], env=environment, stdout=subprocess.PIPE, text=True
    )
    if child.returncode != 0:
        raise MeasurementError(f"{name} exited with status {child.returncode}.")
    return child.stdout


def package_versions(rscript: str, packages: list[str]) -> dict[str, str]:
    """The versions of R itself, as ``base``, and of those of the packages that are installed."""
    program = (
        "for (name in commandArgs(TRUE)) if (nzchar(system.file(package = name))) "
        "writeLines(paste(name, packageVersion(name)))"
    )
    words = _output(rscript, "Rscript", ["-e", program, "base", *packages]).split()
    return dict(zip(words[::2], words[1::2], strict=True))


def measure_in_r(rscript: str, script: str, *arguments: Any) -> dict[str, Any]:
    """Run a script from this folder in a new process. Its last line of output is JSON."""
    output = _output(rscript, script, [str(_FOLDER / script), *map(str, arguments)])
    return json.loads(output.splitlines()[-1])
