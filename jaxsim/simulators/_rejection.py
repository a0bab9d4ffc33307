"""Rejection sampling from any distribution, over uniforms drawn in advance."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsim.errors import Status
from jaxsim.normal import full_precision
from jaxsim.simulators._limits import floating


def status_of(is_accepted: Bool[Array, "*draw"]) -> Int[Array, "*draw"]:
    return jnp.where(is_accepted, Status.CONVERGED.value, Status.OUT_OF_UNIFORMS.value).astype(
        jnp.int32
    )


def first_accepted(
    uniforms: Float[Array, "draw trial dim"], accepted: Bool[Array, "draw trial"]
) -> tuple[Float[Array, "draw dim"], Int[Array, " draw"]]:
    """The uniforms of each draw's first accepted trial, and the draw's status."""
    chosen = uniforms[jnp.arange(len(uniforms)), accepted.argmax(axis=1)]
    return chosen, status_of(accepted.any(axis=1))


@full_precision
def rejection(
    propose: Callable[[Float[Array, " dim"]], Float[Array, "*shape"]],
    log_acceptance: Callable[[Float[Array, "*shape"]], Float[Array, ""]],
    uniforms: Float[ArrayLike, "draw trial dim+1"],
) -> tuple[Float[Array, "draw *shape"], Int[Array, " draw"]]:
    """Exact draws from a density f, by thinning proposals from g, and a status for each.

    Each draw is the first of its own trials to be accepted. It jumps where another trial becomes
    the first, so its derivatives are not those of its expectation.

    Parameters
    ----------
    propose
        Turns ``n_dims`` uniforms into one proposal, an array with density g.
    log_acceptance
        log(f(x) / (c g(x))) at a proposal x, for a constant c that keeps it at or below zero.
        Neither density need be normalised. Minus infinity or NaN rejects the proposal.
    uniforms
        Shape ``(n_draws, n_trials, n_dims + 1)``, whose last column decides on acceptance. A
        draw's trials must be independent, so use pseudo-random numbers.

    Returns
    -------
    draws, status
        A draw is NaN unless its status is zero. ``Status.OUT_OF_UNIFORMS`` says that all its trials
        were rejected, and the other draws are still exact. ``Status.UNBOUNDED`` says that
        ``log_acceptance`` was positive in one of its trials: c is too small, and no draw is exact.
    """
    (uniforms,) = floating(uniforms)
    if uniforms.ndim != 3 or uniforms.size == 0 or uniforms.shape[2] < 2:
        raise ValueError(
            "rejection takes uniforms (n_draws, n_trials, n_dims + 1), with at least one draw, one "
            f"trial and one dimension. The last column decides on acceptance. Got {uniforms.shape}."
        )
    proposing, deciding = uniforms[..., :-1], uniforms[..., -1]
    logs = jax.vmap(jax.vmap(lambda u: log_acceptance(propose(u))))(proposing)
    if logs.shape != deciding.shape:
        raise ValueError(f"log_acceptance must return a scalar, but gave shape {logs.shape[2:]}.")
    chosen, status = first_accepted(proposing, jnp.log(deciding) <= logs)
    # A tight bound may be passed by rounding alone.
    exceeded = (logs > jnp.finfo(uniforms.dtype).eps ** 0.5).any(axis=1)
    status = jnp.where(exceeded, Status.UNBOUNDED.value, status)
    # Proposing again keeps the rejected trials, which may be NaN, out of the derivatives.
    draws = jax.vmap(lambda u, code: jnp.where(code == 0, propose(u), jnp.nan))(chosen, status)
    return draws, status
