"""A mixture: a likelihood given some coefficients, and a distribution for those coefficients."""

import functools
from collections.abc import Callable
from typing import ClassVar, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from jaxsim.models.base._functions import Adapted, AdaptedLikelihood, Parameter, UnitLikelihood
from jaxsim.models.mixture._adapted_mixture import AdaptedMixture
from jaxsim.models.mixture._mixing import Mixing
from jaxsim.models.mixture._overflow import without_overflow, without_overflow_in_gradient
from jaxsim.models.mixture._tastes import Tastes
from jaxsim.runtime import unit_size
from jaxsim.simulators import (
    Derivatives,
    DrawBlocks,
    PerDraw,
    Placement,
    autodiff_terms,
    chain,
    linear_derivatives,
    log_mean_exp,
    with_two_derivatives,
)

Terms = Callable[[Float[Array, "row draw"], Float[Array, " shared"]], PerDraw]


class MixtureLikelihood(UnitLikelihood):
    """A model supplies :meth:`conditional`. :meth:`terms` is the override for speed."""

    mixing: Mixing = eqx.field(static=True)
    has_posterior: ClassVar[bool] = True

    def conditional(self, coefficients: Float[Array, " column"], unit: PyTree) -> Float[Array, ""]:
        """One unit's log-likelihood given every coefficient, random or not."""
        raise NotImplementedError

    @property
    def is_concave(self) -> bool:
        """Whether that is finite and concave in the latent coefficients, as a linear logit's is."""
        return False

    @property
    def is_nearly_concave(self) -> bool:
        """Whether it is finite, and so near to concave that one logistic covers the posterior."""
        return self.is_concave

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.mixing.parameters

    @property
    def n_dims(self) -> int:
        return len(self.mixing.dims)

    @property
    def n_used_dims(self) -> int | Int[Array, ""]:
        """Any later ones are padding, and have no loadings."""
        return self.n_dims

    @property
    def n_means(self) -> int:
        return len(self.parameters) - len(self.mixing.entries)

    @property
    def has_kinks(self) -> bool:
        return "censored_normal" in self.mixing.kinds

    @property
    def mirrors(self) -> dict[int, list[int]]:
        places = list(enumerate(self.mixing.entries, self.n_means))
        return {
            k: others
            for k, (_, dim) in places
            if self.parameters[k].lower == 0
            and (others := [j for j, entry in places if entry[1] == dim and j != k])
        }

    def report(self, stored: Array) -> Array:
        return self.mixing.report(stored)

    def store(self, reported: Array) -> Array:
        return self.mixing.store(reported)

    def width(self, data: PyTree) -> int:
        """About how many numbers :meth:`terms` holds for one draw."""
        return 16 + unit_size(data) * len(self.mixing.parameters)

    def is_exact_without(self, is_zero: np.ndarray) -> bool:
        is_spread = np.array([p.is_spread or p.is_loading for p in self.parameters])
        return not self.mixing.standard and bool(is_zero[is_spread].all())

    def as_mixture(self) -> Self:
        return self

    def adapted(self) -> AdaptedLikelihood | None:
        return AdaptedMixture(self) if self.n_dims else None

    def place(self, params: PyTree, unit: PyTree) -> Placement:
        """The location and loadings side by side, and the coefficients that are not random."""
        mixing, mean = self.mixing, self.mixing.own_mean(params["mean"], unit)
        matrix = jnp.column_stack([mixing.location(mean), mixing.loadings(params["scale"])])
        shared = mixing.shared(mean)
        return Placement(matrix, shared, jnp.zeros((), mean.dtype))

    def in_columns(
        self, random: Float[Array, "row draw"], shared: Float[Array, " shared"]
    ) -> Float[Array, "column draw"]:
        """Every coefficient, in the model's order. ``shared`` may lack the last ancillary ones."""
        every = jnp.concatenate([random, jnp.repeat(shared[:, None], random.shape[1], axis=1)])
        return every[np.argsort(self.mixing.random_first)[: len(every)]]

    def _of_one_draw(self, unit: PyTree, random: Array, shared: Array) -> Float[Array, ""]:
        return self.conditional(self.in_columns(random[:, None], shared)[:, 0], unit)

    def per_draw(self, unit: PyTree, random: Array, shared: Array) -> Float[Array, " draw"]:
        """The conditional log-likelihood under each draw of the random coefficients."""
        return jax.vmap(self._of_one_draw, (None, 1, None))(unit, random, shared)

    def terms(self, unit: PyTree) -> Terms:
        """:meth:`per_draw` with its derivatives."""
        return functools.partial(autodiff_terms, functools.partial(self._of_one_draw, unit))

    def through_link(
        self, terms: Terms, latent: Float[Array, "row draw"], shared: Array
    ) -> PerDraw:
        """A unit's :meth:`terms` at these latent coefficients, with the derivatives in them."""
        if self.mixing.is_linear:
            return terms(latent, shared)
        coefficients, slope, curvature = with_two_derivatives(self.mixing.link, latent)
        draw, rows = terms(coefficients, shared), np.arange(len(latent))
        curvature *= draw.score[: len(rows)]
        return chain(draw, len(rows), rows, slope, (rows, rows, curvature))

    def normal_part(self, unit: PyTree, shared: Array) -> tuple[Array, Array] | None:
        """Any part of it whose slope in the rows is exactly ``natural - information @ rows``.

        The proposals then follow that part's precision as well as its centre.
        """
        return None

    def drawn(self, params: PyTree, unit: PyTree, uniforms: Array) -> tuple[Array, Array]:
        """Plain draws of the random coefficients, and the shared ones."""
        matrix, shared, _ = self.place(params, unit)
        latent = matrix[:, :1] + matrix[:, 1:] @ self.mixing.base(uniforms.T)
        return self.mixing.link(latent), shared

    def tastes(self, params: PyTree, unit: PyTree, uniforms: Array) -> Tastes:
        return Tastes.equally_likely(self.in_columns(*self.drawn(params, unit, uniforms)))

    def posterior(self, params: PyTree, unit: PyTree, uniforms: Array) -> Tastes:
        """The unit's coefficients given its outcomes."""
        if not self.n_dims:
            return self.tastes(params, unit, uniforms)
        coefficients, logs = self.weighted_draws(params, unit, uniforms)
        return Tastes(coefficients, jax.nn.log_softmax(logs))

    def weighted_draws(
        self, params: PyTree, unit: PyTree, uniforms: Array
    ) -> tuple[Float[Array, "column draw"], Float[Array, " draw"]]:
        """Coefficients near the posterior, and log weights whose mean is the likelihood."""
        if not self.n_dims:
            random, shared = self.drawn(params, unit, uniforms)
            return self.in_columns(random, shared), self.per_draw(unit, random, shared)
        adapted = AdaptedMixture(self)
        fitted = Adapted(unit, jax.lax.stop_gradient(adapted.propose(params, unit)))
        _, random, logs = adapted.weighted_draws(params, fitted, uniforms)
        return self.in_columns(random, self.place(params, unit).shared), logs

    def taste_moments(self, params: PyTree, unit: PyTree, uniforms: Array) -> tuple[Array, Array]:
        return self.posterior(params, unit, uniforms).moments()

    def __call__(self, params: PyTree, unit: PyTree, uniforms: Array) -> Float[Array, ""]:
        matrix, shared, _ = self.place(params, unit)

        def logs(base: Float[Array, "dim draw"]) -> Float[Array, " draw"]:
            latent = matrix[:, :1] + matrix[:, 1:] @ base
            return self.per_draw(unit, self.mixing.link(latent), shared)

        base = self.mixing.base(uniforms.T)
        if self.is_nearly_concave or not self.n_dims:
            return log_mean_exp(logs(base))
        return log_mean_exp(without_overflow_in_gradient(logs, base, base))

    def derivatives(
        self, params: PyTree, unit: PyTree, uniforms: Float[Array, "draw dim"] | DrawBlocks
    ) -> Derivatives:
        """The value, score and Hessian."""
        mixing, terms, (flat, unravel) = self.mixing, self.terms(unit), ravel_pytree(params)
        if not mixing.columns and mixing.shifts is None:
            # The parameters are then the shared values themselves.
            draw = terms(jnp.zeros((0, 1), flat.dtype), flat)
            among_shared = cast(Callable[[Array], Array], draw.shared_hessian)
            return draw.value[0], draw.score[:, 0], among_shared(jnp.ones(1, flat.dtype))

        def integrand(latent: Array, shared: Array, base: Array) -> PerDraw:
            draw = self.through_link(terms, latent, shared)
            return draw if self.is_nearly_concave else without_overflow(draw, base)

        def features(block: Array) -> tuple[Array, int]:
            return mixing.base(block.T), 0

        def place(flat: Array) -> Placement:
            return self.place(unravel(flat), unit)

        blocks = DrawBlocks.of(uniforms)
        return linear_derivatives(place, flat, features, integrand, blocks)
