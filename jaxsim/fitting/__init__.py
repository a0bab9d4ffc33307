"""From a model and data to a table of estimates."""

from jaxsim.fitting._fit import fit
from jaxsim.fitting._options import MSL, AutoDraws
from jaxsim.fitting._result import Result

__all__ = ["MSL", "AutoDraws", "Result", "fit"]
