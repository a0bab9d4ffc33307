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
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxsim.normal import bounded_exp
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
    odds = bounded_exp(utility - shift)
    total = 1 + _fold(operator.add, jnp.sum, odds)
    return -shift.sum(axis=0) - jnp.log(total.prod(axis=0)), odds * (1 / total)


def _expected(x: Array, shares: Array) -> Float[Array, "case column draw"]:
    if len(shares) > _MOST_UNROLLED:
        return jnp.einsum("jtk,jtr->tkr", x, shares)
    terms = (column[:, :, None] * p[:, None, :] for column, p in zip(x, shares, strict=True))
    return functools.reduce(operator.add, terms)


def mean_probabilities(
    utility: Float[Array, "case alternative draw"], available: Bool[Array, "case alternative"]
) -> Float[Array, "case alternative"]:
    """Over the draws. They are zero where unavailable, and one in an empty case."""
    is_empty = ~available.any(axis=1, keepdims=True)[:, :, None]
    masked = jnp.where(available[:, :, None], utility, jnp.where(is_empty, 0, -jnp.inf))
    top = _fold(jnp.maximum, jnp.max, jax.lax.stop_gradient(masked).swapaxes(0, 1))
    odds = bounded_exp(masked - top[:, None])
    total = _fold(operator.add, jnp.sum, odds.swapaxes(0, 1))
    means = jnp.einsum("tjr,tr->tj", odds, 1 / total) / utility.shape[2]
    return jnp.where(is_empty[:, 0], 1, means)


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
        return value, -x @ p, _outer(mean, rows, columns) - (take(x, rows) * take(x, columns)) @ p

    def among_fixed(cases: Rivals, p: Array, mean: Array, weights: Array) -> Array:
        x, weighted = cases.x[:, :, n_random:], p * weights
        centred = jnp.einsum("jtr,tkr->jtk", weighted, mean[:, n_random:])
        centred -= weighted.sum(axis=2)[:, :, None] * x
        return jnp.einsum("jtf,jtk->fk", x, centred)

    def chunk(cases: tuple[Array, Array]) -> tuple[PyTree, Callable[[Array], Array]]:
        own = Rivals(*(x.swapaxes(0, 1) for x in cases))
        terms = shares(own)
        return per_draw(own, *terms), functools.partial(among_fixed, own, *terms[1:])

    by_case = jax.tree.map(lambda x: x.swapaxes(0, 1), rivals)
    return _in_chunks(chunk, by_case, by_case.available, fixed)


def utility_terms(
    utilities: Callable[[PyTree, Array, Array], Float[Array, "case alternative"]],
    unit: PyTree,
    random: Float[Array, "random draw"],
    shared: Float[Array, " shared"],
) -> PerDraw:
    """Derivatives in the arguments of any utilities, whose own come from forward-mode autodiff.

    ``utilities`` takes some of the unit's cases, one draw and the shared values. What no draw
    moves, such as the slopes of a linear function, is computed once.
    """
    n_random, (rows, columns) = len(random), pairs(len(random), len(shared))

    def chunk(cases: PyTree) -> tuple[PyTree, Callable[[Array], Array]]:
        def seen(values: Float[Array, "case alternative"]) -> Rivals:
            return Rivals.of(values[:, :, None], cases["choice"], cases["available"])

        def gaps(own: Array, shared: Array) -> Float[Array, "rival case"]:
            return seen(utilities(cases, own, shared)).x[:, :, 0]

        def slopes(own: Array) -> tuple[Float[Array, "rival case variable"], ...]:
            return (jnp.concatenate(jax.jacfwd(gaps, (0, 1))(own, shared), axis=2),) * 2

        def expected(own: Array, p: Float[Array, "rival case"]) -> tuple[Array, Array, Array]:
            bends, x = jax.jacfwd(slopes, has_aux=True)(own)
            second = x[..., rows] * x[..., columns] + bends[..., rows, columns]
            return x, *(p.ravel() @ one.reshape(p.size, -1) for one in (x, second))

        def shared_square(own: Array, p: Float[Array, "rival case"]) -> Array:
            first = jax.jacfwd(gaps, 1)
            x, bends = first(own, shared), jax.jacfwd(first, 1)(own, shared)
            return jnp.einsum("jt,jtkl->kl", p, x[..., None] * x[..., None, :] + bends)

        on_offer = seen(cases["available"]).available[:, :, None]
        value, p = _shares(
            jnp.where(on_offer, jax.vmap(gaps, (1, None), 2)(random, shared), -jnp.inf)
        )
        x, total, second = jax.vmap(expected, (1, 2), -1)(random, p)
        mean = _fold(operator.add, jnp.sum, x * p[:, :, None])

        def among_shared(weights: Array) -> Array:
            parts = mean[:, n_random:], jax.vmap(shared_square, (1, 2), -1)(random, p)
            means, squares = (jnp.where(weights == 0, 0, part) for part in parts)
            return jnp.einsum("tkr,tlr->kl", means * weights, means) - squares @ weights

        return (value, -total, _outer(mean, rows, columns) - second), among_shared

    return _in_chunks(chunk, unit, unit["available"], shared)


def _outer(mean: Float[Array, "case column draw"], rows: np.ndarray, columns: np.ndarray) -> Array:
    """The sum over cases. A gather for each would keep XLA from making it one kernel."""
    n = int(columns.max(initial=-1)) + 1
    whole = functools.reduce(operator.add, (m[:, None] * m[:n] for m in mean))
    return take(whole.reshape(-1, mean.shape[2]), rows * n + columns)


def _in_chunks(
    terms: Callable[[PyTree], tuple[PyTree, Callable[[Array], Array]]],
    cases: PyTree,
    available: Bool[Array, "case alternative"],
    shared: Float[Array, " shared"],
) -> PerDraw:
    """Take a long panel a few cases at a time. Chunks of padding are never computed."""
    # A chunk's denominators are multiplied before one logarithm, and must not overflow.
    n_cases, n_alternatives = available.shape
    largest = _ceiling(shared.dtype) + math.log(n_alternatives + 1)
    most = min(_CASES_PER_CHUNK, int(math.log(jnp.finfo(shared.dtype).max) / largest))
    if n_cases <= most:
        totals, rest = terms(cases)
        return PerDraw(*totals, shared_hessian=rest if len(shared) else None)

    size = math.ceil(n_cases / math.ceil(n_cases / most))
    last = jnp.max(jnp.where(available.any(axis=1), jnp.arange(n_cases), 0))
    spare = [(0, -n_cases % size)]
    padded = jax.tree.map(lambda x: jnp.pad(x, spare + [(0, 0)] * (x.ndim - 1)), cases)

    def total(term: Callable[[PyTree], PyTree]) -> PyTree:
        @functools.partial(jax.jit, inline=True)
        def chunk(number: Array) -> PyTree:
            cut = functools.partial(jax.lax.dynamic_slice_in_dim, start_index=number * size)
            return term(jax.tree.map(lambda x: cut(x, slice_size=size), padded))

        def add(number: Array, so_far: PyTree) -> PyTree:
            return jax.tree.map(operator.add, so_far, chunk(number))

        zero = jnp.int32(0)
        empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(chunk, zero))
        return jax.lax.fori_loop(zero, (last // size + 1).astype(jnp.int32), add, empty)

    def rest_in_chunks(weights: Array) -> Array:
        return total(lambda some: terms(some)[1](weights))

    totals = total(lambda some: terms(some)[0])
    return PerDraw(*totals, shared_hessian=rest_in_chunks if len(shared) else None)
