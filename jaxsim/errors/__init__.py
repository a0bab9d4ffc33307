"""Exceptions, warnings and status codes."""

from jaxsim.errors._counts import for_a_fit as for_a_fit
from jaxsim.errors._counts import is_count as is_count
from jaxsim.errors._counts import require_count as require_count
from jaxsim.errors._counts import require_few_parameters as require_few_parameters
from jaxsim.errors._exceptions import DataError, FitWarning, ModelError, SimulationWarning
from jaxsim.errors._forks import require_unforked as require_unforked
from jaxsim.errors._spelling import did_you_mean as did_you_mean
from jaxsim.errors._spelling import near_names as near_names
from jaxsim.errors._spelling import spell_checked as spell_checked
from jaxsim.errors._status import Status

__all__ = ["DataError", "FitWarning", "ModelError", "SimulationWarning", "Status"]
