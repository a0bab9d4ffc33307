"""What an estimator returns."""

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int, PyTree


class Estimate(eqx.Module):
    """The outcome of an estimator. Check ``converged``: compiled code cannot raise."""

    params: PyTree
    """The estimates, shaped like ``start``."""
    cov: Float[Array, "param param"] | None
    """Their covariance in ``ravel_pytree`` order: NaN after a failure, and for a parameter that
    rests on a bound. It is a constant under differentiation."""
    objective: Float[Array, ""]
    """The minimised value: for a likelihood, minus the weighted sum of its logarithms."""
    converged: Bool[Array, ""]
    status: Int[Array, ""]
    """A :class:`jaxsim.errors.Status` code."""
    n_steps: Int[Array, ""]
    j_statistic: Float[Array, ""] | None = None
    """Under optimal weighting, chi-squared with as many degrees as there are spare moments."""
    simulation_error: PyTree | None = None
    """If it was asked for, each estimate's root mean square distance from the one that infinitely
    many draws would give. It is shaped like ``params``, and is a constant under differentiation."""
