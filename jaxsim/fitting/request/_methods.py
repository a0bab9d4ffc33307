"""The methods of estimation, and their options."""

import dataclasses
import numbers
from typing import ClassVar, cast

import numpy as np
from numpy.typing import ArrayLike

from jaxsim.errors import ModelError, did_you_mean, require_count, spell_checked
from jaxsim.estimators import WEIGHTINGS
from jaxsim.fitting.request._options import MSL
from jaxsim.models import ModelFunction

_PROBIT_SIMULATORS = ("ghk", "frequency", "importance", "stern", "parabolic_cylinder")


def _require_choice(name: str, value: object, choices: tuple) -> None:
    if value not in choices:
        raise ModelError(
            f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}."
            + did_you_mean(value, choices)
        )


def _require_counts(options: object, *names: str) -> None:
    for name in names:
        value = getattr(options, name)
        if not (value is None is getattr(type(options), name)):
            require_count(name, value)


@spell_checked
@dataclasses.dataclass(frozen=True, kw_only=True)
class MSS:
    """In place of ``method="mss"``: simulated scores with options.

    Parameters
    ----------
    simulator
        ``"ghk"``, ``"gibbs"`` or ``"accept_reject"`` for a probit or Tobit, where the default is
        the first. ``"ratio"``, for any likelihood, simulates the score's numerator and denominator
        from independent draws.
    n_sweeps
        The length of each Gibbs chain.
    bound
        Accept-reject's proposals: ``"ghk"``, or ``"independent"`` truncated normals.
    n_proposals
        How many of them each unit gets. The default grows with ``n_draws``.
    """

    simulator: str | None = None
    n_sweeps: int = 10
    bound: str = "ghk"
    n_proposals: int | None = None

    def __post_init__(self) -> None:
        _require_choice(
            "simulator", self.simulator, (None, "ghk", "gibbs", "accept_reject", "ratio")
        )
        _require_choice("bound", self.bound, ("ghk", "independent"))
        _require_counts(self, "n_sweeps", "n_proposals")


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Matching:
    weighting: str | ArrayLike = "optimal"
    lags: int | None = None
    antithetic: bool = False
    bandwidth: float | None = None
    search: str = "newton"

    def __post_init__(self) -> None:
        if isinstance(self.weighting, str):
            _require_choice("weighting", self.weighting, (*WEIGHTINGS, "one_step"))
        _require_choice("search", self.search, ("newton", "derivative_free"))
        if self.lags is not None:
            require_count("lags", self.lags, 0)
        if self.bandwidth is not None and not (
            isinstance(self.bandwidth, numbers.Real) and 0 < self.bandwidth < np.inf
        ):
            raise ModelError(f"bandwidth must be a positive number, not {self.bandwidth!r}.")


def require_defaults(method: _Matching, *names: str) -> None:
    for name in names:
        if getattr(method, name) != getattr(type(method), name):
            raise ModelError(f"This model does not take {type(method).__name__}({name}=...).")


@spell_checked
@dataclasses.dataclass(frozen=True, kw_only=True)
class MSM(_Matching):
    """In place of ``method="msm"``: simulated moments with options.

    The first four serve the built-in choice models, and the last six the others.

    Parameters
    ----------
    simulator
        For a probit's residuals: ``"ghk"``, ``"frequency"``, ``"importance"``, ``"stern"`` or
        ``"parabolic_cylinder"``.
    instruments
        ``"crude"`` are Talvitie's. ``"two_step"`` goes on to near-optimal ones at the crude
        estimates, and ``"iterated"`` renews those until the estimates settle.
    instrument_draws
        The draws behind the near-optimal instruments. The default is ``n_draws``, and at least 64.
    extra
        A choice formula for further instruments, which overidentify the model.
    weighting
        ``"optimal"`` is the inverse of the moments' variance, and gives the J test.
        ``"diagonal"`` ignores their correlations. Models other than the built-in choice models
        also take ``"identity"``, a matrix, ``"diagonal_at_start"`` and ``"diagonal_two_step"``,
        which is what ``"diagonal"`` means here. They give the J test under any weighting.
        ``"one_step"`` keeps a demand model's first weighting, that of two-stage least squares.
    lags
        For a time series, how many autocovariances count. It implies ``cov="hac"``.
    antithetic
        Whether each draw ``u`` is paired with ``1 - u``.
    shared
        Whether all units take the same draws.
    bandwidth
        Passed to the model's function, to smooth its discrete outcomes.
    search
        ``"newton"``, or ``"derivative_free"`` for moments that jump.
    centered
        Whether the variance of the units' moments is taken round their mean, or round zero.
    """

    simulator: str = "ghk"
    instruments: str = "iterated"
    instrument_draws: int | None = None
    extra: str | None = None
    shared: bool = False
    centered: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        _require_choice("simulator", self.simulator, _PROBIT_SIMULATORS)
        _require_choice("instruments", self.instruments, ("crude", "two_step", "iterated"))
        _require_counts(self, "instrument_draws")


@spell_checked
@dataclasses.dataclass(frozen=True, kw_only=True)
class Indirect(_Matching):
    """In place of ``method="indirect"``: indirect inference with options.

    ``weighting``, ``lags``, ``antithetic``, ``bandwidth`` and ``search`` are as in :class:`MSM`.

    Parameters
    ----------
    matching
        ``"average"`` takes the statistic of each simulated data set, ``"pooled"`` that of all of
        them joined, and ``"score"`` the auxiliary score at the real data's estimates.
    n_replications
        How many data sets measure the statistic's variance: 1,024, or 40 for each moment.
    """

    matching: str = "average"
    n_replications: int | None = None
    shared: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        _require_choice("matching", self.matching, ("average", "pooled", "score"))
        _require_counts(self, "n_replications")


@spell_checked
@dataclasses.dataclass(frozen=True, kw_only=True)
class MASS:
    """In place of ``method="mass"``: sequential simulation with options.

    Parameters
    ----------
    depth
        A Tobit's uncensored outcomes fall in ``2 ** depth`` cells of equal frequency.
    instrument_draws
        As in :class:`MSM`.
    """

    depth: int = 4
    instrument_draws: int | None = None

    def __post_init__(self) -> None:
        _require_counts(self, "depth", "instrument_draws")


@dataclasses.dataclass(frozen=True)
class SEM:
    """Simulated EM, which has no options."""


Method = MSL | MSS | MSM | MASS | SEM | Indirect
_BY_NAME = {"msl": MSL, "mss": MSS, "msm": MSM, "sem": SEM, "mass": MASS, "indirect": Indirect}


def checked_method(method: str | Method | None, function: ModelFunction, model: str) -> Method:
    offered = function.methods
    if method is None:
        return _BY_NAME[offered[0]]()
    for name in offered:
        if type(method) is _BY_NAME[name]:
            return cast(Method, method)
        if isinstance(method, str) and method == name:
            return _BY_NAME[name]()
    raise ModelError(
        f"{model} has the methods {', '.join(map(repr, offered))}, but not {method!r}."
        + (
            ""
            if str(method) in _BY_NAME or not isinstance(method, str)
            else did_you_mean(method, offered)
        )
    )
