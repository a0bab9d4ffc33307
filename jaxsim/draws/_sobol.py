"""Sobol points under nested uniform scrambling."""

import functools
import importlib.util
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from ._bits import owen_scramble

MAX_DIMS = 21201
_BITS = 32


def _directions_from_file(n_dims: int) -> UInt32[np.ndarray, "dim bit"]:
    """Run Sobol's recurrence on Joe and Kuo's table, which scipy ships as a data file."""
    spec = importlib.util.find_spec("scipy")
    if spec is None or spec.origin is None:
        raise FileNotFoundError("scipy is not installed as a folder.")
    with np.load(Path(spec.origin).parent / "stats" / "_sobol_direction_numbers.npz") as table:
        polynomials, starts = table["poly"][:n_dims].tolist(), table["vinit"][:n_dims].tolist()
    rows = [[1] * _BITS]
    for polynomial, start in zip(polynomials[1:], starts[1:], strict=True):
        degree = polynomial.bit_length() - 1
        lags = [lag for lag in range(1, degree + 1) if polynomial >> (degree - lag) & 1]
        row = start[:degree]
        while len(row) < _BITS:
            number = row[-degree]
            for lag in lags:
                number ^= row[-lag] << lag
            row.append(number)
        rows.append(row)
    return np.array(rows, np.uint32) << np.arange(_BITS - 1, -1, -1, dtype=np.uint32)


def _directions_from_engine(n_dims: int) -> UInt32[np.ndarray, "dim bit"]:
    """The same numbers from scipy's generator, which takes seconds to import."""
    from scipy.stats import qmc

    return np.asarray(vars(qmc.Sobol(n_dims, scramble=False, bits=_BITS))["_sv"], np.uint32)


@functools.lru_cache(maxsize=64)
def directions(n_dims: int) -> UInt32[np.ndarray, "bit dim"]:
    """The direction numbers, each with its first binary digit in the lowest bit."""
    try:
        numbers = _directions_from_file(n_dims)
    except (OSError, KeyError):
        numbers = _directions_from_engine(n_dims)
    mirrored = np.zeros_like(numbers)
    for bit in range(_BITS):
        mirrored |= (numbers >> bit & 1) << (_BITS - 1 - bit)
    return np.ascontiguousarray(mirrored.T)


def digits(index: UInt32[Array, " draw"], n_dims: int) -> UInt32[Array, "dim draw"]:
    """The unscrambled points, each with its first binary digit in the lowest bit."""
    bits = (index >> jnp.arange(_BITS, dtype=np.uint32)[:, None, None]) & 1
    terms = bits * directions(n_dims)[:, :, None]
    return jax.lax.reduce(terms, np.uint32(0), jax.lax.bitwise_xor, (0,))


def sobol(
    seeds: UInt32[Array, "2 dim 1"], index: UInt32[Array, " draw"]
) -> UInt32[Array, "dim draw"]:
    """The points at the given positions of one unit's scrambled sequence."""
    return owen_scramble(digits(index, seeds.shape[1]), seeds[0], seeds[1])
