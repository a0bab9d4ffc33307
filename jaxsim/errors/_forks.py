"""Refusing to compute in a process that was forked after JAX had started.

A fork copies JAX's runtime without its threads, so the first computation would wait for ever.
"""

import contextlib
import os
import sys
from pathlib import Path

from jaxsim.errors._exceptions import ModelError

_FORKED_WITHOUT_EXEC = 0x40
"""The flag of such a process in Linux's ``/proc/self/stat``."""


def _has_jax_started() -> bool:
    # Every public way of asking would start it.
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _lost_its_threads() -> bool:
    """Whether that happened before jaxsim was imported. Only Linux can tell."""
    with contextlib.suppress(OSError):
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        names = (path.read_bytes() for path in Path("/proc/self/task").glob("*/comm"))
        return bool(flags & _FORKED_WITHOUT_EXEC) and not any(b"XLA" in name for name in names)
    return False


def _note_fork() -> None:
    global _is_forked_late
    _is_forked_late = _has_jax_started()


_is_forked_late = _has_jax_started() and _lost_its_threads()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def require_unforked() -> None:
    if _is_forked_late:
        raise ModelError(
            "This process was forked after JAX had started, and JAX cannot compute in it. Start "
            "the workers by 'spawn', as in multiprocessing.get_context('spawn').Pool(), or fork "
            "them before the first fit."
        )
