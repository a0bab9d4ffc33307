"""Functions of the standard normal distribution that stay accurate in the tails."""

from ._cdf import cdf, inverse_mills, log_cdf, log_pdf
from ._cdf import log_cdf_terms as log_cdf_terms
from ._elementwise import bounded_exp as bounded_exp
from ._elementwise import positive_log as positive_log
from ._interval import log_interval
from ._precision import full_precision as full_precision
from ._quantile import quantile
from ._step import FAR as FAR
from ._step import interval_rates as interval_rates
from ._step import interval_step as interval_step
from ._truncated import truncated

__all__ = ["cdf", "inverse_mills", "log_cdf", "log_interval", "log_pdf", "quantile", "truncated"]
