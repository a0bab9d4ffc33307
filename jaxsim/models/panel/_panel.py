"""Binary, censored, ordered and count outcomes on panels."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxsim.data import PanelData
from jaxsim.errors import ModelError
from jaxsim.models.base._model import Model, Specification, require
from jaxsim.models.mixture._mixing_options import checked_correlated, checked_random
from jaxsim.models.panel._equation import Equation, checked_censoring
from jaxsim.models.panel._outcome import Outcome
from jaxsim.models.panel._panel_errors import checked_structure
from jaxsim.models.panel._panel_specification import PanelSpecification

Random = Mapping[str, str] | None
Correlated = bool | Sequence[str]


class _PanelModel(Model):
    random: Random = None
    correlated: bool | list[str] = False

    def _set(self, formula: str, errors: str, random: Random, correlated: Correlated) -> None:
        self.formula, self.errors = formula, checked_structure(errors)
        self.random, self.correlated = checked_random(random), checked_correlated(correlated)

    def _require_independent_rows(self, model: str) -> None:
        if self.errors not in ("independent", "random_effect"):
            raise ModelError(
                f"{model} takes errors='random_effect' or 'independent', not {self.errors!r}. "
                "Only a probit's or a Tobit's errors can be correlated over time."
            )

    def _specify(
        self, name: str, outcome: Outcome, data: Any, exposure: str | None = None
    ) -> Specification:
        require(data, PanelData, type(self).__name__)
        options = self.errors, self.random or {}, self.correlated
        return PanelSpecification(
            name, Equation(self.formula, outcome, data), *options, data, exposure
        )


class PanelProbit(_PanelModel):
    """A binary outcome: one when ``x @ beta + error`` is positive.

    Parameters
    ----------
    formula
        Such as ``"y ~ x1 + x2"``.
    errors
        ``"independent"``, ``"random_effect"``, ``"ar1"``, ``"random_effect+ar1"``, or
        ``"general"`` for a free correlation matrix. The transitory part has variance one.
    random
        Maps a coefficient's name to its distribution over units, as in :class:`MixedLogit`.
    correlated
        ``True`` lets those and the unit's effect be correlated. A list names the ones that may be,
        with ``"unit"`` for the effect.
    """

    def __init__(
        self,
        formula: str,
        *,
        errors: str = "random_effect",
        random: Random = None,
        correlated: Correlated = False,
    ) -> None:
        self._set(formula, errors, random, correlated)

    def specify(self, data: Any, start: Mapping[str, Any] | None = None) -> Specification:
        return self._specify("probit", Outcome("binary"), data)


class PanelTobit(_PanelModel):
    """An outcome ``x @ beta + error`` that is censored at ``lower``, ``upper`` or both.

    The other options are those of :class:`PanelProbit`, and ``sigma`` is the standard deviation of
    the transitory part. A limit of ``None`` is no limit. An outcome that equals a limit to within
    single precision is censored.
    """

    def __init__(
        self,
        formula: str,
        *,
        errors: str = "random_effect",
        lower: float | None = 0.0,
        upper: float | None = None,
        random: Random = None,
        correlated: Correlated = False,
    ) -> None:
        self._set(formula, errors, random, correlated)
        self.lower, self.upper = checked_censoring(lower, upper)

    def specify(self, data: Any, start: Mapping[str, Any] | None = None) -> Specification:
        return self._specify("Tobit", Outcome("censored", censoring=(self.lower, self.upper)), data)


class PanelLogit(_PanelModel):
    """A binary outcome with logistic errors.

    ``errors`` is ``"random_effect"`` or ``"independent"``. The rest is as in :class:`PanelProbit`.
    """

    def __init__(
        self,
        formula: str,
        *,
        errors: str = "random_effect",
        random: Random = None,
        correlated: Correlated = False,
    ) -> None:
        self._set(formula, errors, random, correlated)
        self._require_independent_rows("PanelLogit")

    def specify(self, data: Any, start: Mapping[str, Any] | None = None) -> Specification:
        return self._specify("logit", Outcome("binary", is_logistic=True), data)


class PanelPoisson(_PanelModel):
    """A count with mean ``exposure * exp(x @ beta + effect)``.

    ``exposure`` names a positive column. The rest is as in :class:`PanelLogit`.
    """

    def __init__(
        self,
        formula: str,
        *,
        errors: str = "random_effect",
        random: Random = None,
        correlated: Correlated = False,
        exposure: str | None = None,
    ) -> None:
        self._set(formula, errors, random, correlated)
        self._require_independent_rows("PanelPoisson")
        if not isinstance(exposure, str | None):
            raise ModelError(f"exposure names a column, and is no {type(exposure).__name__}.")
        self.exposure = exposure

    def specify(self, data: Any, start: Mapping[str, Any] | None = None) -> Specification:
        return self._specify("Poisson", Outcome("count"), data, self.exposure)


class PanelOrdered(_PanelModel):
    """An outcome whose category is set by the cuts between which ``x @ beta + error`` lies.

    It has no intercept, and its cuts are named like ``cut[1|2]``. The outcome holds numbers, or is
    an ordered categorical. With ``link="probit"`` the options are those of :class:`PanelProbit`,
    and with ``"logit"`` those of :class:`PanelLogit`.
    """

    def __init__(
        self,
        formula: str,
        *,
        link: str = "probit",
        errors: str = "random_effect",
        random: Random = None,
        correlated: Correlated = False,
    ) -> None:
        self._set(formula, errors, random, correlated)
        if link not in ("probit", "logit"):
            raise ModelError(f"link must be 'probit' or 'logit', not {link!r}.")
        if link == "logit":
            self._require_independent_rows("An ordered logit")
        self.link = link

    def specify(self, data: Any, start: Mapping[str, Any] | None = None) -> Specification:
        return self._specify(f"ordered {self.link}", Outcome("ordered", self.link == "logit"), data)
