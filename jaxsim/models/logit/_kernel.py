r"""Choice probabilities given the utilities, under nests and a scale for each data source.

Utility is first multiplied by its case's scale. A *link* joins alternative :math:`j` to nest
:math:`m` with allocation :math:`\alpha_{jm}`, and

.. math::

    P_j = \sum_m \frac{w_{jm} S_m^{\lambda_m - 1}}{\sum_n S_n^{\lambda_n}}, \qquad
    w_{jm} = (\alpha_{jm} \exp V_j)^{1 / \lambda_m}, \qquad S_m = \sum_j w_{jm}.

The alternatives that stand alone form one more nest, whose dissimilarity is one.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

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
        """The log probabilities, which mean nothing where unavailable, and the logsum.

        All the utilities must be finite.
        """
        offered = unit["available"].T[:, :, None]
        if self.n_scales:
            utilities *= self.scale(values, unit)
        if not self.n_nests:
            total = _log_sum(utilities, offered.astype(utilities.dtype))
            return utilities - total, total
        nests, links = self.nest_of_link, unit["links"].T[..., None]
        numbers = np.arange(len(nests), dtype=np.int32).reshape(-1, 1, 1, 1, 1)
        is_link = ((links == numbers) & offered).astype(utilities.dtype)
        member, linked = is_link, utilities[None]
        if self.shared_out:
            shares = jnp.concatenate([*map(_allocations, self._stored_allocations(values))])
            logs = jnp.log(shares + _LEAST_ALLOCATION)[:, None, None]
            linked += _sum(is_link[self.n_nests + 1 :] * logs)
            member = jnp.stack([_sum(is_link[nests == m]) for m in range(self.n_nests + 1)])
        lambdas = jax.lax.pad(
            values[: self.n_nests], np.ones((), values.dtype), [(0, 1, 0), (0, 0, 0), (0, 0, 0)]
        )
        member = member.reshape(len(member), -1, *member.shape[3:])
        logs, total = _nested(linked.reshape(-1, *utilities.shape[1:]), member, lambdas)
        if not self.shared_out:
            return logs, total
        return _log_sum(logs.reshape(linked.shape), _sum(is_link)), total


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


def _sum(terms: Array) -> Array:
    return jax.lax.reduce_sum(terms, (0,))


# The masks below hold zeros and ones. A product is far less to differentiate than a selection.
def _top(terms: Array, counts: Array) -> Array:
    top = jnp.where(counts > 0, jax.lax.stop_gradient(terms), -jnp.inf).max(axis=0)
    return jnp.where(counts.max(axis=0) > 0, top, 0)


def _log_sum(terms: Array, counts: Array) -> Array:
    """Over the first axis. It is zero where none counts."""
    top = _top(terms, counts)
    return top + jnp.log(_sum(counts * jnp.exp(counts * (terms - top))) + (1 - counts.max(axis=0)))


def _nested(
    utilities: Float[Array, "link case draw"],
    member: Float[Array, "nest link case 1"],
    lambdas: Float[Array, "nest #case #draw"],
) -> tuple[Float[Array, "link case draw"], Float[Array, "case draw"]]:
    def of_its_nest(values: Array) -> Array:
        return _sum(member * values[:, None])

    by_link, is_open = member.swapaxes(0, 1), member.max(axis=1)
    top = _top(utilities[:, None], by_link)
    scaled = (utilities - of_its_nest(top)) * of_its_nest(1 / lambdas)
    inclusive = jnp.log(_sum(by_link * jnp.exp(scaled)[:, None]) + (1 - is_open))
    heights = top + lambdas * inclusive
    total = _log_sum(heights, is_open)
    return scaled + of_its_nest(heights - inclusive) - total, total
