"""The latent class logit."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from jaxsim.data import ChoiceData, ChoiceDesign
from jaxsim.errors import ModelError, require_count
from jaxsim.models.base._model import ModelWithStart, Specification, require
from jaxsim.models.base._user_parameters import Labels
from jaxsim.models.latent_class._class_specification import ClassesOnUtility, ClassSpecification
from jaxsim.models.logit._logit import MixedLogit
from jaxsim.models.logit._utility import Function
from jaxsim.models.mixture._mixing_options import checked_random, listed


class LatentClassLogit(ModelWithStart):
    """A logit in which each unit belongs to one of a few classes, with coefficients of its own.

    Classes are numbered by falling share. The parameters are named like ``price[class 1]`` and
    ``membership(income)[class 2]``.

    Parameters
    ----------
    formula
        Up to three parts, ``"cost | income | time"``: one coefficient, one for each alternative
        but the base, and one for every alternative. Or a utility function, as in
        :class:`MixedLogit`. Every coefficient differs by class, unless it is ``shared``.
    n_classes
        The number of classes.
    membership
        Terms that describe the unit, such as ``"income + C(region)"``. With an intercept, they
        give the log odds of each class against the first.
    shared
        The coefficients that all classes have in common, with any spreads that they have. A name
        such as ``"sd(time)"`` shares the spread alone.
    random
        Coefficients that also vary within each class, as in :class:`MixedLogit`. It adds
        parameters like ``sd(time)[class 1]``.
    wtp
        The name of the price's coefficient, for classes in willingness-to-pay space, as in
        :class:`MixedLogit`.
    constants
        Whether each alternative but the base gets a constant, ``const[bus][class 1]``.
    base
        The base alternative. The default is the first.
    labels
        Names for the entries of a utility function's arrays, as in :class:`Likelihood`.
    """

    labels: Labels | None = None
    shared: Sequence[str] = ()
    random: Mapping[str, str] | None = None
    wtp: str | None = None

    def __init__(
        self,
        formula: str | Function,
        *,
        n_classes: int,
        membership: str | None = None,
        constants: bool = False,
        base: Hashable | None = None,
        labels: Labels | None = None,
        shared: Sequence[str] = (),
        random: Mapping[str, str] | None = None,
        wtp: str | None = None,
    ) -> None:
        options = {"constants": constants, "base": base, "labels": labels}
        logit = MixedLogit(formula, random=checked_random(random), wtp=wtp, **options)
        require_count("n_classes", n_classes)
        if not isinstance(membership, str | None):
            raise ModelError(
                f"membership must be a formula such as 'income + age', not {membership!r}."
            )
        self.formula, self.n_classes, self.membership = formula, int(n_classes), membership
        self.constants, self.base, self.labels = logit.constants, logit.base, logit.labels
        self.shared = listed(() if shared is None else shared)
        self.random, self.wtp = logit.random, wtp

    def specify(self, data: Any, start: Mapping[str, Any] | None = None) -> Specification:
        require(data, ChoiceData, type(self).__name__)
        options = {name: getattr(self, name) for name in "random wtp constants base labels".split()}
        classes = MixedLogit(self.formula, **options), self.n_classes, self.membership, self.shared
        if callable(self.formula):
            return ClassesOnUtility(*classes, data, start)
        design = ChoiceDesign(self.formula, data, constants=self.constants, base=self.base)
        return ClassSpecification(*classes, data, design)
