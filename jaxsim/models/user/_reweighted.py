"""Importance sampling with a change of variables (Ackerberg, 2009; Kolesár, 2024)."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxsim.errors import ModelError
from jaxsim.models.base._user_parameters import Labels
from jaxsim.models.user._moments import Moments, UserMoments
from jaxsim.models.user._user import UserSpecification, require_functions


class Reweighted(Moments):
    """Simulated moments of a model in which the parameters only shape a latent variable's density.

    The latent values are drawn at ``start``, and the model is solved once for each. Other
    parameters only reweight those solutions, so the moments are smooth even if outcomes are
    discrete. Start near the answer, and with any spread on the large side. The range of the latent
    values must not depend on the parameters.

    Parameters
    ----------
    moments
        ``moments(params, unit, expected)``, linear in ``expected``, which is the weighted mean of
        what ``solve`` returns.
    draw
        ``draw(params, unit, uniforms)`` gives one latent value from a vector of ``n_dims``
        uniforms.
    log_density
        ``log_density(params, unit, latent)`` is the log density of that draw, with every term
        that depends on the parameters.
    solve
        ``solve(unit, latent)`` gives the outcomes. It does not see the parameters.
    n_dims, observed, simulate, shape, labels
        As in :class:`Moments`.
    """

    _traced = "moments, draw, log_density or solve"

    def __init__(
        self,
        moments: Callable[..., Any],
        *,
        draw: Callable[..., Any],
        log_density: Callable[..., Any],
        solve: Callable[..., Any],
        n_dims: int,
        observed: Callable[[PyTree], Any] | None = None,
        simulate: Callable[..., Any] | None = None,
        shape: int | Sequence[int] | None = None,
        labels: Labels | None = None,
    ) -> None:
        super().__init__(
            moments, n_dims=n_dims, observed=observed, simulate=simulate, shape=shape, labels=labels
        )
        require_functions("params, unit, uniforms", draw=draw)
        require_functions("params, unit, latent", log_density=log_density)
        require_functions("unit, latent", solve=solve)
        self.draw, self.log_density, self.solve = draw, log_density, solve

    def _function(self, spec: UserSpecification) -> UserMoments:
        functions = self.draw, self.log_density, self.solve
        return _ReweightedMoments(
            self.moments, self.observed, self.n_dims, None, *functions, shapes=spec.shapes
        )


class _ReweightedMoments(UserMoments):
    is_reweighted = True
    draw: Callable[..., Any]
    log_density: Callable[..., Any]
    solve: Callable[..., Any]

    def _logs(self, params: PyTree, unit: PyTree, latent: PyTree) -> Float[Array, " draw"]:
        logs = jax.vmap(lambda one: self.log_density(dict(params), unit, one))(latent)
        if logs.size != len(logs):
            raise ModelError(
                f"log_density must return one number, not shape {logs.shape[1:]}. Sum it over the "
                "latent value's entries."
            )
        return logs.ravel()

    def prepare(self, start: PyTree, unit: PyTree, uniforms: Array) -> PyTree:
        start = jax.lax.stop_gradient(start)
        latent = jax.vmap(lambda own: self.draw(dict(start), unit, own))(uniforms)
        solved = jax.vmap(lambda one: self.solve(unit, one))(latent)
        return latent, self._logs(start, unit, latent), solved

    def as_given(self, params: PyTree, unit: PyTree, prepared: PyTree) -> Any:
        latent, proposed, solved = prepared
        # Weights scaled to sum to one would bias the mean for any fixed number of draws.
        weights = jnp.exp(self._logs(params, unit, latent) - proposed) / len(proposed)
        expected = jax.tree.map(lambda x: jnp.tensordot(weights, x * 1.0, 1), solved)
        return self.function(dict(params), unit, expected)

    def __call__(self, params: PyTree, unit: PyTree, uniforms: Array) -> Float[Array, " moment"]:
        raise ModelError("Reweighted needs a fixed proposal: use fit, or prepare and evaluate.")

    def effective_share(self, params: PyTree, unit: PyTree, prepared: PyTree) -> Array:
        weights = jnp.exp(self._logs(params, unit, prepared[0]) - prepared[1])
        return 1 / (1 + jnp.mean((weights - 1) ** 2))
