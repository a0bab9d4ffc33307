"""The logit and the mixed logit."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from jaxsim.data import ChoiceData, ChoiceDesign, three_parts
from jaxsim.errors import ModelError
from jaxsim.models.base._model import (
    Model,
    ModelWithStart,
    Specification,
    require,
    require_distinct,
)
from jaxsim.models.base._user_parameters import Labels, checked_labels
from jaxsim.models.logit._nests import Nests, checked_nests
from jaxsim.models.logit._specification import LogitSpecification, UtilitySpecification
from jaxsim.models.logit._utility import Function, refuse_formula_options
from jaxsim.models.mixture._mixing_options import checked_correlated, checked_random, listed, plain

Component = str | Mapping[str, Sequence[Hashable]]


class MixedLogit(ModelWithStart):
    """A logit whose coefficients vary over units.

    Parameters
    ----------
    formula
        Up to three parts, ``"cost | income | time"``: one coefficient, one for each alternative
        but the base, and one for every alternative. Or a function ``utility(params, case)`` that
        gives one case's utilities, where ``params`` is a dict like the ``start`` given to ``fit``
        and ``case["time"]`` is that column, with an entry for each alternative.
    random
        Maps a coefficient's name to ``"normal"``, ``"lognormal"``, ``"negative_lognormal"``,
        ``"censored_normal"``, ``"triangular"`` or ``"uniform"``. Here and in the next options, a
        factor's name stands for all its dummies, and ``"const"`` for all the constants. A
        utility function may also read a ``"standard_normal"``, which has no parameter.
    error_components
        Terms with a normal coefficient of mean zero. Each is a column's name, or a named group of
        alternatives such as ``{"transit": ["bus", "train"]}``.
    correlated
        ``True`` lets all of ``random`` be correlated. A list names those that may be.
    factors
        Maps a factor's name to the coefficients that it moves. A factor is a standard normal,
        and its first loading is non-negative.
    shifts
        Maps a coefficient's name to a formula of characteristics, constant within a unit, that
        move its location: ``{"time": "income + age"}`` adds ``time:income`` and ``time:age``.
    wtp
        The name of the price's coefficient, for a model in willingness-to-pay space. Utility is
        then ``scale * (x @ wtp - price)``. The parameter ``scale`` takes the price's place, here
        and in the other options, and every other coefficient is a willingness to pay.
    nests
        Maps a nest's name to its alternatives: ``{"transit": ["bus", "train"]}`` adds the
        dissimilarity ``lambda[transit]``. An alternative in no nest stands alone. One in several
        makes the model cross-nested, with allocations such as ``alpha[train, transit]``.
    scale_by
        A column that names each case's data source. Utility is multiplied by
        ``relative_scale[level]`` for each of its levels but the first.
    constants
        Whether each alternative but the base gets a constant, ``const[bus]``.
    base
        The base alternative. The default is the first.
    labels
        Names for the entries of a utility function's arrays, as in :class:`Likelihood`.
    """

    labels: Labels | None = None
    nests: Nests | None = None
    scale_by: str | None = None

    def __init__(
        self,
        formula: str | Function,
        *,
        random: Mapping[str, str] | None = None,
        error_components: Sequence[Component] | Component = (),
        correlated: bool | Sequence[str] = False,
        factors: Mapping[str, Sequence[str]] | None = None,
        shifts: Mapping[str, str] | None = None,
        wtp: str | None = None,
        constants: bool = False,
        base: Hashable | None = None,
        labels: Labels | None = None,
        nests: Nests | None = None,
        scale_by: str | None = None,
    ) -> None:
        refuse_formula_options(formula, labels, constants=constants or None, base=base, wtp=wtp)
        self.labels = None if labels is None else checked_labels(labels)
        self.formula, self.constants, self.base = formula, bool(constants), plain(base)
        self.random = checked_random(random, may_be_standard=callable(formula))
        self.error_components = _components(error_components)
        self.correlated = checked_correlated(correlated)
        if factors is not None and not isinstance(factors, Mapping):
            raise ModelError("factors must be a dict, such as {'thrift': ['price', 'time']}.")
        self.factors = {name: listed(loaded) for name, loaded in (factors or {}).items()}
        self.shifts = _checked_shifts(shifts)
        if not isinstance(wtp, str | None):
            raise ModelError(f"wtp names the price's coefficient, as in wtp='price', not {wtp!r}.")
        if not isinstance(scale_by, str | None):
            raise ModelError(
                f"scale_by names one column, as in scale_by='source', not {scale_by!r}."
            )
        self.wtp, self.nests, self.scale_by = wtp, checked_nests(nests), scale_by

    def specify(self, data: Any, start: Mapping[str, Any] | None = None) -> Specification:
        require(data, ChoiceData, type(self).__name__)
        if callable(self.formula):
            return UtilitySpecification(self, data, start)
        design = ChoiceDesign(self.formula, data, constants=self.constants, base=self.base)
        return LogitSpecification(self, data, design)

    def _with_terms(self, columns: Sequence[str]) -> Model | None:
        return None


class Logit(MixedLogit):
    """The conditional logit. Its arguments are those of :class:`MixedLogit`."""

    def __init__(
        self,
        formula: str | Function,
        *,
        wtp: str | None = None,
        constants: bool = False,
        base: Hashable | None = None,
        labels: Labels | None = None,
        nests: Nests | None = None,
        scale_by: str | None = None,
    ) -> None:
        options = {"constants": constants, "base": base, "labels": labels}
        super().__init__(formula, wtp=wtp, nests=nests, scale_by=scale_by, **options)

    def _with_terms(self, columns: Sequence[str]) -> Model | None:
        if callable(self.formula) or self.wtp or self.nests or self.scale_by:
            return None
        first, *others = three_parts(self.formula)
        first = " + ".join(filter(None, [first, *(f"`{name}`" for name in columns)]))
        return Logit(" | ".join([first, *others]), constants=self.constants, base=self.base)


def _checked_shifts(shifts: Any) -> dict[str, str]:
    shifts = {} if shifts is None else shifts
    if not (isinstance(shifts, Mapping) and all(isinstance(f, str) for f in shifts.values())):
        raise ModelError(
            f"shifts must be a dict of formulas, such as {{'time': 'income'}}, not {shifts!r}."
        )
    return dict(shifts)


def _components(given: Any) -> dict[str, list[Hashable] | None]:
    """Each error component's group of alternatives, or ``None`` where it is a column."""
    pairs = []
    for item in listed(() if given is None else given):
        if isinstance(item, Mapping):
            pairs += [
                (name, None if group is None else [plain(label) for label in listed(group)])
                for name, group in item.items()
            ]
        elif isinstance(item, str):
            pairs.append((item, None))
        else:
            raise ModelError(
                "An error component is a column's name, or a named group such as "
                f"{{'transit': ['bus', 'train']}}, not {item!r}."
            )
    require_distinct([f"sd({name})" for name, _ in pairs])
    return dict(pairs)
