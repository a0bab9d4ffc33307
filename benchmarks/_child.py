"""Print each measurement as JSON: ``python -m benchmarks._child MODULE NAME JSON``."""

import importlib
import json
import resource
import sys
from pathlib import Path


def peak_megabytes() -> float:
    """The largest resident size that this process has had."""
    status = Path("/proc/self/status")
    if not status.exists():
        # macOS has no /proc, and counts ru_maxrss in bytes.
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    # On Linux ru_maxrss starts from the parent's size, whereas VmHWM starts afresh at exec.
    line = next(line for line in status.read_text().splitlines() if line.startswith("VmHWM:"))
    return int(line.split()[1]) * 1024 / 1e6


if __name__ == "__main__":
    module, name, arguments = sys.argv[1:]
    values = getattr(importlib.import_module(module), name)(**json.loads(arguments))
    for one in [values] if isinstance(values, dict) else values:
        print("\n" + json.dumps({**one, "peak_megabytes": peak_megabytes()}), flush=True)
