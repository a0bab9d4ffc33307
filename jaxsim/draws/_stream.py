"""Each unit's uniforms, made whole or block by block."""

import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32

from . import _halton, _sobol
from ._bits import keyed_hash, place_in_cell, remainder, shuffle

METHODS = ("sobol", "halton", "mlhs", "random")
_MAX_DIMS = {"sobol": _sobol.MAX_DIMS, "halton": _halton.MAX_DIMS}
_MAX_COUNT = 2**31 - 1


def _count(name: str, value: Any, least: int) -> int:
    """A size as a Python integer, or an error that names it."""
    try:
        count = operator.index(value)
    except TypeError:
        count = None
    if count is None or isinstance(value, bool) or not least <= count <= _MAX_COUNT:
        hint = " Under jit it must be static." if isinstance(value, jax.Array) else ""
        raise ValueError(
            f"{name} must be an integer from {least} to {_MAX_COUNT:,}, not {value!r}.{hint}"
        )
    return count


def _position(name: str, value: Any) -> Any:
    """A unit's or a draw's number, which may be traced, as an array."""
    if not isinstance(value, jax.Array):
        return np.asarray(_count(name, value, 0), np.int32)
    if value.shape != () or not jnp.issubdtype(value.dtype, jnp.integer):
        raise ValueError(
            f"{name} must be one integer, but has shape {value.shape} and dtype {value.dtype}."
        )
    return value


def _check_key(key: Any) -> None:
    if isinstance(key, jax.Array | np.ndarray):
        typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        if key.shape == () if typed else key.dtype == np.uint32 and key.shape in ((2,), (4,)):
            return
        given = f"an array of shape {key.shape} and dtype {key.dtype}"
    else:
        given = repr(key)
    raise ValueError(
        f"key must be one JAX random key, not {given}. Make one with jax.random.key(seed), "
        "and use jax.vmap for a batch of keys."
    )


def _float_dtype(dtype: Any) -> np.dtype:
    if dtype is None or dtype is float:
        return np.dtype(jax.dtypes.canonicalize_dtype(float))
    try:
        if jnp.issubdtype(dtype, jnp.floating):
            return np.dtype(dtype)
    except TypeError:
        pass
    raise ValueError(f"dtype must be a floating type, such as float32 or float64, not {dtype!r}.")


class Stream(eqx.Module):
    """The values of `uniforms`, made on demand so that they never all sit in memory.

    It takes the same arguments. `key` and `first_unit` are array leaves, so a new seed recompiles
    nothing. Everything else is static.
    """

    key: PRNGKeyArray | UInt32[np.ndarray, " word"]
    first_unit: Int[ArrayLike, ""]
    n_units: int = eqx.field(static=True)
    n_draws: int = eqx.field(static=True)
    n_dims: int = eqx.field(static=True)
    method: str = eqx.field(static=True)
    antithetic: bool = eqx.field(static=True)
    shared: bool = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)

    def __init__(
        self,
        key: PRNGKeyArray | UInt32[np.ndarray, " word"],
        n_units: int,
        n_draws: int,
        n_dims: int,
        *,
        method: str = "sobol",
        antithetic: bool = False,
        shared: bool = False,
        first_unit: Int[ArrayLike, ""] = 0,
        dtype: DTypeLike | None = None,
    ):
        _check_key(key)
        if not isinstance(method, str) or method not in METHODS:
            names = ", ".join(map(repr, METHODS))
            raise ValueError(f"The method of drawing must be one of {names}, not {method!r}.")
        self.key = key
        self.first_unit = _position("first_unit", first_unit)
        self.n_units = _count("n_units", n_units, 0)
        self.n_draws = _count("n_draws", n_draws, 1)
        self.n_dims = _count("n_dims", n_dims, 0)
        self.method = method
        self.antithetic = bool(antithetic)
        self.shared = bool(shared)
        self.dtype = _float_dtype(dtype)
        if self.n_dims > _MAX_DIMS.get(method, _MAX_COUNT):
            raise ValueError(
                f"{method!r} has at most {_MAX_DIMS[method]:,} dimensions, but n_dims is "
                f"{self.n_dims:,}. Use 'mlhs' or 'random', which have no limit."
            )
        if self.antithetic and self.n_draws % 2:
            raise ValueError(
                f"Antithetic draws come in pairs, so n_draws must be even, not {self.n_draws}."
            )

    @property
    def shape(self) -> tuple[int, int, int]:
        """(n_units, n_draws, n_dims), the shape of the array that the stream stands for."""
        return self.n_units, self.n_draws, self.n_dims

    def seeds(self, unit: Int[ArrayLike, ""]) -> UInt32[Array, "2 dim"]:
        """All the randomness of one unit, for `from_seeds`. Units count from `first_unit`."""
        unit = _position("unit", unit)
        number = jnp.asarray(self.first_unit).astype(np.uint32) + jnp.asarray(unit).astype(
            np.uint32
        )
        words = jax.random.key_data(jax.random.fold_in(self.key, 0 if self.shared else number))
        # Threefry is slow to compile, so it runs once and cheap hashes give the rest.
        counters = np.arange(2 * self.n_dims, dtype=np.uint32).reshape(self.n_dims, 2).T
        return keyed_hash(counters, words[0], words[-1])

    def from_seeds(
        self, seeds: UInt32[Array, "2 dim"], first_draw: Int[ArrayLike, ""], size: int
    ) -> Float[Array, "size dim"]:
        """`block`, for the unit that has these `seeds`."""
        size = _count("size", size, 0)
        first_draw = _position("first_draw", first_draw)
        if seeds.shape != (2, self.n_dims):
            raise ValueError(
                f"seeds must be one unit's, of shape {(2, self.n_dims)}, not {seeds.shape}. "
                "Use jax.vmap for several units."
            )
        if size == 0 or self.n_dims == 0:
            return jnp.zeros((size, self.n_dims), self.dtype)
        draw = jnp.asarray(first_draw).astype(np.uint32) + jnp.arange(size, dtype=np.uint32)
        words = self._words(jnp.asarray(seeds)[:, :, None], draw >> 1 if self.antithetic else draw)
        if self.antithetic:
            words = jnp.where(draw & 1 == 1, ~words, words)
        values = (words.astype(jnp.promote_types(self.dtype, np.float32)) + 0.5) * 2.0**-32
        # In fewer than 33 bits the outermost words round to zero or one.
        limits = jnp.finfo(self.dtype)
        return jax.lax.clamp(
            limits.tiny, values.astype(self.dtype), limits.dtype.type(1 - limits.epsneg)
        ).T

    def block(
        self, unit: Int[ArrayLike, ""], first_draw: Int[ArrayLike, ""], size: int
    ) -> Float[Array, "size dim"]:
        """``uniforms(...)[unit, first_draw : first_draw + size]``, without making the rest.

        `unit` and `first_draw` may be traced. Past `n_draws` the sequence carries on, except that
        MLHS starts again from its first draw.
        """
        return self.from_seeds(self.seeds(unit), first_draw, size)

    def _words(
        self, seeds: UInt32[Array, "2 dim 1"], index: UInt32[Array, " draw"]
    ) -> UInt32[Array, "dim draw"]:
        # Draws lie on the last axis, along which the vector unit runs.
        if self.method == "sobol":
            return _sobol.sobol(seeds, index)
        if self.method == "halton":
            return _halton.halton(seeds, index)
        if self.method == "mlhs":
            count = np.asarray(self.n_draws // 2 if self.antithetic else self.n_draws, np.uint32)
            return place_in_cell(shuffle(remainder(index, count), count, seeds[0]), count, seeds[1])
        return keyed_hash(index, seeds[0], seeds[1])


@jax.jit
def _whole(stream: Stream) -> Float[Array, "unit draw dim"]:
    units = jnp.arange(stream.n_units, dtype=np.int32)
    return jax.vmap(lambda unit: stream.block(unit, 0, stream.n_draws))(units)


def uniforms(
    key: PRNGKeyArray | UInt32[np.ndarray, " word"],
    n_units: int,
    n_draws: int,
    n_dims: int,
    *,
    method: str = "sobol",
    antithetic: bool = False,
    shared: bool = False,
    first_unit: Int[ArrayLike, ""] = 0,
    dtype: DTypeLike | None = None,
) -> Float[Array, "unit draw dim"]:
    """Uniforms strictly inside (0, 1), randomised independently for each unit and dimension.

    Parameters
    ----------
    key
        A typed or raw JAX key. Unit i's uniforms come from ``fold_in(key, i)`` alone.
    n_units, n_draws, n_dims
        The shape of the result. Sobol points are best balanced when `n_draws` is a power of two.
    method
        ``"sobol"``, ``"halton"``, ``"mlhs"`` (modified Latin hypercube) or ``"random"``. Except
        under MLHS, asking for more draws leaves the earlier ones as they were.
    antithetic
        Follow each draw u with 1 − u. `n_draws` counts both, and must be even.
    shared
        Give every unit the uniforms of unit 0, whatever `first_unit` is.
    first_unit
        The number of the first unit, for making a large array in parts.
    dtype
        A floating type. The default is JAX's.
    """
    stream = Stream(
        key,
        n_units,
        n_draws,
        n_dims,
        method=method,
        antithetic=antithetic,
        shared=shared,
        first_unit=first_unit,
        dtype=dtype,
    )
    return _whole(stream)
