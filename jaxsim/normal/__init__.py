"""Functions of the standard normal distribution that stay accurate in the tails."""

from ._cdf import cdf, hazard_excess, inverse_mills, log_cdf, log_pdf
from ._interval import log_interval
from ._quantile import quantile, quantile_of_log
from ._truncated import truncated

__all__ = [
    "cdf",
    "hazard_excess",
    "inverse_mills",
    "log_cdf",
    "log_interval",
    "log_pdf",
    "quantile",
    "quantile_of_log",
    "truncated",
]
