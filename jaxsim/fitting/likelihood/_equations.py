"""Estimating equations, and those that any likelihood has."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from jaxsim.errors import ModelError
from jaxsim.models import Adapted
from jaxsim.simulators import cholesky_with_inverse

Values = tuple[Float[Array, " moment"], Bool[Array, ""] | bool]
"""One unit's moments, and whether its simulator succeeded."""


class Equations(eqx.Module):
    """One unit's moments, of mean zero at the truth. There is one for each parameter, then extras.

    What ``prepare`` finds at a reference point, such as instruments, stays fixed while the
    parameters move. Its uniforms are independent of those of the moments.
    """

    likelihood: Any
    is_score: ClassVar[bool] = True
    """Whether the moments estimate the score, so that the information is their Jacobian."""

    @property
    def is_smooth(self) -> bool:
        return True

    @property
    def n_dims(self) -> int:
        return self.likelihood.n_dims

    def shortened(self, length: int) -> Self:
        return dataclasses.replace(self, likelihood=self.likelihood.shortened(length))

    def counts(self, n_draws: int) -> tuple[int, int]:
        """How many rows of uniforms the moments take, and how many ``prepare`` takes."""
        return n_draws, 1

    def prepare(self, reference: PyTree, unit: PyTree, uniforms: Array) -> PyTree:
        return None

    @abc.abstractmethod
    def __call__(
        self, params: PyTree, unit: PyTree, prepared: PyTree, uniforms: Array
    ) -> Values: ...

    def smoothed(self, params: PyTree, unit: PyTree, prepared: PyTree, uniforms: Array) -> Array:
        """Moments with the same expectation, whose derivative is the Jacobian."""
        return self(params, unit, prepared, uniforms)[0]


class RatioScore(Equations):
    """The likelihood's gradient over the likelihood, each simulated from draws of its own."""

    def counts(self, n_draws: int) -> tuple[int, int]:
        return n_draws, n_draws

    def prepare(self, reference: PyTree, unit: PyTree, uniforms: Array) -> PyTree:
        if self.likelihood.is_adapted:
            unit = Adapted(unit, self.likelihood.propose(reference, unit))
        return unit, uniforms

    def __call__(self, params: PyTree, unit: PyTree, prepared: PyTree, uniforms: Array) -> Values:
        unit, others = prepared
        value, score = jax.value_and_grad(self.likelihood)(params, unit, uniforms)
        return jnp.exp(value - self.likelihood(params, unit, others)) * ravel_pytree(score)[0], True


class MixtureExpectation(Equations):
    """The slope of EM's objective for a mixed logit, whose missing data are the coefficients."""

    def __check_init__(self) -> None:
        mixing = self.likelihood.mixing
        if mixing.bounded or any(
            (row, row) not in mixing.entries for row in range(len(mixing.columns))
        ):
            raise ModelError(
                "Simulated EM needs coefficients with a joint normal density, which rules out "
                "triangular and uniform ones and those moved by factors alone. Use 'mss' or 'msl'."
            )

    def prepare(self, reference: PyTree, unit: PyTree, uniforms: Array) -> PyTree:
        return self.likelihood.propose(reference, unit) if self.likelihood.is_adapted else None

    def __call__(self, params: PyTree, unit: PyTree, prepared: PyTree, uniforms: Array) -> Values:
        logit = self.likelihood
        if prepared is None:
            matrix, shared, _ = logit.place(params, unit)
            latent = matrix[:, :1] + matrix[:, 1:] @ logit.mixing.base(uniforms.T)
            logs = logit.per_draw(unit, logit.mixing.link(latent), shared)
        else:
            latent, _, logs = logit.weighted_draws(params, Adapted(unit, prepared), uniforms)
            logit = logit.inner

        def expected(params: PyTree) -> Array:
            matrix, fixed, _ = logit.place(params, unit)
            _, inverse = cholesky_with_inverse(matrix[:, 1:] @ matrix[:, 1:].T)
            density = -((inverse @ (latent - matrix[:, :1])) ** 2).sum(axis=0) / 2
            choices = logit.per_draw(unit, logit.mixing.link(latent), fixed)
            return jax.nn.softmax(logs) @ (density + choices) + jnp.log(jnp.diagonal(inverse)).sum()

        return ravel_pytree(jax.grad(expected)(params))[0], True
