"""The hybrid choice model: a logit, and indicators of the latent variables that move it."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from jaxsim.data import ChoiceData
from jaxsim.errors import ModelError, did_you_mean
from jaxsim.models.base._model import ModelWithStart, Specification, require
from jaxsim.models.logit._hybrid_specification import HybridOnFormula, HybridOnFunction
from jaxsim.models.logit._logit import MixedLogit
from jaxsim.models.logit._measurement_design import CONTINUOUS, ORDERED, Missing
from jaxsim.models.mixture._mixing_options import listed, plain


class HybridChoice(ModelWithStart):
    """A logit with latent variables, such as attitudes, which answers to questions measure.

    It is also called the integrated choice and latent variable model. The parameters are named
    like ``attitude:male``, ``Envir01:attitude``, ``Envir01:cut[1|2]``, ``score:Intercept`` and
    ``sigma[score]``.

    Parameters
    ----------
    choice
        A :class:`Logit` or a :class:`MixedLogit`, whose formula or utility function uses the latent
        variables as columns. In a formula they may be multiplied by columns and by each other.
    latent
        Maps each latent variable to a formula of traits, constant within a unit, that give its
        mean: ``{"attitude": "male + age"}``. It has no intercept, and a standard normal error.
        An empty formula gives a mean of zero.
    indicators
        Maps each latent variable to its indicators' columns, and each of those to ``"ordered"`` or
        ``"continuous"``. The first has a positive loading.
    missing
        The codes that are no answer to an ordered indicator, or a dict of codes by indicator.
        A blank is always no answer.
    """

    def __init__(
        self,
        choice: MixedLogit,
        *,
        latent: Mapping[str, str],
        indicators: Mapping[str, Mapping[str, str]],
        missing: Missing = (),
    ) -> None:
        if not isinstance(choice, MixedLogit):
            raise ModelError(
                "HybridChoice takes a Logit or a MixedLogit first, as in "
                f"HybridChoice(Logit('cost | attitude'), ...), not {type(choice).__name__}."
            )
        self.choice, self.latent = choice, _checked_latent(latent)
        self.indicators = _checked_indicators(indicators, list(self.latent))
        self.missing = _checked_missing(
            missing, [n for own in self.indicators.values() for n in own]
        )

    def specify(self, data: Any, start: Mapping[str, Any] | None = None) -> Specification:
        require(data, ChoiceData, type(self).__name__)
        if data.counts is not None:
            raise ModelError("Counted choices belong to no one person, so they have no indicators.")
        kind = HybridOnFunction if callable(self.choice.formula) else HybridOnFormula
        return kind(self.choice, self.latent, self.indicators, self.missing, data, start)


def _checked_latent(latent: object) -> dict[str, str]:
    is_by_name = isinstance(latent, Mapping) and all(
        isinstance(name, str) and isinstance(traits, str | None) for name, traits in latent.items()
    )
    if not (latent and is_by_name and isinstance(latent, Mapping)):
        raise ModelError(
            "latent must be a dict from each latent variable to the formula of its mean, such as "
            f"{{'attitude': 'male + age'}} or {{'attitude': ''}}, not {latent!r}."
        )
    return {name: traits or "" for name, traits in latent.items()}


def _checked_indicators(indicators: object, latent: Sequence[str]) -> dict[str, dict[str, str]]:
    if not (
        isinstance(indicators, Mapping)
        and all(isinstance(own, Mapping) or not own for own in indicators.values())
    ):
        raise ModelError(
            "indicators must be a dict of dicts, such as "
            f"{{{latent[0]!r}: {{'q1': 'ordered', 'score': 'continuous'}}}}, not {indicators!r}."
        )
    for name in (name for name in indicators if name not in latent):
        raise ModelError(
            f"indicators names {name!r}, which is not in latent ({', '.join(latent)})."
            f"{did_you_mean(name, latent)}"
        )
    for name in (name for name in latent if not indicators.get(name)):
        raise ModelError(
            f"The latent variable {name!r} has no indicator. Give it some in indicators=. A taste "
            "that nothing measures is a random coefficient, with its traits in shifts=."
        )
    kinds: dict[str, str] = {}
    for name, kind in (pair for own in indicators.values() for pair in own.items()):
        if kind not in (ORDERED, CONTINUOUS):
            raise ModelError(
                f"Indicator {name!r} must be {ORDERED!r} or {CONTINUOUS!r}, not {kind!r}. A yes or "
                "no is ordered."
            )
        if kinds.setdefault(name, kind) != kind:
            raise ModelError(f"Indicator {name!r} is both ordered and continuous. Choose one.")
    return {name: dict(indicators[name]) for name in latent}


def _checked_missing(
    missing: object, names: Sequence[str]
) -> list[Hashable] | dict[str, list[Hashable]]:
    if not isinstance(missing, Mapping):
        return [*map(plain, listed(() if missing is None else missing))]
    for name in (name for name in missing if name not in names):
        raise ModelError(
            f"missing names {name!r}, which is no indicator.{did_you_mean(name, names)}"
        )
    return {name: [*map(plain, listed(codes))] for name, codes in missing.items()}
