"""The options that describe random coefficients, in a logit or a probit."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxsim.errors import ModelError, did_you_mean
from jaxsim.models.mixture._distributions import DISTRIBUTIONS

STANDARD_NORMAL = "standard_normal"


def listed(items: Any) -> list[Any]:
    return [items] if isinstance(items, str | Mapping) or np.isscalar(items) else list(items)


def plain(label: Any) -> Any:
    """A NumPy scalar as Python's own, which a file can hold."""
    return label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label


def checked_correlated(correlated: Any) -> bool | list[str]:
    return (
        bool(correlated) if isinstance(correlated, bool | np.bool_ | None) else listed(correlated)
    )


def checked_random(
    random: Mapping[str, str] | None, *, may_be_standard: bool = False
) -> dict[str, str]:
    kinds = [*DISTRIBUTIONS, *[STANDARD_NORMAL] * may_be_standard]
    if random is not None and not isinstance(random, Mapping):
        raise ModelError("random must be a dict, such as {'price': 'normal'}.")
    for name, kind in (random or {}).items():
        if not isinstance(kind, str) or kind not in kinds:
            raise ModelError(
                f"random gives {name!r} the distribution {kind!r}. Choose one of "
                f"{', '.join(kinds)}.{did_you_mean(kind, kinds)}"
            )
    return dict(random or {})


def with_parameters(random: Mapping[str, str]) -> dict[str, str]:
    return {name: kind for name, kind in random.items() if kind != STANDARD_NORMAL}


def coefficients(given: Iterable[str], names: Sequence[str]) -> list[str]:
    """The names, with a factor or ``const`` spelt out as its coefficients."""
    return [name for one in given for name in _members(one, names)]


def by_coefficient(given: Mapping[str, str], names: Sequence[str]) -> dict[str, str]:
    """The same for a dict. What it says of one coefficient overrides what it says of a factor."""
    return {name: given.get(name, given[one]) for one in given for name in _members(one, names)}


def correlated_coefficients(given: bool | list[str], names: Sequence[str]) -> bool | list[str]:
    return given if isinstance(given, bool) else coefficients(given, names)


def _members(term: str, names: Sequence[str]) -> list[str]:
    """A name that stands for nothing stays, and is refused where it is looked up."""
    if term in names or not isinstance(term, str):
        return [term]
    # A formula respells its Python, so that poly(x,2) is named poly(x, 2).
    parts = [re.escape(part) for part in term.replace(" ", "").split(":")]
    spellings = [rf"({part}|C\(`?{part}`?(,.*)?\))(\[((?!\]:).)*\])?" for part in parts]
    pattern = re.compile(":".join(spellings))
    return [name for name in names if pattern.fullmatch(name.replace(" ", ""))] or [term]
