"""Compiling a long loop of small steps as one kernel.

On a CPU, XLA dispatches each operation of each turn apart, which can cost ten times the arithmetic.
It compiles a loop whole only if a turn touches under a kilobyte, and it marks such a loop with an
attribute. The same mark is given here to loops that carry many data sets or derivatives.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.core import eval_jaxpr
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

# With more numbers in an operation, the dispatch no longer counts.
_FEWEST_TURNS, _MOST_NUMBERS = 64, 2**10
# What XLA can emit inside a kernel. Sorting, scattering and LAPACK need its runtime.
_PLAIN = frozenset(
    """abs add add_any and argmax argmin atan2 bitcast_convert_type broadcast_in_dim cbrt ceil clamp
    closed_call concatenate convert_element_type copy cos custom_jvp_call div dot_general
    dynamic_slice dynamic_update_slice eq erf erfc exp exp2 expm1 floor gather ge gt integer_pow
    iota is_finite jit le log log1p logistic lt max min mul ne neg not or pad pow reduce_and
    reduce_max reduce_min reduce_or reduce_sum rem reshape rev round rsqrt select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin slice split sqrt square squeeze stack
    stop_gradient sub tan tanh transpose unstack xor""".split()
)
_PASSING = "closed_call", "custom_jvp_call", "dynamic_slice", "gather", "jit", "slice"
_TYPES = [np.dtype(name) for name in "bool int32 int64 uint32 uint64 float32 float64".split()]
# The mark is XLA's own, and a fault in a kernel ends the process, so later releases go without it.
IS_SUPPORTED = jax.__version_info__ < (0, 13)


def _within(step: Any) -> Iterator[Any]:
    for jaxpr in core.jaxprs_in_params(step.params):
        for inner in jaxpr.eqns:
            yield inner
            yield from _within(inner)


def _worked_on(step: Any) -> list[Any]:
    """A look-up may read a large table, but a product or a sum of one is no small step."""
    return step.outvars if step.primitive.name in _PASSING else [*step.invars, *step.outvars]


def _suits_a_kernel(step: Any) -> bool:
    if step.primitive.name != "scan" or step.params["length"] < _FEWEST_TURNS or step.effects:
        return False
    return all(x.aval.size and x.aval.dtype in _TYPES for x in step.invars) and all(
        inner.primitive.name in _PLAIN
        and all(x.aval.size <= _MOST_NUMBERS for x in _worked_on(inner))
        for inner in _within(step)
    )


def _holds_one(step: Any) -> bool:
    return _suits_a_kernel(step) or any(map(_suits_a_kernel, _within(step)))


def has_whole_loops(jaxpr: Any) -> bool:
    """Whether :func:`with_whole_loops` would mark any."""
    return IS_SUPPORTED and jax.default_backend() == "cpu" and any(map(_holds_one, jaxpr.eqns))


def _marked_loop(loop: Any, parent: Any) -> list[Any]:
    """Steps that take the loop's place in ``parent``."""
    inputs = list(dict.fromkeys(x for x in loop.invars if not isinstance(x, core.Literal)))
    outputs = [x for x in loop.outvars if not isinstance(x, core.DropVar)]
    unnamed = parent.debug_info.with_unknown_names()
    alone = core.Jaxpr([], inputs, outputs, [loop], debug_info=unnamed)

    def kernel(*values: Any) -> Any:
        return eval_jaxpr(alone, [], *values), [x.ravel()[:1] for x in values]

    # JAX 0.10 aborts if a kernel leaves an input unread. So the kernel returns a number from each,
    # and barriers stop the inputs from being folded in, and those numbers from being dropped.
    def marked(*values: Any) -> Any:
        found = jax.jit(kernel)(*jax.lax.optimization_barrier(values))
        found = set_xla_metadata(found, xla_cpu_small_call="true", inlineable="false")
        return jax.lax.optimization_barrier(found)[0]

    made = jax.make_jaxpr(marked)(*(x.aval for x in inputs)).jaxpr
    own = dict(zip([*made.invars, *made.outvars], [*inputs, *outputs], strict=True))
    return [
        step.replace(
            invars=[own.get(x, x) for x in step.invars],
            outvars=[own.get(x, x) for x in step.outvars],
        )
        for step in made.eqns
    ]


def _marked(part: Any) -> Any:
    """A jaxpr with its small loops marked. Any other parameter of a step is left as it is."""
    if isinstance(part, core.Jaxpr):
        steps = []
        for step in part.eqns:
            if _suits_a_kernel(step):
                steps += _marked_loop(step, part)
            elif _holds_one(step):
                steps.append(step.replace(params={k: _marked(x) for k, x in step.params.items()}))
            else:
                steps.append(step)
        return part.replace(eqns=steps)
    if type(part) is tuple:
        return tuple(map(_marked, part))
    return part.map_jaxpr(_marked) if isinstance(part, core.ClosedJaxpr) else part


def with_whole_loops(traced: Any) -> Callable:
    """The function that ``jax.jit(...).trace`` traced, with a kernel for each small loop."""
    whole = _marked(traced.jaxpr)

    def function(arrays: Any) -> Any:
        found = eval_jaxpr(whole.jaxpr, whole.consts, *jax.tree.leaves(arrays))
        return jax.tree.unflatten(jax.tree.structure(traced.out_info), found)

    return function
