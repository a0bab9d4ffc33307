"""A probit or Tobit with a random effect, as an integral over that effect alone."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxsim import normal
from jaxsim.models.base._functions import Adapted
from jaxsim.models.mixture._adapted_mixture import AdaptedMixture
from jaxsim.models.mixture._mixing import Mixing, build_mixing
from jaxsim.simulators import PerDraw, Placement

_ONE_NORMAL = build_mixing([], {}, ["unit"], False, {})


def _residual_design(unit: PyTree) -> tuple[Float[Array, "slot value"], Array, Array]:
    """Rows that give each standardised residual from ``(effect, beta, 1) / sigma``.

    The sign makes each censored residual an upper limit. The flags mark seen and censored rows.
    """
    lower, upper = unit["lower"], unit["upper"]
    seen, above = lower == upper, upper == jnp.inf
    used = ~(above & (lower == -jnp.inf))
    limit = jnp.where(used, jnp.where(above, lower, upper), 0)
    design = jnp.column_stack([-jnp.ones_like(limit), -unit["x"], limit])
    return jnp.where(above[:, None], -design, design), seen[:, None], (used & ~seen)[:, None]


def _residuals(design: Array, effect: Array, shared: Array) -> Float[Array, "slot draw"]:
    return design[:, :1] * effect + (design[:, 1:] @ shared)[:, None]


class AdaptedEffect(AdaptedMixture):
    """Given the effect a unit's rows are independent, so the cost is linear in their number."""

    @property
    def mixing(self) -> Mixing:
        return _ONE_NORMAL

    def width(self, data: Adapted) -> int:
        return 8 * sum(data.unit["x"].shape[1:])

    def place(self, params: PyTree, unit: PyTree) -> Placement:
        sd = params["scale"][0]
        sigma = params["scale"][1] if self.inner.errors.has_sigma else jnp.ones_like(sd)
        n_seen = (unit["lower"] == unit["upper"]).sum().astype(sd.dtype)
        matrix = jnp.stack([jnp.zeros_like(sd), sd / sigma])[None]
        return Placement(matrix, jnp.append(params["mean"], 1) / sigma, -n_seen * jnp.log(sigma))

    def per_draw(self, unit: PyTree, random: Array, shared: Array) -> Float[Array, " draw"]:
        design, seen, censored = _residual_design(unit)
        r = _residuals(design, random, shared)
        return jnp.where(seen, normal.log_pdf(r), jnp.where(censored, normal.log_cdf(r), 0)).sum(0)

    def terms(self, unit: PyTree) -> Callable[[Array, Array], PerDraw]:
        design, seen, censored = _residual_design(unit)

        def at(random: Array, shared: Array) -> PerDraw:
            r = _residuals(design, random, shared)
            log_p, _, rate, *_ = normal.interval_step(jnp.full_like(r, 0.5), None, r, None)
            value, slope, curvature = (
                jnp.where(seen, exact, jnp.where(censored, bounded, 0))
                for exact, bounded in [
                    (normal.log_pdf(r), log_p),
                    (-r, rate),
                    (-1, -rate * (r + rate)),
                ]
            )

            def among_shared(weights: Array) -> Array:
                return design[:, 1:].T * (curvature @ weights) @ design[:, 1:]

            total = jnp.ones_like(design[:, 0]) @ value
            return PerDraw(
                total, design.T @ slope, design.T * design[:, 0] @ curvature, among_shared
            )

        return at
