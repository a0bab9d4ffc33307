"""Integer hashes and permutations on 32-bit words.

A word x stands for the uniform (x + 1/2) / 2³². Every method works on words until the last step, so
its values do not depend on how the compiler fuses or rounds the surrounding computation.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

Words = UInt32[Array, "..."]
Counts = UInt32[np.ndarray, "..."]

# 2³² over the golden ratio: its multiples are spread evenly over the words.
GOLDEN = np.uint32(0x9E3779B9)
_SHUFFLE_ROUNDS = 16


def mix(word: Words) -> Words:
    """A bijection in which each input bit affects every output bit (Wellons's constants)."""
    word = (word ^ (word >> 16)) * np.uint32(0x7FEB352D)
    word = (word ^ (word >> 15)) * np.uint32(0x846CA68B)
    return word ^ (word >> 16)


def keyed_hash(counter: Words | Counts, first_seed: Words, second_seed: Words) -> Words:
    """A pseudo-random word for each counter, under a 64-bit seed."""
    return mix(mix(first_seed + counter * GOLDEN) ^ second_seed)


def owen_scramble(digits: Words, first_seed: Words, second_seed: Words) -> Words:
    """Nested uniform scrambling of a binary fraction whose first digit is the lowest bit.

    Sums and products carry only upwards, so each digit is flipped by a hash of the digits before it
    (Laine and Karras's construction, with Vegdahl's constants). Adding a uniform seed makes every
    point exactly uniform. The result has its first digit in the highest bit.
    """
    digits ^= digits * np.uint32(0x3D20ADEA)
    digits = (digits + first_seed) * (second_seed | 1)
    digits ^= digits * np.uint32(0x05526C56)
    digits ^= digits * np.uint32(0x53A22864)
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        digits = ((digits >> shift) & mask) | ((digits & mask) << shift)
    return (digits >> 16) | (digits << 16)


def remainder(word: Words, count: Counts) -> Words:
    """word mod count, without the sign and zero checks of ``%``."""
    return jax.lax.rem(*jnp.broadcast_arrays(word, count))


def near_remainder(word: Words, count: Counts) -> Words:
    """word mod count, for a quotient up to 2²⁰ and a count from 3 to 2³⁰.

    No processor divides vectors of integers. A quotient in float32 is within one of the truth.
    """
    half, signed = (word >> 1).astype(np.int32).astype(np.float32), count.astype(np.int32)
    rest = word.astype(np.int32) - (half * (2 / count).astype(np.float32)).astype(np.int32) * signed
    rest += jax.lax.shift_right_arithmetic(rest, np.int32(31)) & signed
    return jnp.where(rest >= signed, rest - signed, rest).astype(np.uint32)


def shuffle(index: Words, count: Counts, seed: Words) -> Words:
    """Where a random permutation of 0 .. count − 1 sends each index.

    This is the swap-or-not shuffle. Each round pairs the indices off by a reflection and swaps each
    pair on the toss of a coin, so it serves any count in a fixed number of steps.
    """

    def swap(step: Array, index: Words) -> Words:
        round_seed = mix(seed + step.astype(np.uint32) * GOLDEN)
        pivot = remainder(round_seed, count)
        partner = jnp.where(pivot >= index, pivot, pivot + count) - index
        coin = mix(jnp.maximum(index, partner) ^ round_seed) >> 31
        return jnp.where(coin == 1, partner, index)

    # A random rotation first makes each index exactly uniform, however the coins fall.
    rotated = remainder(index + remainder(seed, count), count)
    return jax.lax.fori_loop(np.int32(1), np.int32(_SHUFFLE_ROUNDS + 1), swap, rotated)


def place_in_cell(cell: Words, n_cells: Counts, jitter: Words) -> Words:
    """The word at a random position within one of n_cells equal parts of the unit interval."""
    width, spare = np.divmod(2**32 - 1, n_cells.astype(np.int64))
    # The words left over by the division are shared out along the interval.
    share = jnp.ceil(cell.astype(np.float32) * ((spare + 1) / n_cells).astype(np.float32))
    share = jnp.minimum(share.astype(np.uint32), (spare + 1).astype(np.uint32))
    width = width.astype(np.uint32)
    is_near = n_cells.min() > 4 and n_cells.max() <= 2**20
    return cell * width + share + (near_remainder if is_near else remainder)(jitter, width)
