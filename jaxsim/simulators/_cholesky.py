"""The Cholesky factor of a small matrix, cheap to differentiate many times over."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsim.normal import full_precision

Square = Float[Array, "n n"]


@jax.custom_jvp
def cholesky_with_inverse(matrix: Square) -> tuple[Square, Square]:
    """The lower factor and its inverse. Their derivatives need only matrix products."""
    if len(matrix) == 1:
        return jnp.sqrt(matrix), jax.lax.rsqrt(matrix)
    chol, identity = jnp.linalg.cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    return chol, jax.lax.linalg.triangular_solve(chol, identity, left_side=True, lower=True)


@cholesky_with_inverse.defjvp
@full_precision
def _jvp(primals: tuple[Square], tangents: tuple[Square]) -> Any:
    chol, inverse = cholesky_with_inverse(*primals)
    half = (np.tri(len(chol)) - np.eye(len(chol)) / 2).astype(chol.dtype)
    change = inverse @ tangents[0] @ inverse.T * half
    return (chol, inverse), (chol @ change, -change @ inverse)
