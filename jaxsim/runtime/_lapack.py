"""Keeping batched linear algebra from deadlocking XLA on a CPU.

Before JAX 0.11.2, a LAPACK call on a large batch hands its matrices to XLA's pool of threads and
waits for them, often on a thread of that same pool. Once every thread waits, none is left to work.
The independent solves of one Hessian are enough for that, so neither a lock nor a compiler option
prevents it. A small batch is computed in place, and so each large one becomes a loop of small ones.

This file has no work left once the oldest supported JAX is 0.11.2.
"""

import functools
import math
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.core import eval_jaxpr
from jax.extend import core
from jaxtyping import Array

from jaxsim.runtime._room import is_cpu

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")

_MAY_DEADLOCK = jax.__version_info__ < (0, 11, 2)
# jaxlib shares a batch out from this many floating-point operations.
_MOST_OPERATIONS = 200_000
# Each routine's operations on an n by n matrix, over n cubed, rounded well up.
_ITERATIVE = "eig eigh schur svd"
_DIRECT = """cholesky geqp3 geqrf hessenberg householder_product lu ormqr qr triangular_solve
    tridiagonal tridiagonal_solve"""
_COSTS: dict[str, int] = {
    **dict.fromkeys(_ITERATIVE.split(), 32),
    **dict.fromkeys(_DIRECT.split(), 4),
}


def _in_batches(step: core.JaxprEqn) -> core.JaxprEqn:
    """A call of LAPACK, as a loop over batches that it will not share out."""
    shapes = [operand.aval.shape for operand in step.invars]  # type: ignore
    n_axes = len(shapes[0]) - (1 if step.primitive.name == "tridiagonal_solve" else 2)
    batch, first = shapes[0][:n_axes], shapes[0][n_axes:]
    entries = max(math.prod(shape[n_axes:]) for shape in shapes)
    cost = _COSTS[step.primitive.name] * max(entries * min(first), 16)
    size = max((_MOST_OPERATIONS - 1) // cost, 1)
    if math.prod(batch) <= size:
        return step

    def loop(*operands: Array) -> list[Array]:
        stacked = [x.reshape(math.prod(batch), *x.shape[n_axes:]) for x in operands]
        outputs = jax.lax.map(
            lambda one: step.primitive.bind(*one, **step.params), stacked, batch_size=size
        )
        return [x.reshape(*batch, *x.shape[1:]) for x in jax.tree.leaves(outputs)]

    with step.ctx.manager:
        (call,) = jax.make_jaxpr(jax.jit(loop))(*(x.aval for x in step.invars)).eqns
    return call.replace(invars=step.invars, outvars=step.outvars)


def _rewritten(part: _Value) -> _Value:
    """A program, a step or a step's parameter. It is the same object unless it must change."""
    if isinstance(part, core.ClosedJaxpr):
        jaxpr = _rewritten(part.jaxpr)
        return part if jaxpr is part.jaxpr else part.replace(jaxpr=jaxpr)  # type: ignore
    if isinstance(part, core.Jaxpr):
        steps = _rewritten(part.eqns)
        return part if steps is part.eqns else part.replace(eqns=steps)  # type: ignore
    if isinstance(part, core.JaxprEqn):
        if part.primitive.name in _COSTS:
            return _in_batches(part)  # type: ignore
        old = list(part.params.values())
        params = dict(zip(part.params, new := _rewritten(old), strict=True))
        return part if new is old else part.replace(params=params)  # type: ignore
    if isinstance(part, list | tuple):
        items = [_rewritten(item) for item in part]
        if any(new is not old for new, old in zip(items, part, strict=True)):
            return jax.tree.structure(part, lambda x: x is not part).unflatten(items)
    return part


def without_deadlock(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """The same function. A ``vmap`` or a derivative belongs inside it, since it adds batches."""
    if not _MAY_DEADLOCK:
        return function

    @functools.wraps(function)
    def rewritten(*args: _Arguments.args, **options: _Arguments.kwargs) -> _Value:
        if not is_cpu():
            return function(*args, **options)
        traced, shapes, static = eqx.filter_make_jaxpr(lambda: function(*args, **options))()
        outputs = eval_jaxpr(_rewritten(traced.jaxpr), traced.consts)
        return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), outputs), static)

    return rewritten
