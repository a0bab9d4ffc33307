"""A function of the parameters at the estimates, and how it changes round them."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsim.draws import Stream
from jaxsim.models import ModelFunction
from jaxsim.runtime import (
    Outputs,
    Runner,
    Task,
    Tuning,
    evaluated,
    evaluating,
    flattened,
    side_by_side,
    widened,
)

_POINTS_AT_ONCE = 32

Points = Float[np.ndarray | Array, "point param"] | None
Readings = Float[np.ndarray, "... reading"]
"""A value, and then on few draws either it and its slopes, or else its value at each point."""


def _changes(
    function: Callable[[PyTree], tuple[Array, PyTree]], params: PyTree, points: Points
) -> tuple[Float[Array, "... change"], PyTree]:
    """The function's second output does not move with the parameters."""
    flat, params_at = flattened(params)
    if points is not None:
        values, others = side_by_side(lambda x: function(params_at(x)), points)
        return jnp.moveaxis(values, 0, -1), jax.tree.map(lambda leaf: leaf[0], others)

    def with_itself(x: Array) -> tuple[Array, tuple[Array, PyTree]]:
        both = function(params_at(x))
        return both[0], both

    slopes, (value, others) = jax.jacfwd(with_itself, has_aux=True)(flat)
    return jnp.concatenate([value[..., None], slopes], axis=-1), others


def _of_function(at: tuple[PyTree, Points], function: Callable, *args: PyTree) -> Array:
    return _changes(lambda params: (function(params, *args), None), *at)[0]


class _OfKernel(eqx.Module):
    kernel: Callable[..., Outputs]

    def __call__(
        self, function: ModelFunction, at: tuple[PyTree, Points], *args: PyTree
    ) -> Outputs:
        return Outputs(None, *_changes(lambda x: self.kernel(function, x, *args)[1:], *at))


class Probe(NamedTuple):
    """Stored parameters: the estimates, and Krinsky and Robb's points if there are any."""

    params: PyTree
    points: Points = None
    """The first is the estimates."""

    def exact(self, function: Callable[..., Array], *args: PyTree) -> Readings:
        """Those of ``function(params, *args)``."""
        tuning = Tuning.BRIEF if self.points is None else Tuning.USUAL
        changes = evaluated(_of_function, tuple(self), function, *args, tuning=tuning)
        return np.concatenate([changes[..., :1], changes], axis=-1)

    def simulated(
        self, function: Callable[..., Array], counts: tuple[int, int], *args: PyTree
    ) -> Readings:
        """Those of ``function(params, count, *args)``, with many draws and with few."""
        begin = functools.partial(evaluating, tuning=Tuning.USUAL)
        value = begin(function, self.params, counts[0], *args)
        changes = begin(_of_function, tuple(self), function, counts[1], *args)
        return np.concatenate([value()[..., None], changes()], axis=-1)

    def summed(
        self,
        runner: Runner,
        task: Callable[..., Task],
        kernel: Callable,
        streams: tuple[Stream, ...],
    ) -> Readings:
        """Those of a sample's total. ``task`` lacks only its kernel and its parameters."""
        many, few = streams
        changing = functools.partial(task, _OfKernel(kernel), n_passes=_POINTS_AT_ONCE)
        batches = [None]
        if (points := self.points) is not None:
            size = min(widened(_POINTS_AT_ONCE), max(len(points), _POINTS_AT_ONCE))
            whole = np.pad(points, ((0, -len(points) % size), (0, 0)), "edge")
            batches = np.split(whole, len(whole) // size)
        value = runner.begin(task(kernel, params=self.params), many)
        changes = [runner.begin(changing(params=(self.params, x)), few) for x in batches]
        readings = np.concatenate([value().total[..., None], *(run().total for run in changes)], -1)
        return readings if points is None else readings[..., : 1 + len(points)]
