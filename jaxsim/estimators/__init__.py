"""Estimators on arrays, and their variance formulas."""

from jaxsim.estimators._covariance import clustered_cov, hessian_cov, opg_cov, sandwich_cov
from jaxsim.estimators._covariance import covariance as covariance
from jaxsim.estimators._estimate import Estimate
from jaxsim.estimators._gmm import as_scores as as_scores
from jaxsim.estimators._gmm import gauss_newton as gauss_newton
from jaxsim.estimators._gmm import inverse_variance as inverse_variance
from jaxsim.estimators._gmm import moment_variance as moment_variance
from jaxsim.estimators._minibatch import Minibatch
from jaxsim.estimators._msl import msl
from jaxsim.estimators._msm import msm, mss
from jaxsim.estimators._sample import Sample as Sample
from jaxsim.estimators._sample import autodiff_derivatives as autodiff_derivatives
from jaxsim.estimators._sample import block_shape as block_shape
from jaxsim.estimators._shards import device_list as device_list
from jaxsim.estimators._shards import mesh_of as mesh_of
from jaxsim.estimators._shards import on_shards as on_shards
from jaxsim.estimators._team import Team as Team

__all__ = [
    "Estimate",
    "Minibatch",
    "clustered_cov",
    "hessian_cov",
    "msl",
    "msm",
    "mss",
    "opg_cov",
    "sandwich_cov",
]
