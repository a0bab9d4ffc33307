"""Pure functions from pre-drawn uniforms to a probability or a conditional draw."""

from jaxsim.simulators._blocks import DrawBlocks as DrawBlocks
from jaxsim.simulators._blocks import log_mean_derivatives as log_mean_derivatives
from jaxsim.simulators._logit_terms import LogitTerms as LogitTerms
from jaxsim.simulators._mixed_logit import log_choice_probabilities as log_choice_probabilities
from jaxsim.simulators._mixed_logit import mixed_logit

__all__ = ["mixed_logit"]
