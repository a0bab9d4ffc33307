"""Model specifications. Each binds to data and gives a :class:`Problem`."""

from jaxsim.models.base._adapted_integrand import AdaptedIntegrand as AdaptedIntegrand
from jaxsim.models.base._by_name import by_label as by_label
from jaxsim.models.base._by_name import positions_of as positions_of
from jaxsim.models.base._choice import ChoiceSpecification as ChoiceSpecification
from jaxsim.models.base._choice_columns import Column as Column
from jaxsim.models.base._digest import unchanged as unchanged
from jaxsim.models.base._functions import Adapted as Adapted
from jaxsim.models.base._functions import AdaptedLikelihood as AdaptedLikelihood
from jaxsim.models.base._functions import ModelFunction as ModelFunction
from jaxsim.models.base._functions import Parameter as Parameter
from jaxsim.models.base._functions import UnitLikelihood as UnitLikelihood
from jaxsim.models.base._functions import UnitMoments as UnitMoments
from jaxsim.models.base._grouped import GroupedSpecification as GroupedSpecification
from jaxsim.models.base._model import Model as Model
from jaxsim.models.base._model import Specification as Specification
from jaxsim.models.base._model import check as check
from jaxsim.models.base._model import open_uniforms as open_uniforms
from jaxsim.models.base._model import padding_of as padding_of
from jaxsim.models.base._model import require_distinct as require_distinct
from jaxsim.models.base._null import NullLikelihoods as NullLikelihoods
from jaxsim.models.base._problem import Problem
from jaxsim.models.base._separation import Comparisons as Comparisons
from jaxsim.models.base._separation import separating as separating
from jaxsim.models.base._tracing import are_named as are_named
from jaxsim.models.base._tracing import entry_names as entry_names
from jaxsim.models.base._tracing import is_untraceable as is_untraceable
from jaxsim.models.base._tracing import traced as traced
from jaxsim.models.base._user_parameters import Labels as Labels
from jaxsim.models.base._user_parameters import checked_labels as checked_labels
from jaxsim.models.base._user_parameters import named_entries as named_entries
from jaxsim.models.base._user_parameters import named_start as named_start
from jaxsim.models.base._user_parameters import shapes_of as shapes_of
from jaxsim.models.latent_class._class_likelihood import ClassLikelihood as ClassLikelihood
from jaxsim.models.latent_class._class_search import ClassSearch as ClassSearch
from jaxsim.models.latent_class._latent_class import LatentClassLogit
from jaxsim.models.logit._hybrid import HybridChoice
from jaxsim.models.logit._logit import Logit, MixedLogit
from jaxsim.models.logit._utility import Utility as Utility
from jaxsim.models.mixture._marginals import Marginal as Marginal
from jaxsim.models.mixture._marginals import ratio_moments as ratio_moments
from jaxsim.models.mixture._mixing import build_mixing as build_mixing
from jaxsim.models.mixture._mixture import MixtureLikelihood as MixtureLikelihood
from jaxsim.models.mixture._tastes import HasShares as HasShares
from jaxsim.models.mixture._tastes import HasTastes as HasTastes
from jaxsim.models.mixture._tastes import LogitMixture as LogitMixture
from jaxsim.models.mixture._tastes import of_choices as of_choices
from jaxsim.models.panel._disequilibrium import Disequilibrium
from jaxsim.models.panel._panel import (
    PanelLogit,
    PanelOrdered,
    PanelPoisson,
    PanelProbit,
    PanelTobit,
)
from jaxsim.models.panel._system import System
from jaxsim.models.probit._probit import MultinomialProbit, RankOrderedProbit
from jaxsim.models.rectangle._canonical import LatentLikelihood as LatentLikelihood
from jaxsim.models.rectangle._canonical import arrangement as arrangement
from jaxsim.models.rectangle._canonical import conditioned as conditioned
from jaxsim.models.rectangle._canonical import natural_places as natural_places
from jaxsim.models.rectangle._identification import independent_columns as independent_columns
from jaxsim.models.rectangle._identification import is_near_singular as is_near_singular
from jaxsim.models.user._latent_normal import LatentNormal
from jaxsim.models.user._likelihood import Likelihood
from jaxsim.models.user._mixture import Mixture
from jaxsim.models.user._moments import Moments
from jaxsim.models.user._reweighted import Reweighted
from jaxsim.models.user._simulation import Simulation, Targets
from jaxsim.models.user._simulation import Statistics as Statistics
from jaxsim.models.user._user import UserFunction as UserFunction
from jaxsim.models.user._user import UserModel as UserModel
from jaxsim.models.user._user import checked_dims as checked_dims

__all__ = [
    "Disequilibrium",
    "HybridChoice",
    "LatentClassLogit",
    "LatentNormal",
    "Likelihood",
    "Logit",
    "MixedLogit",
    "Mixture",
    "Moments",
    "MultinomialProbit",
    "PanelLogit",
    "PanelOrdered",
    "PanelPoisson",
    "PanelProbit",
    "PanelTobit",
    "Problem",
    "RankOrderedProbit",
    "Reweighted",
    "Simulation",
    "System",
    "Targets",
]
