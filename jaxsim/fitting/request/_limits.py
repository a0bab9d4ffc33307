"""Requests that no fit could meet, refused before anything is compiled."""

from jaxsim.draws import Stream
from jaxsim.errors import ModelError, is_count, require_few_parameters
from jaxsim.estimators import takes_blocks
from jaxsim.fitting.request._options import MSL, AutoDraws
from jaxsim.fitting.request._record import Request
from jaxsim.fitting.request._uniforms import MOST_DRAWS, key_of, require_method, require_room
from jaxsim.models import Specification

_MOST_JOINT_DIMS = 2000


def require_within_limits(spec: Specification, request: Request) -> None:
    function, plan = spec.function, request.n_draws
    require_few_parameters(len(function.parameters))
    size = function.n_joint_dims
    if size > _MOST_JOINT_DIMS:
        raise ModelError(
            f"A unit's errors would be jointly normal in {size:,} dimensions, and the limit is "
            f"{_MOST_JOINT_DIMS:,}. Check the column that names the units, or use errors that "
            "are independent over time."
        )
    if not function.n_dims:
        return
    n_draws = plan.limit if isinstance(plan, AutoDraws) else plan if is_count(plan) else 1
    if n_draws > MOST_DRAWS:
        raise ModelError(f"The limit on draws is {MOST_DRAWS:,}, but n_draws asks for {n_draws:,}.")
    if (spec.moments is None or spec.moments.has_units) and isinstance(request.draws, str):
        require_method(request.draws)
        try:
            Stream(key_of(0), 1, 1, function.n_dims, method=request.draws)  # type: ignore
        except ValueError as error:
            raise ModelError(f"draws={error}") from None
    if spec.log_likelihood is not None and is_count(plan):
        is_by_likelihood = request.method in (None, "msl") or isinstance(request.method, MSL)
        # Only this takes a unit's draws a block at a time.
        if not (is_by_likelihood and (takes_blocks(spec.log_likelihood) or request.adapt)):
            require_room(function.n_dims, n_draws)
