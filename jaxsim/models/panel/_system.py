"""Several outcomes with jointly normal errors."""

from collections.abc import Mapping
from typing import Any

from jaxsim.data import PanelData, grouped, outcome_of
from jaxsim.errors import ModelError, did_you_mean
from jaxsim.models.base._model import Model, Specification
from jaxsim.models.panel._equation import checked_censoring
from jaxsim.models.panel._outcome import Outcome
from jaxsim.models.panel._system_rows import SeenEquation
from jaxsim.models.panel._system_specification import SystemSpecification

_KINDS = "continuous", "binary", "ordered", "censored"


class System(Model):
    """Equations whose errors are jointly normal, and independent between rows.

    It covers the multivariate probit, selection, switching regressions and endogenous regressors.
    One outcome may be a regressor of another, unless that makes a circle. The data are a frame, or
    a ``PanelData`` for weights and units. The parameters are named like ``inlf:educ``,
    ``health:cut[1|2]``, ``sigma[lwage]`` and ``corr(inlf, lwage)``.

    Parameters
    ----------
    equations
        Maps each formula, such as ``"lwage ~ educ"``, to the kind of its outcome:
        ``"continuous"``, ``"binary"``, ``"ordered"`` or ``"censored"``.
    observed
        Maps an outcome to the column, or an expression such as ``"I(union == 0)"``, that is true
        where it is seen. Outcomes that are never seen together have no correlation.
    limits
        Maps a censored outcome to ``(lower, upper)``, with ``None`` for no limit. The default is
        ``(0, None)``.
    """

    def __init__(
        self,
        equations: Mapping[str, str],
        *,
        observed: Mapping[str, str] | None = None,
        limits: Mapping[str, tuple[float | None, float | None]] | None = None,
    ) -> None:
        if not (isinstance(equations, Mapping) and equations):
            raise ModelError(
                "System takes a dict from each formula to the kind of its outcome, such as "
                f"{{'inlf ~ educ': 'binary', 'lwage ~ educ': 'continuous'}}, not {equations!r}."
            )
        for formula, kind in (pair for pair in equations.items() if pair[1] not in _KINDS):
            raise ModelError(
                f"The outcome of {formula!r} must be one of {', '.join(_KINDS)}, not {kind!r}."
                f"{did_you_mean(kind, _KINDS)}"
            )
        self.equations, names = dict(equations), [*map(outcome_of, equations)]
        censored = [outcome_of(text) for text, kind in equations.items() if kind == "censored"]
        self.observed = _by_outcome("observed", observed, names, str, "{'lwage': 'inlf'}")
        self.limits = _by_outcome("limits", limits, censored, tuple | list, "{'hours': (0, None)}")
        for name, pair in self.limits.items():
            if len(pair) != 2:
                raise ModelError(f"limits[{name!r}] must be (lower, upper), not {pair!r}.")
            checked_censoring(*pair)

    def _outcome(self, name: str, kind: str) -> Outcome:
        if kind == "censored":
            return Outcome(kind, censoring=checked_censoring(*self.limits.get(name, (0, None))))
        return Outcome("censored" if kind == "continuous" else kind)

    def specify(self, data: Any, start: Mapping[str, Any] | None = None) -> Specification:
        table, equations = data if isinstance(data, PanelData) else grouped(data, None), []
        for formula, kind in self.equations.items():
            outcome = self._outcome(name := outcome_of(formula), kind)
            equations.append(SeenEquation(formula, outcome, self.observed.get(name), table))
        return SystemSpecification(equations, table)


def _by_outcome(option: str, given: object, names: list[str], kind: Any, example: str) -> dict:
    given = {} if given is None else given
    if not (isinstance(given, Mapping) and all(isinstance(one, kind) for one in given.values())):
        raise ModelError(f"{option} must be a dict by outcome, such as {example}, not {given!r}.")
    for name in (name for name in given if name not in names):
        noun = "censored outcome" if option == "limits" else "outcome"
        raise ModelError(
            f"{option} names {name!r}, which is no {noun} of the system.{did_you_mean(name, names)}"
        )
    return dict(given)
