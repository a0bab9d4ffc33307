"""The progress bar of a long fit."""

import sys
import time
from typing import Any

_QUIET_SECONDS = 2.0


def _is_watched() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """Counts evaluations. By default it appears after a wait, in a terminal or a notebook."""

    def __init__(self, show: bool | None) -> None:
        self._show = _is_watched() if show is None else show
        self._from = time.monotonic() + (_QUIET_SECONDS if show is None else 0)
        self._bar: Any = None
        self._count = 0

    def step(self, log_likelihood: float | None, n_draws: int) -> None:
        self._count += 1
        if not self._show or time.monotonic() < self._from:
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(desc="Fitting", unit=" steps", initial=self._count - 1, leave=False)
        level = "" if log_likelihood is None else f"log-likelihood {log_likelihood:,.3f}, "
        self._bar.set_postfix_str(f"{level}{n_draws:,} draws", False)
        self._bar.update()

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
