"""Estimators on arrays, and their variance formulas."""

from jaxsim.estimators._auxiliary import Autoregression, Auxiliary, BinaryLogit, LeastSquares
from jaxsim.estimators._binding import Binding as Binding
from jaxsim.estimators._binding import as_vector as as_vector
from jaxsim.estimators._binding import n_replicates as n_replicates
from jaxsim.estimators._binding import reshuffled as reshuffled
from jaxsim.estimators._covariance import clustered_cov, hessian_cov, opg_cov, sandwich_cov
from jaxsim.estimators._covariance import covariance as covariance
from jaxsim.estimators._estimate import Estimate
from jaxsim.estimators._gmm import as_scores as as_scores
from jaxsim.estimators._gmm import automatic_lags as automatic_lags
from jaxsim.estimators._gmm import gauss_newton as gauss_newton
from jaxsim.estimators._gmm import in_standard_errors as in_standard_errors
from jaxsim.estimators._gmm import inverse_diagonal as inverse_diagonal
from jaxsim.estimators._gmm import inverse_variance as inverse_variance
from jaxsim.estimators._gmm import moment_variance as moment_variance
from jaxsim.estimators._gmm import sensitivity as sensitivity
from jaxsim.estimators._indirect import indirect_inference
from jaxsim.estimators._minibatch import Minibatch
from jaxsim.estimators._msl import msl
from jaxsim.estimators._msm import msm, mss
from jaxsim.runtime._programs import compiled as compiled

__all__ = [
    "Autoregression",
    "Auxiliary",
    "BinaryLogit",
    "Estimate",
    "LeastSquares",
    "Minibatch",
    "clustered_cov",
    "hessian_cov",
    "indirect_inference",
    "msl",
    "msm",
    "mss",
    "opg_cov",
    "sandwich_cov",
]
