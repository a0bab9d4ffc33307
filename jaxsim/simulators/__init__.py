"""Pure functions from pre-drawn uniforms to a probability or a conditional draw."""

from jaxsim.simulators._affine import Derivatives as Derivatives
from jaxsim.simulators._affine import PerDraw as PerDraw
from jaxsim.simulators._affine import Placement as Placement
from jaxsim.simulators._affine import affine_derivatives as affine_derivatives
from jaxsim.simulators._affine import chain as chain
from jaxsim.simulators._blocks import DrawBlocks as DrawBlocks
from jaxsim.simulators._blocks import log_mean_derivatives as log_mean_derivatives
from jaxsim.simulators._logit_terms import Rivals as Rivals
from jaxsim.simulators._logit_terms import panel_terms as panel_terms
from jaxsim.simulators._logit_terms import single_case_terms as single_case_terms
from jaxsim.simulators._mixed_logit import log_choice_probabilities as log_choice_probabilities
from jaxsim.simulators._mixed_logit import mixed_logit

__all__ = ["mixed_logit"]
