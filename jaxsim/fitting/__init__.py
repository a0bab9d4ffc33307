"""From a model and data to a table of estimates."""

from jaxsim.fitting._fit import fit
from jaxsim.fitting._methods import MASS, MSM, MSS
from jaxsim.fitting._options import MSL, AutoDraws
from jaxsim.fitting._result import Result

__all__ = ["MASS", "MSL", "MSM", "MSS", "AutoDraws", "Result", "fit"]
