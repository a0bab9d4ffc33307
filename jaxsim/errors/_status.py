"""How compiled code reports failure, since it cannot raise."""

import enum


class Status(enum.IntEnum):
    """Why a solver or a sampler stopped. ``Status(int(estimate.status))`` gives the name."""

    CONVERGED = 0
    """The Newton decrement is tiny and the Hessian is definite."""
    MAX_STEPS = 1
    """The limit on steps came first."""
    NOT_FINITE = 2
    """The objective or its derivatives are not finite at the start."""
    SINGULAR = 3
    """The objective is flat in some direction: the parameters are not identified."""
    UNBOUNDED = 4
    """The objective keeps improving as some parameters run off to infinity."""
    STALLED = 5
    """No step, however short, improves a point that is not an optimum."""
    RUNNING = 6
    """The solver has not stopped yet."""
    OUT_OF_UNIFORMS = 7
    """A sampler used all its trials without accepting one."""
