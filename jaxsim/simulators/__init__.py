"""Pure functions from pre-drawn uniforms to a probability or a conditional draw."""

from jaxsim.simulators._accept_reject import accept_reject
from jaxsim.simulators._affine import Derivatives as Derivatives
from jaxsim.simulators._affine import PerDraw as PerDraw
from jaxsim.simulators._affine import Placement as Placement
from jaxsim.simulators._affine import affine_derivatives as affine_derivatives
from jaxsim.simulators._affine import chain as chain
from jaxsim.simulators._affine import linear_derivatives as linear_derivatives
from jaxsim.simulators._affine import pair_numbers as pair_numbers
from jaxsim.simulators._affine import pairs as pairs
from jaxsim.simulators._affine import take as take
from jaxsim.simulators._autodiff_terms import added_terms as added_terms
from jaxsim.simulators._autodiff_terms import autodiff_terms as autodiff_terms
from jaxsim.simulators._autodiff_terms import case_terms as case_terms
from jaxsim.simulators._autodiff_terms import index_terms as index_terms
from jaxsim.simulators._autodiff_terms import indices_of as indices_of
from jaxsim.simulators._autodiff_terms import with_two_derivatives as with_two_derivatives
from jaxsim.simulators._blocks import DrawBlocks as DrawBlocks
from jaxsim.simulators._blocks import log_mean_derivatives as log_mean_derivatives
from jaxsim.simulators._cholesky import cholesky_with_inverse as cholesky_with_inverse
from jaxsim.simulators._control_variates import control_variates
from jaxsim.simulators._envelopes import proposals_by_ghk as proposals_by_ghk
from jaxsim.simulators._envelopes import proposals_independent as proposals_independent
from jaxsim.simulators._factor_analytic import factor_analytic
from jaxsim.simulators._frequency import frequency
from jaxsim.simulators._ghk import ghk, ghk_draws
from jaxsim.simulators._ghk_derivatives import ghk_derivatives as ghk_derivatives
from jaxsim.simulators._gibbs import gibbs
from jaxsim.simulators._importance import importance
from jaxsim.simulators._inverse_probability import inverse_probability
from jaxsim.simulators._logit_kernel import logit_kernel
from jaxsim.simulators._logit_terms import Rivals as Rivals
from jaxsim.simulators._logit_terms import mean_probabilities as mean_probabilities
from jaxsim.simulators._logit_terms import panel_terms as panel_terms
from jaxsim.simulators._logit_terms import single_case_terms as single_case_terms
from jaxsim.simulators._logit_terms import utility_terms as utility_terms
from jaxsim.simulators._metropolis import metropolis
from jaxsim.simulators._mixed_logit import log_choice_probabilities as log_choice_probabilities
from jaxsim.simulators._mixed_logit import mixed_logit
from jaxsim.simulators._parabolic_cylinder import parabolic_cylinder
from jaxsim.simulators._probit_kernel import probit_kernel
from jaxsim.simulators._rejection import rejection
from jaxsim.simulators._smoothing import smooth_choice, smooth_step
from jaxsim.simulators._stern import stern
from jaxsim.simulators._sweep import Rectangle as Rectangle
from jaxsim.simulators._sweep import log_mean_exp as log_mean_exp
from jaxsim.simulators._sweep import remote as remote
from jaxsim.simulators._sweep import sweep as sweep
from jaxsim.simulators._tilting import minimax_tilt as minimax_tilt
from jaxsim.simulators._tilting import tightest_first as tightest_first
from jaxsim.simulators._tilting import tilted as tilted

__all__ = [
    "accept_reject",
    "control_variates",
    "factor_analytic",
    "frequency",
    "ghk",
    "ghk_draws",
    "gibbs",
    "importance",
    "inverse_probability",
    "logit_kernel",
    "metropolis",
    "mixed_logit",
    "parabolic_cylinder",
    "probit_kernel",
    "rejection",
    "smooth_choice",
    "smooth_step",
    "stern",
]
