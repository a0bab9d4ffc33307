"""Model specifications. Each binds to data and gives a :class:`Problem`."""

from jaxsim.models._adapted_integrand import AdaptedIntegrand as AdaptedIntegrand
from jaxsim.models._adapted_integrand import require_log_mean as require_log_mean
from jaxsim.models._canonical import LatentLikelihood as LatentLikelihood
from jaxsim.models._choice import ChoiceSpecification as ChoiceSpecification
from jaxsim.models._choice_moments import ChoiceMoments as ChoiceMoments
from jaxsim.models._class_likelihood import ClassLikelihood as ClassLikelihood
from jaxsim.models._class_search import ClassSearch as ClassSearch
from jaxsim.models._disequilibrium import Disequilibrium
from jaxsim.models._equations import Equations as Equations
from jaxsim.models._equations import MixtureExpectation as MixtureExpectation
from jaxsim.models._equations import RatioScore as RatioScore
from jaxsim.models._grouped import GroupedSpecification as GroupedSpecification
from jaxsim.models._identification import independent_columns as independent_columns
from jaxsim.models._identification import is_near_singular as is_near_singular
from jaxsim.models._latent_class import LatentClassLogit
from jaxsim.models._latent_normal import LatentNormal
from jaxsim.models._latent_scores import LatentScore as LatentScore
from jaxsim.models._latent_scores import require_fixed_limits as require_fixed_limits
from jaxsim.models._likelihood import Likelihood
from jaxsim.models._logit import Logit, MixedLogit
from jaxsim.models._marginals import Marginal as Marginal
from jaxsim.models._marginals import ratio_moments as ratio_moments
from jaxsim.models._model import Model as Model
from jaxsim.models._model import Specification as Specification
from jaxsim.models._model import check as check
from jaxsim.models._model import open_uniforms as open_uniforms
from jaxsim.models._model import require_distinct as require_distinct
from jaxsim.models._moments import Moments
from jaxsim.models._moments import UnitMoments as UnitMoments
from jaxsim.models._panel import PanelProbit, PanelTobit
from jaxsim.models._probit import MultinomialProbit, RankOrderedProbit
from jaxsim.models._problem import Adapted as Adapted
from jaxsim.models._problem import ModelFunction as ModelFunction
from jaxsim.models._problem import Parameter as Parameter
from jaxsim.models._problem import Problem
from jaxsim.models._problem import UnitLikelihood as UnitLikelihood
from jaxsim.models._reweighted import Reweighted
from jaxsim.models._separation import Comparisons as Comparisons
from jaxsim.models._separation import separating as separating
from jaxsim.models._sequential import SequentialMoments as SequentialMoments
from jaxsim.models._simulation import Simulation, Targets
from jaxsim.models._simulation import Statistics as Statistics
from jaxsim.models._tastes import HasTastes as HasTastes
from jaxsim.models._tastes import LogitMixture as LogitMixture
from jaxsim.models._tracing import are_named as are_named
from jaxsim.models._tracing import entry_names as entry_names
from jaxsim.models._tracing import is_untraceable as is_untraceable
from jaxsim.models._tracing import traced as traced
from jaxsim.models._user import UserFunction as UserFunction
from jaxsim.models._user import UserModel as UserModel
from jaxsim.models._user import UserSpecification as UserSpecification
from jaxsim.models._user import checked_dims as checked_dims
from jaxsim.models._user_parameters import Labels as Labels
from jaxsim.models._user_parameters import by_label as by_label
from jaxsim.models._user_parameters import checked_labels as checked_labels
from jaxsim.models._user_parameters import named_entries as named_entries
from jaxsim.models._user_parameters import named_start as named_start
from jaxsim.models._user_parameters import shapes_of as shapes_of

__all__ = [
    "Disequilibrium",
    "LatentClassLogit",
    "LatentNormal",
    "Likelihood",
    "Logit",
    "MixedLogit",
    "Moments",
    "MultinomialProbit",
    "PanelProbit",
    "PanelTobit",
    "Problem",
    "RankOrderedProbit",
    "Reweighted",
    "Simulation",
    "Targets",
]
