"""What ``fit`` returns."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsim.data import ChoiceData, private
from jaxsim.fitting._engine import refitted, warn_of_covariance
from jaxsim.fitting._monte_carlo import bootstrap
from jaxsim.fitting.inference._derived import Derived, KrinskyRobb, derive
from jaxsim.fitting.inference._effects import elasticities, marginal_effects, shares
from jaxsim.fitting.inference._estimates import Estimates
from jaxsim.fitting.inference._hypotheses import Test, lr_test, wald_test
from jaxsim.fitting.inference._membership import class_shares, membership
from jaxsim.fitting.inference._mixing_test import mixing_test
from jaxsim.fitting.inference._model_check import ModelCheck, check_model, simulated
from jaxsim.fitting.inference._prediction import (
    Coefficients,
    individual_coefficients,
    log_likelihoods,
    predict,
)
from jaxsim.fitting.inference._study import Study
from jaxsim.fitting.inference._surplus import surplus_change
from jaxsim.fitting.inference._welfare import (
    sampled_tastes,
    willingness_to_pay,
    wtp_distribution,
)
from jaxsim.fitting.report._moment_tables import moment_table, sensitivity_table
from jaxsim.fitting.report._summary import Summary, summary_of
from jaxsim.fitting.request._record import Cluster, FittedMoments, JTest
from jaxsim.fitting.storage._saving import opened, pickled_parts, save, unpickled
from jaxsim.models import Model


class Result:
    """Estimates and their standard errors, under the names that statsmodels uses.

    Standard errors are NaN after a failed fit, for a fixed parameter, and for one on a bound.
    """

    def __init__(self, estimates: Estimates) -> None:
        self._estimates, self.cov_type = estimates, estimates.covariance.kind

    def _on_its_devices(self) -> contextlib.AbstractContextManager:
        return self._estimates.fit.hardware.chosen()

    def _given(self, selected: bool) -> Estimates:
        estimates = self._estimates
        return estimates.under(estimates.fit.spec.given_selection()) if selected else estimates

    @property
    def params(self) -> pd.Series:
        """The estimates by name, with any fixed values."""
        return self._estimates.params

    @property
    def bse(self) -> pd.Series:
        """The standard errors of ``params``."""
        return self._estimates.bse

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error: the z of the summary."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, from the normal distribution."""
        return self._estimates.pvalues

    @property
    def llf(self) -> float:
        """The weighted log-likelihood at ``params``, or NaN if the model has none."""
        return self._estimates.outcome.llf

    @property
    def nobs(self) -> int:
        """The number of cases, or of a panel's rows."""
        return self._estimates.nobs

    @property
    def n_params(self) -> int:
        """The number of parameters that were estimated, and not fixed."""
        return self._estimates.n_free

    @property
    def llnull(self) -> float:
        """The log-likelihood with constants alone, or NaN in a model that has no such form."""
        return self._estimates.nulls.constants

    @property
    def llzero(self) -> float:
        """In a choice model, the log-likelihood of equal shares for the available alternatives."""
        return self._estimates.nulls.equal_shares

    @property
    def prsquared(self) -> float:
        """McFadden's ``1 - llf / llnull``. A hybrid model counts its choices alone."""
        return self._estimates.explained(self.llnull)

    @property
    def rho_squared(self) -> float:
        """The same against ``llzero``."""
        return self._estimates.explained(self.llzero)

    @property
    def aic(self) -> float:
        """``2 * n_params - 2 * llf``."""
        return self._estimates.aic

    @property
    def bic(self) -> float:
        """``log(nobs) * n_params - 2 * llf``."""
        return self._estimates.bic

    @property
    def converged(self) -> bool:
        """Whether the fit succeeded. If it did not, ``message`` says why."""
        return self._estimates.outcome.converged

    @property
    def message(self) -> str:
        """How the fit ended, in words."""
        return self._estimates.message

    @property
    def n_draws(self) -> int:
        """The number of draws for each unit. It is zero when the likelihood is exact."""
        return self._estimates.outcome.n_draws

    @property
    def simulation_error(self) -> pd.Series:
        """The root mean square distance from the estimates that infinitely many draws would give.

        It counts the spread over seeds and the bias. Under ``"msl"`` it is not part of ``bse``.
        """
        return self._estimates.by_name(self._estimates.outcome.simulation_error)

    @property
    def method(self) -> str:
        """The name of the estimator, such as ``"msl"``."""
        return self._estimates.outcome.method

    @property
    def j_test(self) -> JTest | None:
        """The ``statistic``, ``df`` and ``pvalue`` of overidentified moments, or ``None``."""
        return self._estimates.covariance.j_test

    @property
    def maxima(self) -> pd.DataFrame:
        """The distinct maxima, best first, indexed by ``llf`` and how many starts led there."""
        return self._estimates.outcome.maxima.copy()

    @property
    def on_boundary(self) -> list[str]:
        """Parameters on a bound, and spreads that the log-likelihood cannot tell from zero."""
        return [str(name) for name in self.params.index[self._estimates.point.flagged]]

    def cov_params(self) -> pd.DataFrame:
        """The covariance of ``params``. A fixed parameter's row is zero."""
        return pd.DataFrame(self._estimates.cov, self.params.index, self.params.index, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal intervals of level ``1 - alpha``, in columns 0 and 1."""
        return self._estimates.conf_int(alpha)

    def with_cov(self, kind: str, cluster: Cluster = None) -> "Result":
        """The same fit with ``"robust"``, ``"hessian"`` or ``"opg"`` standard errors."""
        estimates = Estimates.of(self._estimates.fit, kind, cluster)
        warn_of_covariance(estimates, stacklevel=2)
        return Result(estimates)

    @property
    def data(self) -> Any:
        """What the model was fitted to. A frame or an array is a copy."""
        return private(self._estimates.fit.data)

    @property
    def options(self) -> dict[str, Any]:
        """The options that :func:`fit` was given, and any later :meth:`with_cov`."""
        return self._estimates.request._asdict()

    @property
    def objective(self) -> float:
        """What the fit minimised: minus ``llf``, or the weighted square of the mean moments."""
        terms = self._estimates.outcome.derivatives
        if isinstance(terms, FittedMoments):
            return float(terms.gap @ terms.weighting @ terms.gap)
        return -self.llf

    def refit(self, **options: Any) -> "Result":
        """The same fit with some of :func:`fit`'s options changed, from these estimates."""
        fit = self._estimates.fit
        return Result(refitted(self._estimates, fit.model, fit.data, **options))

    def predict(
        self,
        data: Any = None,
        *,
        n_draws: int = 4096,
        conditional: Any = False,
        selected: bool = False,
    ) -> Any:
        """Expected outcomes for ``data``, or for the fitted data.

        For choices it is a frame of probabilities, cases by alternatives. They average over the
        whole mixing distribution, and use nobody's observed choices. With ``conditional=True``, a
        person in the fitted data gets their own tastes, given their choices there. Other
        ``ChoiceData`` in its place supplies those choices. With ``selected=True``, here and in the
        effects, a :class:`System` gives each outcome's expectation given that it is seen.
        """
        with self._on_its_devices():
            return predict(self._given(selected), data, n_draws, conditional)

    def individual_coefficients(self, data: Any = None, *, n_draws: int = 4096) -> Coefficients:
        """The ``mean`` and ``std`` of each unit's own coefficients, given its choices.

        A hybrid model adds its latent variables, and also uses the unit's answers.
        """
        with self._on_its_devices():
            return individual_coefficients(self._estimates, data, n_draws)

    def log_likelihoods(self, data: Any = None, *, n_draws: int = 4096) -> pd.Series:
        """Each unit's unweighted log-likelihood at the estimates, in fitted or held-out data."""
        with self._on_its_devices():
            return log_likelihoods(self._estimates, data, n_draws)

    def derive(
        self,
        function: Callable[[dict[str, Any]], Any],
        *,
        errors: str | KrinskyRobb = "delta",
        index: Any = None,
    ) -> Derived:
        """Any function of the parameters, with its standard error.

        ``function`` takes a dict by parameter name, is written with ``jax.numpy``, and returns a
        number, a vector or a dict. ``errors`` is ``"delta"`` or ``"krinsky_robb"``, and ``index``
        labels the entries.
        """
        with self._on_its_devices():
            return derive(self._estimates, function, errors, index)

    def marginal_effects(
        self,
        variables: Hashable | Sequence[Hashable] | None = None,
        *,
        data: Any = None,
        errors: str | KrinskyRobb = "delta",
        n_draws: int = 4096,
        selected: bool = False,
    ) -> Derived:
        """The mean effect of columns of the data on ``predict``, through every term that uses them.

        A dummy goes from 0 to 1, and a category from its first level to each other one. A column
        that differs between alternatives changes in one at a time.
        """
        with self._on_its_devices():
            return marginal_effects(self._given(selected), variables, data, errors, n_draws)

    def elasticities(
        self,
        variables: Hashable | Sequence[Hashable],
        *,
        aggregate: bool = True,
        data: Any = None,
        errors: str | KrinskyRobb = "delta",
        n_draws: int = 4096,
        selected: bool = False,
    ) -> Derived:
        """Own and cross elasticities of the predictions in numeric columns of the data.

        With ``aggregate`` they are those of the sample's shares or mean. Without, they are the
        means of each case's own, over the cases that offer the alternative.
        """
        with self._on_its_devices():
            return elasticities(self._given(selected), variables, aggregate, data, errors, n_draws)

    def shares(
        self,
        data: Any = None,
        *,
        relative_to: Any = None,
        errors: str | KrinskyRobb = "delta",
        n_draws: int = 4096,
        selected: bool = False,
    ) -> Derived:
        """The weighted mean of ``predict(data)``, less that for ``relative_to`` if it is given."""
        with self._on_its_devices():
            return shares(self._given(selected), data, relative_to, errors, n_draws)

    def willingness_to_pay(
        self,
        price: str,
        names: str | Sequence[str] | None = None,
        *,
        statistic: str = "mean",
        errors: str | KrinskyRobb = "delta",
        by_class: bool = False,
    ) -> Derived:
        """Minus each coefficient over ``price``'s: its ``"mean"`` or ``"median"`` over people.

        Where the mean does not exist, it gives the median, and warns with the reason. It also warns
        if the attribute or the price enters other terms, or if the price's coefficient may be zero.
        With ``by_class`` each latent class has its own entries, such as ``time[class 1]``.
        """
        with self._on_its_devices():
            return willingness_to_pay(self._estimates, price, names, statistic, errors, by_class)

    def wtp_distribution(
        self,
        price: str,
        names: str | Sequence[str] | None = None,
        *,
        quantiles: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
        errors: str | KrinskyRobb = "delta",
    ) -> Derived:
        """Quantiles of willingness to pay, after its mean and standard deviation if those exist."""
        with self._on_its_devices():
            return wtp_distribution(self._estimates, price, names, quantiles, errors)

    def surplus_change(
        self,
        price: str,
        data: ChoiceData,
        *,
        relative_to: ChoiceData | None = None,
        errors: str | KrinskyRobb = "delta",
        n_draws: int = 4096,
    ) -> Derived:
        """The gain for each case, in units of ``price``, of ``data`` over the fitted data.

        ``relative_to`` names another baseline. Both need the same cases, and their alternatives may
        differ. Where the mean over tastes does not exist, each case gives its median, with a
        warning.
        """
        with self._on_its_devices():
            return surplus_change(self._estimates, price, data, relative_to, errors, n_draws)

    def wald_test(
        self, hypothesis: str | Sequence[str] | Mapping[str, float] | Callable[..., Any]
    ) -> Test:
        """Test that named parameters are zero or equal a dict's values, or that a function is zero.

        The function is as in ``derive``.
        """
        with self._on_its_devices():
            return wald_test(self._estimates, hypothesis)

    def lr_test(self, restricted: "Result") -> Test:
        """Test a fit that is nested in this one. Spreads that it sets to zero make a mixture."""
        return lr_test(self._estimates, restricted._estimates)

    def mixing_test(self, variables: str | Sequence[str], *, n_draws: int = 1024) -> Test:
        """Test whether these coefficients vary over units more than the model allows.

        A column that is not in the model stands for an error component. After a logit it is the
        likelihood ratio test of artificial variables, whose fit is in the test's ``result``. After
        a mixed logit it is the Lagrange multiplier test.
        """
        refit = functools.partial(refitted, self._estimates)
        with self._on_its_devices():
            test = mixing_test(self._estimates, variables, n_draws, refit)
        return dataclasses.replace(test, result=test.result and Result(test.result))

    def membership(self, data: Any = None, *, posterior: bool = True) -> pd.DataFrame:
        """Units by latent classes: probabilities given their choices, or their covariates alone."""
        with self._on_its_devices():
            return membership(self._estimates, data, posterior)

    def class_shares(self, data: Any = None, *, errors: str | KrinskyRobb = "delta") -> Derived:
        """Each latent class's share of the units in ``data``, or in the fitted data."""
        with self._on_its_devices():
            return class_shares(self._estimates, data, errors)

    def summary(self) -> Summary:
        """The table of estimates: text when printed, HTML in a notebook."""
        return summary_of(self._estimates)

    def moments(self) -> pd.DataFrame:
        """Each moment as observed and as fitted, with the standard error of the difference."""
        return moment_table(self._estimates)

    def sensitivity(self, *, standardized: bool = False) -> pd.DataFrame:
        """How far each estimate moves when one observed moment rises by one.

        With ``standardized`` both are measured in their own standard errors.
        """
        return sensitivity_table(self._estimates, standardized)

    def simulate(self, data: Any = None, *, seed: int = 0) -> Any:
        """Data like ``data``, or like the fitted data, with outcomes drawn from the model."""
        with self._on_its_devices():
            return next(simulated(self._estimates.fit, data, seed))

    def check(
        self, statistic: Callable[[Any], Any], *, n_simulations: int = 999, seed: int = 0
    ) -> ModelCheck:
        """Set ``statistic(data)`` of the real data against its distribution under the model."""
        with self._on_its_devices():
            return check_model(self._estimates.fit, statistic, n_simulations, seed)

    def bootstrap(self, n_replications: int = 200, *, seed: int = 0) -> Study:
        """The parametric bootstrap: the same fit, on data simulated at the estimates."""
        with self._on_its_devices():
            return bootstrap(self._estimates.fit, self._estimates.request, n_replications, seed)

    def save(self, path: str | os.PathLike[str], *, data: bool = True) -> None:
        """Write a file for ``jaxsim.load``. It holds the fitted data, unless ``data=False``."""
        save(self._estimates, path, data)

    def __reduce__(self) -> tuple[Any, ...]:
        return restored, pickled_parts(self._estimates)

    def __deepcopy__(self, memo: Any = None) -> "Result":
        # Nothing changes a fit, so a copy may share it, functions included.
        return Result(self._estimates)

    __copy__ = __deepcopy__

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def load(path: str | os.PathLike[str], *, model: Model | None = None, data: Any = None) -> Result:
    """Open a result that :meth:`Result.save` wrote. No code from the file runs.

    A truncated, foreign or newer file raises ``DataError``.

    Parameters
    ----------
    model
        The fitted model, in place of the file's. Your own model needs it to predict or simulate,
        as does a formula that goes beyond the safe subset.
    data
        The fitted data, for a file that was saved without them.
    """
    return Result(opened(path, model, data))


def restored(content: bytes, model: bytes | None, data: bytes | None, *trust: bool) -> Result:
    """Pickles name this function, so it keeps its name, its module and its arguments."""
    return Result(unpickled(content, model, data, *trust))


def taste_sample(result: Result, name: str, price: str | None) -> tuple[np.ndarray, np.ndarray]:
    with result._on_its_devices():
        return sampled_tastes(result._estimates, name, price)
