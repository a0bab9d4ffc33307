"""One unit's log-likelihood and its derivatives, as the tasks that both drivers run."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsim.runtime import Draws, Load, Outputs, Task, Uniforms, draws_at_once, flattened, unit_size
from jaxsim.simulators import Derivatives, DrawBlocks

LogLikelihood = Callable[[PyTree, PyTree, Float[Array, "draw dim"]], Float[Array, ""]]


def takes_blocks(function: LogLikelihood) -> bool:
    """Whether its ``derivatives`` take the draws a block at a time.

    It says so with ``width(data)``: about how many numbers it holds for each draw.
    """
    return callable(getattr(function, "width", None))


def _value(function: LogLikelihood, params: PyTree, unit: PyTree, uniforms: Array) -> Array:
    value = function(params, unit, uniforms)
    if jnp.shape(value) != ():
        raise ValueError(
            f"log_likelihood must return one number for a unit, not shape {jnp.shape(value)}. "
            "Average over the draws and sum over the unit's observations inside it."
        )
    return value


def autodiff_derivatives(
    function: LogLikelihood, params: PyTree, unit: PyTree, uniforms: Array
) -> Derivatives:
    """One unit's value, score and Hessian, from the plain function."""
    flat, params_at = flattened(params)

    def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
        both = jax.value_and_grad(lambda x: _value(function, params_at(x), unit, uniforms))(x)
        return both[1], both

    hessian, (value, score) = jax.jacfwd(gradient, has_aux=True)(flat)
    return value, score, hessian


def _derivatives(function: LogLikelihood, params: PyTree, unit: PyTree, uniforms: Array) -> Outputs:
    if (tuned := getattr(function, "derivatives", None)) is None:
        value, score, hessian = autodiff_derivatives(function, params, unit, uniforms)
    else:
        value, score, hessian = tuned(params, unit, uniforms)
    return Outputs((value, score), hessian)


class _LikelihoodTask(Task):
    n_draws: int | np.ndarray
    at_once: int = 0
    """How many draws make a block, or zero if the function takes them all."""

    def uniforms_from(self, draws: Draws) -> Float[Array, "draw dim"] | DrawBlocks:
        return draws.in_blocks(self.at_once, self.n_draws) if self.at_once else draws.whole()

    def load(self, data: PyTree, uniforms: Sequence[Uniforms]) -> Load:
        function, n_draws = self.function, int(self.n_draws)
        width = function.width(data) if takes_blocks(function) else 16 + 4 * unit_size(data)
        held, work = width * (self.at_once or n_draws), self.n_passes * width * n_draws
        return Load(held, work, self.is_cost_known)


def values_task(function: LogLikelihood, params: PyTree, n_draws: int) -> Task:
    """Each unit's value, in the form that autodiff can take."""
    return _LikelihoodTask(_value, function, params, n_draws)


def derivatives_task(
    function: LogLikelihood, params: PyTree, n_draws: int | np.ndarray, n_units: int
) -> Task:
    """Each unit's value and score, and the total Hessian.

    With ``n_draws`` as an array, one program serves any number, if the function takes blocks.
    """
    if takes_blocks(function):
        at_once = draws_at_once(int(n_draws), n_units)
        if isinstance(n_draws, int):
            at_once = min(at_once, 1 << (n_draws - 1).bit_length())
        return _LikelihoodTask(_derivatives, function, params, n_draws, at_once)
    n_params = sum(leaf.size for leaf in jax.tree.leaves(params) if eqx.is_inexact_array(leaf))
    return _LikelihoodTask(_derivatives, function, params, n_draws, n_passes=n_params)
