"""The library's own models and options, as a class's name and its constructor's arguments."""

import inspect
from typing import Any

from jaxsim import models, structural
from jaxsim.fitting.request._methods import MASS, MSM, MSS, Indirect
from jaxsim.fitting.request._options import MSL, AutoDraws
from jaxsim.models import Model


def known_classes() -> dict[str, type]:
    """The only classes that a file may name: exported models, and exported sets of options."""
    exported = (vars(layer)[name] for layer in (models, structural) for name in layer.__all__)
    kinds = [kind for kind in exported if issubclass(kind, Model)]
    return {kind.__name__: kind for kind in (*kinds, AutoDraws, Indirect, MASS, MSL, MSM, MSS)}


def arguments_of(value: Any) -> dict[str, Any] | None:
    """The arguments that build ``value`` again, or ``None`` if it is not of a known class."""
    if known_classes().get(type(value).__name__) is not type(value):
        return None
    names = inspect.signature(type(value)).parameters
    if not all(hasattr(value, name) for name in names):
        return None
    return {name: getattr(value, name) for name in names}
