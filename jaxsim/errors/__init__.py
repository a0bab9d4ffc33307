"""Exceptions, warnings and status codes."""

from jaxsim.errors._exceptions import DataError, FitWarning, ModelError, SimulationWarning
from jaxsim.errors._status import Status

__all__ = ["DataError", "FitWarning", "ModelError", "SimulationWarning", "Status"]
