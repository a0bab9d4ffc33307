"""Model specifications. Each binds to data and gives a :class:`Problem`."""

from jaxsim.models._likelihood import Likelihood
from jaxsim.models._logit import Logit, MixedLogit
from jaxsim.models._model import Model as Model
from jaxsim.models._model import Specification as Specification
from jaxsim.models._problem import Parameter as Parameter
from jaxsim.models._problem import Problem
from jaxsim.models._problem import UnitLikelihood as UnitLikelihood

__all__ = ["Likelihood", "Logit", "MixedLogit", "Problem"]
