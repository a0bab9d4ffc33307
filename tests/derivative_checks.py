"""Holding a tuned path to plain autodiff, and autodiff to finite differences."""

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxsim import draws


def check_derivatives(problem, *, n_draws=24, stretch=1.0, differences=True):
    function = problem.log_likelihood
    start, unravel = ravel_pytree(problem.start)
    rng = np.random.default_rng(0)
    x = stretch * (np.asarray(start) + 0.05 * rng.random(len(start)))
    uniforms = draws.uniforms(jax.random.key(0), problem.n_units, n_draws, problem.n_dims)

    @jax.jit
    def plain(x):
        def one(unit, u):
            f = lambda x: function(unravel(x), unit, u)  # noqa: E731
            score = lambda x: (lambda v, g: (g, (v, g)))(*jax.value_and_grad(f)(x))  # noqa: E731
            hessian, (value, gradient) = jax.jacfwd(score, has_aux=True)(x)
            return value, gradient, hessian

        return jax.vmap(one)(problem.data, uniforms)

    tuned = jax.jit(jax.vmap(function.derivatives, (None, 0, 0)))
    expected = plain(x)
    for ours, theirs in zip(tuned(unravel(x), problem.data, uniforms), expected, strict=True):
        assert np.isfinite(theirs).all()
        # The two routes differ by rounding alone, measured against the largest entry.
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-9 * np.abs(theirs).max())
    if differences:
        direction = rng.normal(size=len(x)) * np.maximum(np.abs(x), 0.1)
        above, below = plain(x + 1e-6 * direction), plain(x - 1e-6 * direction)
        for order in (0, 1):
            slope = expected[order + 1] @ direction
            # A central difference with this step keeps about nine digits.
            np.testing.assert_allclose(
                (above[order] - below[order]) / 2e-6, slope, atol=1e-6 * np.abs(slope).max()
            )
