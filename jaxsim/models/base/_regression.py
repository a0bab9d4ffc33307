"""Closed forms for a normal regression, which give starts and predictions."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsim import normal
from jaxsim.runtime import Processes


def positive_part(mean: Array, sd: Array) -> Array:
    """The expectation of the larger of zero and a normal variable."""
    return mean * normal.cdf(mean / sd) + sd * jnp.exp(normal.log_pdf(mean / sd))


def least_squares(x: np.ndarray, y: np.ndarray, processes: Processes) -> tuple[np.ndarray, float]:
    """Coefficients, whatever the columns' units, and the residuals' root mean square."""
    gram = processes.total(x.T @ x)
    size = np.sqrt(np.where(np.diagonal(gram) > 0, np.diagonal(gram), 1))
    scaled = np.linalg.lstsq(
        gram / size[:, None] / size, processes.total(y @ x) / size, rcond=1e-12
    )[0]
    return scaled / size, math.sqrt(processes.mean((y - x @ (scaled / size)) ** 2)) or 1.0
