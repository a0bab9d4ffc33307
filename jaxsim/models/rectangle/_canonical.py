"""The canonical model: a normal vector, seen exactly in some coordinates and bounded in others."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from jaxsim import normal
from jaxsim.estimators import autodiff_derivatives
from jaxsim.models.base._functions import Adapted, AdaptedLikelihood, UnitLikelihood
from jaxsim.runtime import side_by_side, unit_size
from jaxsim.simulators import (
    Derivatives,
    DrawBlocks,
    Rectangle,
    cholesky_with_inverse,
    ghk_derivatives,
    log_mean_exp,
    minimax_tilt,
    remote,
    sweep,
    tightest_first,
    tilted,
)


class Latent(NamedTuple):
    """A normal vector, and what is known of it. Equal limits mean that a value is seen."""

    mean: Float[Array, " dim"]
    cov: Float[Array, "dim dim"]
    lower: Float[Array, " dim"]
    upper: Float[Array, " dim"]

    @property
    def is_free(self) -> Array:
        return (self.lower == -jnp.inf) & (self.upper == jnp.inf)

    @property
    def used_cov(self) -> Float[Array, "dim dim"]:
        """The covariance with free coordinates set apart, since padding may make it singular."""
        identity = jnp.eye(len(self.mean), dtype=self.cov.dtype)
        return jnp.where(self.is_free[:, None] | self.is_free, identity, self.cov)

    def draw(self, uniforms: Float[Array, " dim"]) -> Float[Array, " dim"]:
        """One value, whatever the limits. The symmetric root serves a singular covariance too."""
        values, vectors = jnp.linalg.eigh(self.cov)
        root = vectors * jnp.sqrt(jnp.maximum(values, 0)) @ vectors.T
        return self.mean + root @ normal.quantile(uniforms)


@dataclasses.dataclass(frozen=True)
class Layout:
    """What is known of a model's latent vectors before any parameter is."""

    size: int
    """The length of one vector."""
    separate: bool = False
    """Whether each entry on the first axis of a unit's arrays has an independent vector."""
    is_exact: bool = False
    """Whether at most one coordinate is ever bounded, so that nothing needs simulating."""
    two_sided: bool = False
    """Whether a coordinate may lie between two different finite limits."""
    may_be_seen: bool = True
    """Whether a coordinate's value may be known exactly."""


def natural_places(latent: Latent) -> Int[Array, " dim"]:
    """Each coordinate's place when the seen ones come first and the free ones last."""
    n = len(latent.mean)
    key = jnp.where(latent.lower == latent.upper, 0, jnp.where(latent.is_free, 2, 1)) * n
    key += jnp.arange(n)
    return (key[:, None] > key).sum(axis=1)


def arrangement(latent: Latent, places: Array, two_sided: bool) -> Float[Array, "dim dim"]:
    """A signed permutation. With one-sided limits, its signs turn each into an upper limit."""
    flipped = (latent.upper == jnp.inf) & ~latent.is_free & (not two_sided)
    sign = jnp.where(flipped, -1, 1).astype(latent.mean.dtype)
    return jnp.where(jnp.arange(len(places))[:, None] == places, sign, 0)


def conditioned(latent: Latent, turn: Array, layout: Layout) -> tuple[Rectangle, Float[Array, ""]]:
    """The rectangle that is left given the seen coordinates, and their log density."""
    two_sided = layout.two_sided
    far, identity = remote(turn.dtype), jnp.eye(len(turn), dtype=turn.dtype)

    def moved(flags: Array) -> Array:
        return ((turn != 0) & flags).any(axis=1)

    def centred(limit: Array) -> Array:
        return turn @ jnp.where(jnp.isinf(limit), 0, limit - latent.mean)

    seen, free = moved(latent.lower == latent.upper), moved(latent.is_free)
    bounded = ~seen & ~free
    chol, inverse = cholesky_with_inverse(turn @ latent.used_cov @ turn.T)
    # Dividing by a diagonal matrix differentiates into products, which XLA runs faster than sums.
    per_sd = inverse * identity
    upper = latent.upper
    if not two_sided:
        upper = jnp.where(upper == jnp.inf, latent.lower, upper)
    top, shift, log_density = centred(upper), 0, jnp.zeros((), turn.dtype)
    if layout.may_be_seen:
        e = jnp.where(seen, inverse @ top, 0)
        shift, log_density = chol @ e, jnp.where(seen, normal.log_pdf(e), 0).sum()
        log_density -= jnp.log(jnp.where(seen & (identity == 1), chol, 1)).sum()

    def standardised(limit: Array, given: Array, side: int) -> Array:
        return jnp.where(bounded & ~moved(jnp.isinf(given)), per_sd @ (limit - shift), side * far)

    lower = standardised(centred(latent.lower), latent.lower, -1) if two_sided else None
    linked = bounded[:, None] & bounded & (identity == 0)
    slopes = jnp.where(linked, per_sd @ chol, 0)
    box = Rectangle(lower, standardised(top, upper, 1), slopes)
    return box, jnp.where((latent.lower > latent.upper).any(), -jnp.inf, log_density)


def _log_probabilities(box: Rectangle) -> Float[Array, " dim"]:
    """Those of its coordinates, each by itself."""

    def nearer(limit: Array) -> Array:
        return jnp.where(jnp.abs(limit) < remote(limit.dtype), limit, jnp.sign(limit) * normal.FAR)

    if box.lower is None:
        return normal.log_cdf_terms(nearer(box.upper))[0]
    return normal.interval_rates(nearer(box.lower), nearer(box.upper))[0]


class LatentLikelihood(UnitLikelihood):
    """The likelihood, by GHK, of any model that states a :class:`Latent` vector."""

    layout: Layout = eqx.field(static=True)
    is_rectangle = is_cost_known = True

    @abc.abstractmethod
    def latent(self, params: PyTree, unit: PyTree) -> Latent: ...

    @property
    def n_dims(self) -> int:
        return 0 if self.layout.is_exact else self.layout.size

    @property
    def n_joint_dims(self) -> int:
        return self.layout.size

    @property
    def dims_per_slot(self) -> int:
        return 1

    def shortened(self, length: int) -> Self:
        if self.layout.separate or self.layout.is_exact:
            return self
        layout = dataclasses.replace(self.layout, size=length * self.dims_per_slot)
        return dataclasses.replace(self, layout=layout)

    def width(self, data: PyTree) -> int:
        size = self.layout.size
        if self.layout.is_exact:
            return 64 * unit_size(data)
        return size * (10 + 3 * min(len(self.parameters), size * (size + 3) // 2))

    def parts(self, unit: PyTree) -> PyTree:
        """The unit's independent parts, stacked. Each is shaped like a unit."""
        return jax.tree.map(lambda x: x[:, None] if self.layout.separate else x[None], unit)

    @property
    def methods(self) -> tuple[str, ...]:
        return "msl", "mss", "sem"

    def adapted(self) -> AdaptedLikelihood | None:
        return None if self.layout.is_exact else Tilted(self)

    def order_and_tilt(self, params: PyTree, unit: PyTree) -> PyTree:
        def one(part: PyTree) -> tuple[Array, Array]:
            latent = self.latent(params, part)
            limits = latent.lower - latent.mean, latent.upper - latent.mean
            places, zeros = tightest_first(*limits, latent.used_cov), jnp.zeros_like(latent.mean)
            box, _ = self.prepared(params, part, (places, zeros))[0](params)
            return places, minimax_tilt(box)

        return jax.vmap(one)(self.parts(unit))

    def over_parts(
        self, one: Callable, mapping: Callable, unit: PyTree, proposal: PyTree
    ) -> PyTree:
        """The sum of ``one(part, its proposal)``."""
        stacked = self.parts(unit), proposal
        if not self.layout.separate:
            return one(*jax.tree.map(lambda x: x[0], stacked))
        return jax.tree.map(lambda x: x.sum(axis=0), mapping(lambda pair: one(*pair), stacked))

    def prepared(self, params: PyTree, part: PyTree, proposal: Any) -> tuple[Any, Array, Array]:
        """The map from parameters to a rectangle, the tilt, and the flipped coordinates."""
        latent, two_sided = self.latent(params, part), self.layout.two_sided
        places, tilt = proposal or (natural_places(latent), jnp.zeros_like(latent.mean))
        turn = arrangement(latent, places, two_sided)

        def place(params: PyTree) -> tuple[Rectangle, Array]:
            box, constant = conditioned(self.latent(params, part), turn, self.layout)
            return (tilted(box, tilt), constant - tilt @ tilt / 2) if proposal else (box, constant)

        return place, tilt, (turn < 0).any(axis=1)

    def __call__(
        self, params: PyTree, unit: PyTree, uniforms: Array, proposal: PyTree = None
    ) -> Float[Array, ""]:
        def one(part: PyTree, proposal: PyTree) -> Array:
            place, tilt, flipped = self.prepared(params, part, proposal)
            box, constant = place(params)
            if self.layout.is_exact:
                return constant + _log_probabilities(box).sum()
            e, logs = sweep(box, jnp.where(flipped, 1 - uniforms, uniforms).T)
            return constant + log_mean_exp(logs - tilt @ e)

        return self.over_parts(one, lambda f, xs: jax.vmap(f)(xs), unit, proposal)

    def derivatives(
        self,
        params: PyTree,
        unit: PyTree,
        uniforms: Float[Array, "draw dim"] | DrawBlocks,
        proposal: PyTree = None,
    ) -> Derivatives:
        """The value, score and Hessian."""
        blocks = DrawBlocks.of(uniforms)
        if self.layout.is_exact:
            return autodiff_derivatives(self, params, unit, blocks.take(0))
        flat, unravel = ravel_pytree(params)

        def one(part: PyTree, proposal: PyTree) -> Derivatives:
            place, tilt, flipped = self.prepared(params, part, proposal)

            def take(first: Any) -> Array:
                u = blocks.take(first)
                return jnp.where(flipped, 1 - u, u)

            turned = blocks._replace(take=take)
            return ghk_derivatives(lambda x: place(unravel(x)), flat, tilt, turned)

        return self.over_parts(one, side_by_side, unit, proposal)


class Tilted(AdaptedLikelihood):
    """GHK with a stored order and tilt for each part of a unit."""

    def propose(self, params: PyTree, unit: PyTree) -> PyTree:
        return self.inner.order_and_tilt(params, unit)

    def width(self, data: Adapted) -> int:
        return self.inner.width(data.unit)

    def __call__(self, params: PyTree, unit: Adapted, uniforms: Array) -> Float[Array, ""]:
        return self.inner(params, unit.unit, uniforms, unit.proposal)

    def derivatives(self, params: PyTree, unit: Adapted, uniforms: Any) -> Derivatives:
        return self.inner.derivatives(params, unit.unit, uniforms, unit.proposal)
