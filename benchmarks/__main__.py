"""Run the named suites, or all but the long ones."""

import argparse
import importlib
import pkgutil
import sys
from pathlib import Path

from ._harness import MeasurementError, Report, describe_machine

LONG = "gpu", "large", "many_models"


def main() -> int:
    """Return 1 if an answer was wrong. Missed targets depend on the machine: they only show."""
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    suites = sorted(module.name for module in modules if not module.name.startswith("_"))
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=f"one of: {', '.join(suites)}")
    names = parser.parse_args().names or [name for name in suites if name not in LONG]
    if unknown := [name for name in names if name not in suites]:
        parser.error(f"no suite named {', '.join(unknown)}; choose from {', '.join(suites)}")

    report = Report()
    report.note(describe_machine())
    for name in names:
        print(f"\n== {name} ==", flush=True)
        try:
            importlib.import_module(f"{__package__}.{name}").run(report)
        except MeasurementError as error:
            report.require(False, str(error))
    report.conclude()
    return 1 if report.failures else 0


if __name__ == "__main__":
    sys.exit(main())
