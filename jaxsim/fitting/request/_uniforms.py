"""The uniforms of a fit, from its ``draws`` and ``seed``, and independent ones like them."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jaxsim.draws import METHODS, Stream
from jaxsim.errors import DataError, ModelError, did_you_mean, is_count
from jaxsim.estimators import shifted
from jaxsim.fitting.request._options import AutoDraws

DrawsOption = str | ArrayLike
"""The name of a method, or the uniforms themselves."""
_Estimate = TypeVar("_Estimate")
MOST_DRAWS = 2**30
MOST_UNIFORMS = 2**28


def key_of(seed: int, replicate: int = 0) -> np.ndarray:
    """The words of ``jax.random.key(seed)``, without compiling anything, or unrelated ones."""
    if not is_count(seed, 0) or seed >= 2**63:
        raise ModelError(f"seed must be a whole number, zero or more, not {seed!r}.")
    if replicate:
        return np.random.SeedSequence(int(seed), spawn_key=(replicate,)).generate_state(2)
    return np.array(divmod(int(seed), 2**32), dtype=np.uint32)


class Uniforms:
    """Replicate zero is the fit's own uniforms. The others measure its simulation error."""

    def __init__(self, draws: DrawsOption, seed: int, n_units: int, n_dims: int) -> None:
        key_of(seed)
        self._seed, self._n_units, self._n_dims = seed, n_units, n_dims
        self._method = draws if isinstance(draws, str) else None
        self.given = None if isinstance(draws, str) else checked_draws(draws, n_units, n_dims)
        if self._method is not None:
            require_method(self._method)

    def make(self, n_draws: int, replicate: int, *, may_be_longer: bool) -> Stream | np.ndarray:
        """With ``may_be_longer``, one shape serves every number of draws, and compiles once."""
        key = key_of(self._seed, replicate)
        if self.given is None:
            length = MOST_DRAWS if may_be_longer and self._method != "mlhs" else n_draws
            return Stream(key, self._n_units, length, self._n_dims, method=str(self._method))
        uniforms = self.given if may_be_longer else self.given[:, :n_draws]
        if replicate:
            shifts = np.random.default_rng(key).random((len(uniforms), 1, self._n_dims))
            uniforms = np.asarray(shifted(uniforms, shifts))
        return uniforms


def with_enough_draws(
    attempt: Callable[[int], tuple[_Estimate, int]], first: int, limit: int
) -> _Estimate:
    """``attempt(n_draws)`` gives an estimate, and the number of draws that it asks for."""
    n_draws = min(first, limit)
    while True:
        estimate, wanted = attempt(n_draws)
        if wanted <= n_draws or n_draws >= limit:
            return estimate
        n_draws = min(wanted, limit)


def draws_needed(n_draws: int, excess: float) -> int:
    """Enough doublings to cut a noise by ``excess``, if it falls as one over their root."""
    if not excess > 1:
        return n_draws
    return n_draws * 2 ** math.ceil(math.log2(1.2 * min(excess, 1e4) ** 2))


def require_method(draws: str) -> None:
    if draws not in METHODS:
        raise ModelError(
            f"draws must be an array or one of {', '.join(METHODS)}, not {draws!r}."
            + did_you_mean(draws, METHODS)
        )


def checked_plan(
    n_draws: int | AutoDraws | None, n_given: int | None, n_dims: int, default: AutoDraws
) -> int | AutoDraws:
    """How many draws to take, or how to decide that."""
    if not (n_draws is None or isinstance(n_draws, AutoDraws) or is_count(n_draws)):
        raise ModelError(f"n_draws must be a whole number, AutoDraws or None, not {n_draws!r}.")
    if n_given is not None:
        if n_draws not in (None, n_given):
            raise ModelError(f"draws holds {n_given} draws. Leave n_draws={n_draws} out.")
        return n_given
    if not n_dims:
        return 1
    return n_draws if isinstance(n_draws, AutoDraws) else int(n_draws) if n_draws else default


def checked_draws(draws: DrawsOption, n_units: int, n_dims: int) -> np.ndarray:
    return require_uniforms(draws, (n_units, "n_draws", n_dims), "(n_units, n_draws, n_dims)")


def require_uniforms(
    draws: DrawsOption, shape: tuple[int | str, ...], meaning: str = "(n_draws, *shape)"
) -> np.ndarray:
    """The user's array. A name in ``shape`` stands for any positive length."""
    try:
        uniforms = np.array(draws, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(
            f"draws must be a method's name or an array, not {type(draws).__name__}."
        ) from None
    sizes = zip(uniforms.shape, shape, strict=False)
    if uniforms.ndim != len(shape) or not all(
        size > 0 if isinstance(wanted, str) else size == wanted for size, wanted in sizes
    ):
        raise DataError(
            f"draws must have shape {meaning} = ({', '.join(map(str, shape))}), not "
            f"{uniforms.shape}."
        )
    outside = ~((uniforms > 0) & (uniforms < 1))
    if outside.any():
        where = tuple(np.argwhere(outside)[0].tolist())
        raise DataError(
            f"draws must be uniforms strictly between 0 and 1, but draws{list(where)} is "
            f"{uniforms[where]}. Pass normal draws through the normal distribution function first."
        )
    return uniforms


def require_room(per_draw: int, n_draws: int) -> None:
    if per_draw * n_draws > MOST_UNIFORMS:
        raise ModelError(
            f"{n_draws:,} draws would hold {per_draw * n_draws:,} uniforms in memory, and the "
            f"limit is {MOST_UNIFORMS:,}. Use n_draws={MOST_UNIFORMS // per_draw:,} or fewer."
        )
