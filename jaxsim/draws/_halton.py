"""Halton points with scrambled digits."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from ._bits import Counts, Words, keyed_hash, mix, owen_scramble, place_in_cell, remainder, shuffle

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


def halton(
    seeds: UInt32[Array, "2 dim 1"], index: UInt32[Array, " draw"]
) -> UInt32[Array, "dim draw"]:
    """The points at the given positions of one unit's scrambled sequence.

    The first digit takes a full random permutation: in a large base it is the only one that varies,
    and a linear map would leave pairs of dimensions on a few lines. Each later digit takes a random
    linear map that depends on the digits before it.
    """
    base = primes()[: seeds.shape[1], None]
    n_digits = np.floor(math.log(_MAX_CELLS) / np.log(base.astype(float))).astype(np.int32)
    n_digits[0] = 1  # Base two has a faster route, below.

    def split(number: Words) -> tuple[Words, Words]:
        rest = jax.lax.div(*jnp.broadcast_arrays(number, base))
        return rest, number - rest * base

    def append_digit(position: Array, state: tuple[Words, Words]) -> tuple[Words, Words]:
        rest, cell = state
        rest, digit = split(rest)
        shift = keyed_hash(cell + (position.astype(np.uint32) << 24), seeds[1], seeds[0])
        slope = 1 + _scale(mix(shift), base - 1)
        digit = remainder(slope * digit + _scale(shift, base), base)
        return rest, jnp.where(position < n_digits, cell * base + digit, cell)

    rest, digit = split(index)
    state = rest, shuffle(digit, base, seeds[0])
    _, cell = jax.lax.fori_loop(np.int32(1), n_digits.max(), append_digit, state)
    jitter = keyed_hash(index, seeds[0], seeds[1])
    words = place_in_cell(cell, base ** n_digits.astype(np.uint32), jitter)
    return jnp.where(base == 2, owen_scramble(index, seeds[0], seeds[1]), words)
