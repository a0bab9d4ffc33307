"""From a model and data to a table of estimates."""

from jaxsim.fitting._fit import fit
from jaxsim.fitting._result import Result

__all__ = ["Result", "fit"]
