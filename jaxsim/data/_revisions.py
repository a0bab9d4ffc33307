"""Which meaning a formula's text has, since a saved result holds only the text.

In revision 1, formulaic evaluates the text as it stands: ``^`` is exclusive or, a sum of booleans
is their "or", integers overflow, ``exp10(x)`` is ``x**10`` and ``lag`` runs across units.
"""

import contextlib
import contextvars
from collections.abc import Iterator

FORMULA_REVISION = 2

_REVISION = contextvars.ContextVar("formula_revision", default=FORMULA_REVISION)


@contextlib.contextmanager
def formulas_of_revision(revision: int) -> Iterator[None]:
    """Give formulas that first meet their data in this block the columns of that revision."""
    token = _REVISION.set(revision)
    try:
        yield
    finally:
        _REVISION.reset(token)


def is_first_revision() -> bool:
    return _REVISION.get() == 1
