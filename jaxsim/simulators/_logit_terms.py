"""The logit's log-likelihood and its derivatives, for many draws at once.

Draws are the last axis throughout, so that the vector unit runs along them. Utilities are those of
the rivals, the alternatives not chosen, less that of the chosen one.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxsim.simulators._affine import PerDraw, pairs, take

_CASES_PER_CHUNK = 16
_MOST_UNROLLED = 8


class Rivals(NamedTuple):
    """A unit's cases, as seen from the alternatives that it chose."""

    x: Float[Array, "rival case column"]
    available: Bool[Array, "rival case"]

    @staticmethod
    def of(
        x: Float[Array, "case alternative column"],
        choice: Int[Array, " case"],
        available: Bool[Array, "case alternative"],
    ) -> "Rivals":
        alternatives = jnp.arange(available.shape[1])[:, None]
        x, after = x.swapaxes(0, 1), alternatives[:-1] >= choice
        chosen = jnp.where((alternatives == choice)[:, :, None], x, 0).sum(axis=0)
        return Rivals(
            jnp.where(after[:, :, None], x[1:], x[:-1]) - chosen,
            jnp.where(after, available.T[1:], available.T[:-1]),
        )


def _fold(combine: Callable[[Any, Any], Any], reduce: Any, terms: Array) -> Array:
    # XLA runs a short leading reduction much faster when it is written out.
    if len(terms) > _MOST_UNROLLED:
        return reduce(terms, axis=0)
    return functools.reduce(combine, list(terms))


def _ceiling(dtype: Any) -> float:
    """A utility so high that the chosen alternative's odds of one vanish beside it."""
    return 1 - math.log(jnp.finfo(dtype).eps)


def _shares(utility: Float[Array, "rival case draw"]) -> tuple[Float[Array, " draw"], Array]:
    """The log probability of all the choices, and the rivals' probabilities."""
    shift = jnp.maximum(_fold(jnp.maximum, jnp.max, utility) - _ceiling(utility.dtype), 0)
    odds = jnp.exp(utility - shift)
    total = 1 + _fold(operator.add, jnp.sum, odds)
    return -shift.sum(axis=0) - jnp.log(total.prod(axis=0)), odds * (1 / total)


def _expected(x: Array, shares: Array) -> Float[Array, "case column draw"]:
    if len(shares) > _MOST_UNROLLED:
        return jnp.einsum("jtk,jtr->tkr", x, shares)
    terms = (column[:, :, None] * p[:, None, :] for column, p in zip(x, shares, strict=True))
    return functools.reduce(operator.add, terms)


def single_case_terms(
    utility: Float[Array, "rival draw"], available: Bool[Array, " rival"]
) -> PerDraw:
    """One case's derivatives in the utilities themselves."""
    value, p = _shares(jnp.where(available[:, None], utility, -jnp.inf)[:, None])
    rows, columns = pairs(len(utility))
    p, diagonal = p[:, 0], (rows == columns).astype(p.dtype)[:, None]
    return PerDraw(value, -p, take(p, rows) * (take(p, columns) - diagonal))


def panel_terms(
    rivals: Rivals, random: Float[Array, "random draw"], fixed: Float[Array, " fixed"]
) -> PerDraw:
    """Derivatives in the coefficients, whose columns come in the order random, fixed."""
    n_random = len(random)
    rows, columns = pairs(n_random, len(fixed))

    def shares(cases: Rivals) -> tuple[Array, Array, Array]:
        offset = jnp.where(cases.available, cases.x[:, :, n_random:] @ fixed, -jnp.inf)
        value, p = _shares(offset[:, :, None] + cases.x[:, :, :n_random] @ random)
        return value, p, _expected(cases.x, p)

    def per_draw(cases: Rivals, value: Array, p: Array, mean: Array) -> tuple[Array, Array, Array]:
        x, p = cases.x.reshape(-1, cases.x.shape[2]).T, p.reshape(-1, p.shape[2])
        outer = functools.reduce(operator.add, (take(m, rows) * take(m, columns) for m in mean))
        return value, -x @ p, outer - (take(x, rows) * take(x, columns)) @ p

    def among_fixed(cases: Rivals, p: Array, mean: Array, weights: Array) -> Array:
        x, weighted = cases.x[:, :, n_random:], p * weights
        centred = jnp.einsum("jtr,tkr->jtk", weighted, mean[:, n_random:])
        centred -= weighted.sum(axis=2)[:, :, None] * x
        return jnp.einsum("jtf,jtk->fk", x, centred)

    # A chunk's denominators are multiplied before one logarithm, and must not overflow.
    n_rivals, n_cases = rivals.available.shape
    largest = _ceiling(random.dtype) + math.log(n_rivals + 1)
    most = min(_CASES_PER_CHUNK, int(math.log(jnp.finfo(random.dtype).max) / largest))
    if n_cases <= most:
        terms = shares(rivals)
        rest = functools.partial(among_fixed, rivals, *terms[1:])
        return PerDraw(*per_draw(rivals, *terms), rest if len(fixed) else None)

    def rest_in_chunks(weights: Array) -> Array:
        return _sum_over_chunks(lambda c: among_fixed(c, *shares(c)[1:], weights), rivals, most)

    totals = _sum_over_chunks(lambda cases: per_draw(cases, *shares(cases)), rivals, most)
    return PerDraw(*totals, shared_hessian=rest_in_chunks if len(fixed) else None)


def _sum_over_chunks(term: Callable[[Rivals], PyTree], rivals: Rivals, most: int) -> PyTree:
    """Take a long panel a few cases at a time. Chunks of padding are never computed."""
    n_cases = rivals.available.shape[1]
    size = math.ceil(n_cases / math.ceil(n_cases / most))
    last = jnp.max(jnp.where(rivals.available.any(axis=0), jnp.arange(n_cases), 0))
    padded = [jnp.pad(x, [(0, 0), (0, -n_cases % size), (0, 0)][: x.ndim]) for x in rivals]

    @functools.partial(jax.jit, inline=True)
    def chunk(number: Array) -> PyTree:
        cases = (jax.lax.dynamic_slice_in_dim(x, number * size, size, axis=1) for x in padded)
        return term(Rivals(*cases))

    def add(number: Array, total: PyTree) -> PyTree:
        return jax.tree.map(operator.add, total, chunk(number))

    zero = jnp.int32(0)
    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(chunk, zero))
    return jax.lax.fori_loop(zero, (last // size + 1).astype(jnp.int32), add, empty)
