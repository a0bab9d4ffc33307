"""The logit's log-likelihood and its derivatives in the coefficients, for many draws at once.

Draws are the last axis throughout, so that the vector unit runs along them.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

_CASES_PER_CHUNK = 16
_MOST_UNROLLED = 8


class _Cases(NamedTuple):
    """Some of a unit's cases. Attributes are those of each rival less those of the chosen."""

    offset: Float[Array, "rival case"]
    fixed: Float[Array, "rival case fixed"]
    random: Float[Array, "rival case random"]


class PerDraw(NamedTuple):
    """Each draw's log-likelihood, with derivatives in the fixed and the random coefficients."""

    value: Float[Array, " draw"]
    fixed_score: Float[Array, "fixed draw"]
    score: Float[Array, "random draw"]
    hessian: Float[Array, "random random draw"]


def _fold(combine: Callable[[Any, Any], Any], reduce: Any, terms: Array) -> Array:
    # XLA runs a short leading reduction much faster when it is written out.
    if len(terms) > _MOST_UNROLLED:
        return reduce(terms, axis=0)
    return functools.reduce(combine, list(terms))


def _expected(attributes: Array, shares: Array) -> Float[Array, "case column draw"]:
    if len(shares) > _MOST_UNROLLED:
        return jnp.einsum("jtk,jtr->tkr", attributes, shares)
    terms = (x[:, :, None] * p[:, None, :] for x, p in zip(attributes, shares, strict=True))
    return jax.lax.optimization_barrier(functools.reduce(operator.add, terms))


class LogitTerms:
    """One unit's cases, arranged for the derivatives of their logit log-likelihood.

    A long panel is taken in chunks of cases. Chunks of padding are never computed.
    """

    def __init__(
        self,
        fixed: Float[Array, "case alternative fixed"],
        random: Float[Array, "case alternative random"],
        coefficients: Float[Array, " fixed"],
        choice: Int[Array, " case"],
        available: Bool[Array, "case alternative"],
    ) -> None:
        n_cases, n_alternatives = available.shape
        slots = jnp.arange(n_alternatives - 1)[:, None]
        after = slots >= choice

        def rivals(x: Array) -> Array:
            x = jnp.moveaxis(x, 1, 0)
            return jnp.where(after.reshape(after.shape + (1,) * (x.ndim - 2)), x[1:], x[:-1])

        def differenced(x: Array) -> Array:
            chosen = (choice[:, None] == jnp.arange(n_alternatives))[:, :, None]
            return rivals(x) - jnp.where(chosen, x, 0).sum(axis=1)

        fixed, random = differenced(fixed), differenced(random)
        offset = jnp.where(rivals(available), fixed @ coefficients, -jnp.inf)
        cases = _Cases(offset, fixed, random)

        # A chunk's denominators, each at most n_alternatives, are multiplied before one log.
        safe = int(math.log(jnp.finfo(offset.dtype).max) / math.log(n_alternatives + 1))
        self._n_chunks = -(-n_cases // min(_CASES_PER_CHUNK, safe))
        self._size = -(-n_cases // self._n_chunks)
        spare = self._n_chunks * self._size - n_cases

        def padded(x: Array, fill: float) -> Array:
            widths = [(0, 0), (0, spare)] + [(0, 0)] * (x.ndim - 2)
            return jnp.pad(x, widths, constant_values=fill)

        if spare:
            cases = _Cases(padded(offset, -jnp.inf), padded(fixed, 0), padded(random, 0))
        self._cases = cases
        last = jnp.max(jnp.where(available.any(axis=1), jnp.arange(n_cases), 0))
        self._chunks_used = last // self._size + 1

    def _sum(self, term: Callable[[_Cases], PyTree]) -> PyTree:
        def chunk(number: Any) -> PyTree:
            take = functools.partial(jax.lax.dynamic_slice_in_dim, slice_size=self._size, axis=1)
            return term(_Cases(*(take(x, number * self._size) for x in self._cases)))

        empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(chunk, 0))
        add = lambda number, total: jax.tree.map(operator.add, total, chunk(number))  # noqa: E731
        return jax.lax.fori_loop(0, self._chunks_used, add, empty)

    def at(
        self, coefficients: Float[Array, "random draw"]
    ) -> tuple[PerDraw, Callable[[Array, Array, Array], tuple[Array, Array]]]:
        """Evaluate at each draw's random coefficients.

        The function returned beside the per-draw terms gives the rows of the weighted Hessian
        that belong to fixed coefficients, which would be too large to keep for each draw. It
        takes the draws' weights, the random column that each other variable acts on, and the
        derivative of that coefficient in that variable, shaped ``(variable, draw)``.
        """

        def shares(cases: _Cases) -> tuple[Array, Array, Array, Array]:
            utility = cases.offset[:, :, None] + cases.random @ coefficients
            top = jnp.maximum(_fold(jnp.maximum, jnp.max, utility), 0)
            odds = jax.lax.optimization_barrier(jnp.exp(utility - top))
            total = jnp.exp(-top) + _fold(operator.add, jnp.sum, odds)
            value = -top.sum(axis=0) - jnp.log(total.prod(axis=0))
            p = jax.lax.optimization_barrier(odds * (1 / total))
            return value, p, _expected(cases.fixed, p), _expected(cases.random, p)

        def per_draw(cases: _Cases, value: Array, p: Array, fixed: Array, mean: Array) -> PerDraw:
            squares = cases.random[:, :, :, None] * cases.random[:, :, None, :]
            outer = functools.reduce(operator.add, (m[:, None] * m[None, :] for m in mean))
            hessian = outer - jnp.einsum("jtab,jtr->abr", squares, p)
            total = lambda x: -functools.reduce(operator.add, list(x))  # noqa: E731
            return PerDraw(value, total(fixed), total(mean), hessian)

        def fixed_rows(cases: _Cases, terms: tuple, weights: Array, columns: Any, slopes: Array):
            _, p, fixed, mean = terms
            weighted = p * weights
            own = jnp.einsum("jtr,tkr->jtk", weighted, fixed)
            own -= weighted.sum(axis=2)[:, :, None] * cases.fixed
            cross = jnp.einsum("jtr,tkr->jtk", weighted, mean[:, columns] * slopes)
            cross -= jnp.einsum("jtr,kr->jtk", weighted, slopes) * cases.random[:, :, columns]
            return tuple(jnp.einsum("jtf,jtk->fk", cases.fixed, part) for part in (own, cross))

        if self._n_chunks == 1:
            terms = shares(self._cases)
            return per_draw(self._cases, *terms), functools.partial(fixed_rows, self._cases, terms)
        return (
            self._sum(lambda cases: per_draw(cases, *shares(cases))),
            lambda *args: self._sum(lambda cases: fixed_rows(cases, shares(cases), *args)),
        )
