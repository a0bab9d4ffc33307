"""The map from a simulator's parameters to a statistic of the data that it makes."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxsim.estimators import _series
from jaxsim.runtime import side_by_side

MATCHINGS = ("average", "pooled", "score")
_FEWEST_ROWS = 20
_NUMBERS_IN_THE_CACHE, _NUMBERS_WORTH_A_PASS = 2**13, 2**15


def as_vector(value: PyTree) -> Float[Array, " moment"]:
    """Numbers, arrays, lists and dicts of them, laid end to end. A dict keeps its own order."""
    if isinstance(value, Mapping | list | tuple):
        parts = value.values() if isinstance(value, Mapping) else value
        return jnp.concatenate([jnp.zeros(0), *(as_vector(part) for part in parts)])
    return jnp.ravel(value) * 1.0


def n_replicates(n_moments: int) -> int:
    """Enough data sets to know a variance to about 4%, and its inverse without much bias."""
    return max(1024, 40 * n_moments)


def reshuffled(key: PRNGKeyArray | np.ndarray, uniforms: Float[Array, "draw *shape"]) -> Array:
    """Other uniforms like these: as antithetic, or as evenly spread over the data sets.

    Positions along a data set's longest axis are drawn with replacement, alike in every data
    set. With too few positions for that, the result is pseudo-random.
    """
    shape = uniforms.shape[1:]
    if max(shape, default=0) < _FEWEST_ROWS:
        # Parts of one array that are reshuffled with the same key must not come out equal.
        key = jax.random.fold_in(key, (uniforms.ravel()[0] * 2**31).astype(jnp.uint32))
        return _pseudo_random(key, uniforms.shape, uniforms.dtype)
    n = max(shape)
    return jnp.take(uniforms, jax.random.randint(key, (n,), 0, n), axis=1 + shape.index(n))


def _pseudo_random(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    return jax.random.uniform(key, shape, dtype, minval=jnp.finfo(dtype).eps)


class Binding(eqx.Module):
    """``simulate`` followed by ``statistic``, or by the auxiliary score at the data's estimates."""

    simulate: Callable[[PyTree, PyTree, Array], PyTree]
    statistic: Any
    is_pooled: bool = eqx.field(static=True)
    estimates: Float[Array, " moment"] | None = None
    fingerprint: str = eqx.field(static=True, default="")
    """It changes with any outside value that the functions read, so that JAX compiles again."""

    @staticmethod
    def of(simulate: Callable, statistic: Callable, matching: str, data: PyTree) -> "Binding":
        if matching not in MATCHINGS:
            raise ValueError(f"matching must be 'average', 'pooled' or 'score', not {matching!r}.")
        if matching != "score":
            return Binding(simulate, statistic, matching == "pooled")
        if not hasattr(statistic, "score"):
            raise ValueError(
                "matching='score' needs a statistic with a method score(estimates, data), such as "
                "estimators.LeastSquares or estimators.Auxiliary."
            )
        return Binding(simulate, statistic, False, as_vector(statistic(data)))

    def measure(self, data: PyTree) -> Float[Array, " moment"]:
        if self.estimates is None:
            return as_vector(self.statistic(data))
        return as_vector(self.statistic.score(self.estimates, data))

    def each(self, params: PyTree, data: PyTree, uniforms: PyTree) -> Float[Array, "draw moment"]:
        simulate = functools.partial(self.simulate, params, data)
        if _series.is_series(simulate, uniforms):
            return _series.statistics(simulate, self.measure, uniforms)
        size = _series.batch_size(uniforms, _NUMBERS_IN_THE_CACHE)
        return side_by_side(lambda own: self.measure(simulate(own)), uniforms, size)

    def terms(self, params: PyTree, data: PyTree, uniforms: PyTree) -> Float[Array, "term moment"]:
        """Its value is their mean. There is one for each data set, or one if those are pooled."""
        if not self.is_pooled:
            return self.each(params, data, uniforms)
        samples = jax.vmap(lambda own: self.simulate(params, data, own))(uniforms)
        return self.measure(
            jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]) if x.ndim > 1 else x[0], samples)
        )[None]

    def linear(
        self,
        params_of: Callable[[Array], PyTree],
        x: Array,
        data: PyTree,
        uniforms: PyTree,
    ) -> tuple[Float[Array, "term moment"], Float[Array, "term moment param"]]:
        """The terms at ``params_of(x)``, and their Jacobians in ``x``."""

        def simulate(x: Array, own: PyTree) -> PyTree:
            return self.simulate(params_of(x), data, own)

        def alone(own: PyTree) -> tuple[Array, Array]:
            value, along = jax.linearize(lambda x: self.measure(simulate(x, own)), x)
            return value, side_by_side(along, jnp.eye(len(x), dtype=x.dtype)).T

        if not self.is_pooled and _series.is_series(functools.partial(simulate, x), uniforms):
            return _series.linearised(simulate, self.measure, x, uniforms)
        if not self.is_pooled and _series.width(uniforms) >= _NUMBERS_WORTH_A_PASS:
            # A large data set's derivatives in all the parameters at once would overflow a cache.
            return side_by_side(alone, uniforms)
        twice = jax.jacfwd(lambda x: (self.terms(params_of(x), data, uniforms),) * 2, has_aux=True)
        return twice(x)[::-1]

    def __call__(self, params: PyTree, data: PyTree, uniforms: PyTree) -> Float[Array, " moment"]:
        return self.terms(params, data, uniforms).mean(axis=0)

    def fresh(self, params: PyTree, data: PyTree, key: PRNGKeyArray, like: Array) -> Array:
        """The statistic of one more data set, on pseudo-random uniforms."""
        uniforms = _pseudo_random(key, like.shape[1:], like.dtype)
        return self.measure(self.simulate(params, data, uniforms))
