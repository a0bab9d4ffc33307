"""From a model and data to a table of estimates."""

from jaxsim.fitting._compare import compare
from jaxsim.fitting._compare import scales_of as scales_of
from jaxsim.fitting._derived import KrinskyRobb
from jaxsim.fitting._fit import fit
from jaxsim.fitting._methods import MASS, MSM, MSS, Indirect
from jaxsim.fitting._monte_carlo import monte_carlo
from jaxsim.fitting._options import MSL, AutoDraws
from jaxsim.fitting._options import nearest as nearest
from jaxsim.fitting._result import Result
from jaxsim.fitting._saving import load
from jaxsim.fitting._welfare import taste_sample as taste_sample

__all__ = [
    "MASS",
    "MSL",
    "MSM",
    "MSS",
    "AutoDraws",
    "Indirect",
    "KrinskyRobb",
    "Result",
    "compare",
    "fit",
    "load",
    "monte_carlo",
]
