r"""How latent variables show in a unit's answers to questions.

With :math:`m = \sum_l \text{loading}_l \, \text{latent}_l`, an ordered answer is at most its k-th
category with probability :math:`\Phi(\text{cut}_k - m)`. A continuous one is normal, with mean
:math:`\text{intercept} + m`.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxsim import normal

Indices = Float[Array, "index indicator draw"]
Densities = tuple[Callable[[Indices], Float[Array, "indicator draw"]], Array]
"""Some answers' log densities, and the design of their indices."""


class Equation(NamedTuple):
    """One indicator's columns: its loadings, and then its cuts, or its intercept and sigma."""

    latent: tuple[int, ...]
    first: int
    n_cuts: int

    @property
    def after_loadings(self) -> int:
        return self.first + len(self.latent)

    def drawn(self, coefficients: Float[Array, " column"], noise: Array) -> Float[Array, ""]:
        mean = coefficients[self.first : self.after_loadings] @ coefficients[np.array(self.latent)]
        rest = coefficients[self.after_loadings :]
        if self.n_cuts:
            return (rest[: self.n_cuts] < mean + noise).sum().astype(mean.dtype)
        return rest[0] + mean + rest[1] * noise


def answer_densities(
    equations: Sequence[Equation], unit: PyTree, order: Int[np.ndarray, " variable"]
) -> Iterator[Densities]:
    """For the ordered indicators and for the continuous. ``order`` has each variable's column."""
    for is_ordered in (True, False):
        some = np.flatnonzero([bool(one.n_cuts) == is_ordered for one in equations])
        if len(some):
            own = unit["answers"][some], unit["answered"][some]
            yield _densities([equations[k] for k in some.tolist()], *own, order)


def _densities(
    equations: Sequence[Equation], answers: Array, answered: Array, order: np.ndarray
) -> Densities:
    n = max(len(one.latent) for one in equations)
    columns = np.full((2 * n, len(equations)), -1, np.int32)
    for k, one in enumerate(equations):
        columns[: len(one.latent), k] = one.latent
        columns[n : n + len(one.latent), k] = range(one.first, one.after_loadings)
    first, n_cuts = np.array([(one.after_loadings, one.n_cuts) for one in equations], np.int32).T
    if n_cuts.any():
        category = answers.astype(np.int32)
        is_open = jnp.stack([category == 0, category == n_cuts])
        last = jnp.where(is_open, -1, jnp.stack([first + category - 1, first + category]))
        log_density = functools.partial(_of_category, is_open[:, :, None])
    else:
        last, log_density = np.stack([first, first + 1]), functools.partial(_of_value, answers)

    def masked(indices: Indices) -> Float[Array, "indicator draw"]:
        mean = (indices[:n] * indices[n : 2 * n]).sum(axis=0)
        return jnp.where(answered[:, None], log_density(mean, *indices[2 * n :]), 0)

    design = jnp.concatenate([columns, last])[:, :, None] == order.astype(np.int32)
    return masked, design.astype(answers.dtype)


def _of_category(is_open: Array, mean: Array, below: Array, above: Array) -> Array:
    lower = jnp.where(is_open[0], -normal.FAR, below - mean)
    upper = jnp.where(is_open[1], normal.FAR, above - mean)
    return jnp.where(lower < upper, normal.interval_rates(lower, upper)[0], -jnp.inf)


def _of_value(answers: Array, mean: Array, intercept: Array, sigma: Array) -> Array:
    return normal.log_pdf((answers[:, None] - intercept - mean) / sigma) - jnp.log(sigma)
