"""The mixed logit simulator, in its plain form."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsim import normal
from jaxsim.normal import full_precision
from jaxsim.simulators._sweep import log_mean_exp


def log_choice_probabilities(
    utility: Float[Array, "case alternative draw"],
    available: Bool[Array, "case alternative"],
) -> Float[Array, "case alternative draw"]:
    """Logit log probabilities: minus infinity where unavailable, and zero in an empty case."""
    on_offer = available[:, :, None]
    empty = ~on_offer.any(axis=1, keepdims=True)
    masked = jnp.where(on_offer, utility, jnp.where(empty, 0, -jnp.inf))
    return jnp.where(empty, 0, jax.nn.log_softmax(masked, axis=1))


@full_precision
def mixed_logit(
    mean: Float[Array, "case alternative"],
    loadings: Float[Array, "case alternative dim"],
    choices: Int[Array, " case"],
    uniforms: Float[Array, "draw dim"],
    *,
    available: Bool[Array, "case alternative"] | None = None,
) -> Float[Array, ""]:
    r"""Log probability of one unit's choices, with utility ``mean + loadings @ e`` + Gumbel noise.

    .. math::

        \log \frac{1}{R} \sum_r \prod_t \frac{\exp v_{t y_t r}}{\sum_j \exp v_{tjr}},
        \qquad v_{tjr} = \text{mean}_{tj} + \text{loadings}_{tj} \Phi^{-1}(u_r)

    A case with no available alternative is padding, and counts for nothing. A choice that is
    unavailable, or is not the index of an alternative, has probability zero.
    """
    mean, loadings, choices = jnp.asarray(mean), jnp.asarray(loadings), jnp.asarray(choices)
    if (
        mean.ndim != 2
        or uniforms.ndim != 2
        or loadings.shape != (*mean.shape, uniforms.shape[1])
        or choices.shape != mean.shape[:1]
    ):
        raise ValueError(
            "mixed_logit takes one unit: mean (n_cases, n_alternatives), loadings (n_cases, "
            "n_alternatives, n_dims), choices (n_cases,) and uniforms (n_draws, n_dims). Got "
            f"{mean.shape}, {loadings.shape}, {choices.shape} and {uniforms.shape}."
        )
    on_offer = jnp.broadcast_to(True if available is None else available, mean.shape).astype(bool)
    # What is stored for an unavailable alternative may be NaN, and must not reach a gradient.
    mean = jnp.where(on_offer, mean, 0)
    loadings = jnp.where(on_offer[:, :, None], loadings, 0)
    utility = mean[:, :, None] + loadings @ normal.quantile(uniforms.T)
    chosen = choices[:, None] == jnp.arange(mean.shape[1])
    log_probabilities = log_choice_probabilities(utility, on_offer)
    per_draw = jnp.where(chosen[:, :, None], log_probabilities, 0).sum(axis=(0, 1))
    possible = (chosen.any(axis=1) | ~on_offer.any(axis=1)).all()
    return jnp.where(possible, log_mean_exp(per_draw), -jnp.inf)
