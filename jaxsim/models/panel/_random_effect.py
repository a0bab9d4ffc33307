"""A probit or Tobit with a random effect, as an integral over that effect alone."""

import functools
import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxsim import normal
from jaxsim.models.mixture._mixing import Mixing, build_mixing
from jaxsim.models.mixture._mixture import MixtureLikelihood, Terms
from jaxsim.simulators import Placement, index_terms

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


def _log_density(seen: Array, censored: Array, residual: Array) -> Float[Array, "slot draw"]:
    exact, bounded = -(residual**2 + math.log(math.tau)) / 2, normal.log_cdf_terms(residual)[0]
    return jnp.where(seen, exact, jnp.where(censored, bounded, 0))


class RandomEffect(MixtureLikelihood):
    """Given the effect a unit's rows are independent, so the cost is linear in their number."""

    mixing: Mixing = eqx.field(static=True, default=_ONE_NORMAL)
    has_sigma: bool = eqx.field(static=True, default=False)

    @property
    def is_concave(self) -> bool:
        return True

    def width(self, data: PyTree) -> int:
        return 8 * sum(data["x"].shape[1:])

    def place(self, params: PyTree, unit: PyTree) -> Placement:
        sd = params["scale"][0]
        sigma = params["scale"][1] if self.has_sigma else jnp.ones_like(sd)
        n_seen = (unit["lower"] == unit["upper"]).sum().astype(sd.dtype)
        matrix = jnp.stack([jnp.zeros_like(sd), sd / sigma])[None]
        return Placement(matrix, jnp.append(params["mean"], 1) / sigma, -n_seen * jnp.log(sigma))

    def per_draw(self, unit: PyTree, random: Array, shared: Array) -> Float[Array, " draw"]:
        design, seen, censored = _residual_design(unit)
        residuals = design[:, :1] * random + (design[:, 1:] @ shared)[:, None]
        return _log_density(seen, censored, residuals).sum(axis=0)

    def terms(self, unit: PyTree) -> Terms:
        design, *flags = _residual_design(unit)
        return functools.partial(index_terms, functools.partial(_log_density, *flags), design)
