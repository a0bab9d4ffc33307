"""Estimators on arrays, and their variance formulas."""

from jaxsim.estimators._covariance import clustered_cov, hessian_cov, opg_cov, sandwich_cov
from jaxsim.estimators._covariance import covariance as covariance
from jaxsim.estimators._estimate import Estimate
from jaxsim.estimators._msl import msl
from jaxsim.estimators._sample import Sample as Sample
from jaxsim.estimators._sample import autodiff_derivatives as autodiff_derivatives
from jaxsim.estimators._sample import block_shape as block_shape

__all__ = ["Estimate", "clustered_cov", "hessian_cov", "msl", "opg_cov", "sandwich_cov"]
