"""Exceptions, warnings and status codes."""

from jaxsim.errors._exceptions import DataError, FitWarning, ModelError
from jaxsim.errors._status import Status

__all__ = ["DataError", "FitWarning", "ModelError", "Status"]
