r"""Choice probabilities given the utilities, under nests and a scale for each data source.

Utility is first multiplied by its case's scale. A *link* joins alternative :math:`j` to nest
:math:`m` with allocation :math:`\alpha_{jm}`, and

.. math::

    P_j = \sum_m \frac{w_{jm} S_m^{\lambda_m - 1}}{\sum_n S_n^{\lambda_n}}, \qquad
    w_{jm} = (\alpha_{jm} \exp V_j)^{1 / \lambda_m}, \qquad S_m = \sum_j w_{jm}.

The alternatives that stand alone form one more nest, whose dissimilarity is one.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

# An allocation of zero keeps this much, so that its logarithm has derivatives.
_LEAST_ALLOCATION = 1e-12

ByAlternative = Float[Array, "alternative case draw"]
Values = Float[Array, "ancillary #case #draw"]


@dataclasses.dataclass(frozen=True)
class Kernel:
    """Its values are the dissimilarities, the stored allocations and the relative scales.

    ``unit["links"]`` is ``(case, alternative, layer)``, with the numbers of an alternative's links
    and then -1. ``unit["source"]`` is ``(case, scale)``, with a dummy for each relative scale.
    """

    n_nests: int = 0
    shared_out: tuple[tuple[int, ...], ...] = ()
    """The nests of each alternative that is in several. Their links follow one for each nest."""
    n_scales: int = 0

    @property
    def n_allocations(self) -> int:
        return sum(len(nests) - 1 for nests in self.shared_out)

    @property
    def size(self) -> int:
        return self.n_nests + self.n_allocations + self.n_scales

    @property
    def nest_of_link(self) -> np.ndarray:
        return np.concatenate([np.arange(self.n_nests + 1), *self.shared_out]).astype(np.int32)

    def _stored_allocations(self, values: Array) -> list[Array]:
        ends = self.n_nests + np.cumsum([0, *(len(nests) - 1 for nests in self.shared_out)])
        return [values[start:end] for start, end in zip(ends, ends[1:], strict=False)]

    def _with_allocations(self, values: Array, parts: list[Array]) -> Array:
        rest = values[self.n_nests + self.n_allocations :]
        return jnp.concatenate([values[: self.n_nests], *parts, rest])

    def report(self, stored: Float[Array, " ancillary"]) -> Float[Array, " ancillary"]:
        parts = [_allocations(own)[:-1] for own in self._stored_allocations(stored)]
        return self._with_allocations(stored, parts)

    def store(self, reported: Float[Array, " ancillary"]) -> Float[Array, " ancillary"]:
        return self._with_allocations(reported, [*map(_stored, self._stored_allocations(reported))])

    def scale(self, values: Values, unit: PyTree) -> Float[Array, "case #draw"] | int:
        if not self.n_scales:
            return 1
        return 1 + _sum(unit["source"].T[:, :, None] * (values[self.size - self.n_scales :] - 1))

    def __call__(
        self, utilities: ByAlternative, values: Values, unit: PyTree
    ) -> tuple[ByAlternative, Float[Array, "case draw"]]:
        """The log probabilities, which mean nothing where unavailable, and the logsum."""
        utilities, offered = utilities * self.scale(values, unit), unit["available"].T[:, :, None]
        if not self.n_nests:
            total = _log_sum(utilities, offered)
            return utilities - total, total
        links = unit["links"].T[..., None]
        is_link = (
            links == np.arange(len(self.nest_of_link), dtype=np.int32).reshape(-1, 1, 1, 1, 1)
        ) & offered
        members = [is_link[self.nest_of_link == m].any(axis=0) for m in range(self.n_nests + 1)]
        linked = utilities[None]
        if self.shared_out:
            shares = jnp.concatenate([*map(_allocations, self._stored_allocations(values))])
            logs = jnp.log(shares + _LEAST_ALLOCATION)[:, None, None]
            linked = linked + _sum(jnp.where(is_link[self.n_nests + 1 :], logs, 0))
        lambdas = jnp.concatenate([values[: self.n_nests], jnp.ones_like(values[:1])])
        flat = (-1, *utilities.shape[1:])
        member = jnp.stack(members).reshape(len(members), *flat[:2], 1)
        logs, total = _nested(linked.reshape(flat), member, lambdas)
        if not self.shared_out:
            return logs, total
        return _log_sum(logs.reshape(linked.shape), is_link.any(axis=0)), total


def _allocations(stored: Array) -> Array:
    """Each stored value is the share of what the nests before it have left."""
    shares, left = [], 1
    for part in stored:
        shares.append(left * part)
        left = left * (1 - part)
    return jnp.stack([*shares, left])


def _stored(shares: Float[Array, " nest"]) -> Float[Array, " nest"]:
    left = 1 - (jnp.cumsum(shares) - shares)
    parts = jnp.where(left > 0, shares / jnp.where(left > 0, left, 1), 0)
    return jnp.where(shares.sum() <= 1 + 4 * jnp.finfo(shares.dtype).eps, parts, jnp.nan)


_sum = functools.partial(jnp.sum, axis=0)


def _top(terms: Array, counts: Bool[Array, "..."]) -> Array:
    top = jax.lax.stop_gradient(jnp.where(counts, terms, -jnp.inf).max(axis=0))
    return jnp.where(counts.any(axis=0), top, 0)


def _log_sum(terms: Array, counts: Bool[Array, "..."]) -> Array:
    """Over the first axis. It is zero where none counts."""
    top = _top(terms, counts)
    total = _sum(jnp.where(counts, jnp.exp(jnp.where(counts, terms - top, 0)), 0))
    return top + jnp.log(total + ~counts.any(axis=0))


def _nested(
    utilities: Float[Array, "link case draw"],
    member: Bool[Array, "nest link case 1"],
    lambdas: Float[Array, "nest #case #draw"],
) -> tuple[Float[Array, "link case draw"], Float[Array, "case draw"]]:
    def of_its_nest(values: Array) -> Array:
        return _sum(jnp.where(member, values[:, None], 0))

    by_link, is_open = member.swapaxes(0, 1), member.any(axis=1)
    top = _top(utilities[:, None], by_link)
    scaled = (utilities - of_its_nest(top)) * of_its_nest(1 / lambdas)
    inclusive = jnp.log(_sum(jnp.where(by_link, jnp.exp(scaled)[:, None], 0)) + ~is_open)
    heights = top + lambdas * inclusive
    total = _log_sum(heights, is_open)
    return scaled + of_its_nest(heights - inclusive) - total, total
