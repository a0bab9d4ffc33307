"""Halton points with scrambled digits."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from ._bits import (
    Counts,
    Words,
    keyed_hash,
    mix,
    near_remainder,
    owen_scramble,
    place_in_cell,
    shuffle,
)

# The number of primes below 2¹⁶. The product of two digits then fits in a word.
MAX_DIMS = 6542
# Digits are stratified down to this many cells, and pseudo-random below.
_MAX_CELLS = 2**20


@functools.cache
def primes() -> UInt32[np.ndarray, " dim"]:
    """The base of each dimension."""
    is_prime = np.arange(2**16) >= 2
    for factor in range(2, 2**8):
        is_prime[factor * factor :: factor] = False
    return np.flatnonzero(is_prime).astype(np.uint32)


def _scale(word: Words, count: Counts) -> Words:
    """floor(word × count / 2³²) for a count below 2¹⁶, which is cheaper than a remainder."""
    return ((word >> 16) * count + (((word & 0xFFFF) * count) >> 16)) >> 16


def _split(number: Words, base: Counts) -> tuple[Words, Words]:
    rest = jax.lax.div(*jnp.broadcast_arrays(number, base))
    return rest, number - rest * base


def _later_digits(seeds: Words, base: Counts, n_digits: int, rest: Words, first: Words) -> Words:
    """The cell of each point, in bases that all have this many digits.

    A digit joins its cell only in the next turn. XLA would otherwise hash the cells in place, and
    it does not vectorise a kernel that overwrites what it reads.
    """

    def scramble(position: Array, state: tuple[Words, Words, Words]) -> tuple[Words, Words, Words]:
        rest, earlier, latest = state
        (rest, digit), cell = _split(rest, base), earlier * base + latest
        shift = keyed_hash(cell + (position.astype(np.uint32) << 24), seeds[1], seeds[0])
        slope = 1 + _scale(mix(shift), base - 1)
        return rest, cell, near_remainder(slope * digit + _scale(shift, base), base)

    start = rest, jnp.zeros_like(first), first
    _, earlier, latest = jax.lax.fori_loop(np.int32(1), np.int32(n_digits), scramble, start)
    return earlier * base + latest


def halton(
    seeds: UInt32[Array, "2 dim 1"], index: UInt32[Array, " draw"]
) -> UInt32[Array, "dim draw"]:
    """The points at the given positions of one unit's scrambled sequence.

    The first digit takes a full random permutation: in a large base it is the only one that varies,
    and a linear map would leave pairs of dimensions on a few lines. Each later digit takes a random
    linear map that depends on the digits before it.
    """
    bases = primes()[: seeds.shape[1], None]
    n_digits = np.floor(math.log(_MAX_CELLS) / np.log(bases[:, 0].astype(float))).astype(int)
    rows = [owen_scramble(index, seeds[0, :1], seeds[1, :1])]
    if len(bases) == 1:
        return rows[0]
    seeds, bases, n_digits = seeds[:, 1:], bases[1:], n_digits[1:]
    rest, digit = _split(index, bases)
    # Each value of a small base is shuffled once, and then looked up.
    if bases.max() < len(index):
        table = shuffle(
            jnp.asarray(np.arange(bases.max(), dtype=np.uint32) % bases), bases, seeds[0]
        )
        first = jnp.take_along_axis(table, digit, axis=1, mode="promise_in_bounds")
    else:
        first = shuffle(digit, bases, seeds[0])
    cells = []
    for count in np.unique(n_digits)[::-1].tolist():
        own = slice(np.argmax(n_digits == count), np.count_nonzero(n_digits >= count))
        cells.append(_later_digits(seeds[:, own], bases[own], count, rest[own], first[own]))
    n_cells, jitter = bases ** n_digits[:, None].astype(np.uint32), keyed_hash(index, *seeds)
    return jnp.concatenate([*rows, place_in_cell(jnp.concatenate(cells), n_cells, jitter)])
