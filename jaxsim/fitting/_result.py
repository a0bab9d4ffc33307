"""What ``fit`` returns."""

import math
import os
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsim.data import private
from jaxsim.errors import FitWarning
from jaxsim.fitting import _derived, _effects, _hypotheses, _mixing_test, _prediction, _welfare
from jaxsim.fitting._covariance import Covariance, covariance_of
from jaxsim.fitting._derived import ROUNDING
from jaxsim.fitting._membership import membership
from jaxsim.fitting._model_check import ModelCheck, check_model, simulated
from jaxsim.fitting._moment_tables import moment_table, sensitivity_table
from jaxsim.fitting._options import half_width
from jaxsim.fitting._record import Fit, JTest, Match
from jaxsim.fitting._refitting import changed_options
from jaxsim.fitting._summary import Summary, summary_of

if TYPE_CHECKING:
    from jaxsim.fitting._study import Study


class Result:
    """Estimates and their standard errors, under the names that statsmodels uses.

    Standard errors are NaN after a failed fit, for a fixed parameter, and for one on a bound.
    """

    def __init__(self, found: Fit, cov: str, cluster: Any, known: Covariance | None = None) -> None:
        self._found, self._outcome, self._point = found, found.outcome, found.outcome.point
        self._names, self._cluster = pd.Index(self._point.names), cluster
        self._cov_option = cov
        self._covariance = known or covariance_of(found, cov, cluster)
        self.cov_type, jacobian = self._covariance.kind, self._point.jacobian
        reported = jacobian @ self._covariance.in_search @ jacobian.T
        # A correlation of one has a variance that is zero but for rounding.
        is_certain = np.abs(np.diagonal(reported)) <= (ROUNDING * self._point.values) ** 2
        stuck = is_certain & ~self._point.fixed
        self._cov = np.where(stuck[:, None] | stuck, np.nan, reported)

    def _series(self, values: Any) -> pd.Series:
        return pd.Series(values, index=self._names, copy=True)

    @property
    def params(self) -> pd.Series:
        return self._series(self._point.values)

    @property
    def bse(self) -> pd.Series:
        variance = np.diagonal(self._cov)
        return self._series(np.sqrt(np.where(variance > 0, variance, np.nan)))

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, from the normal distribution."""
        return self._series([math.erfc(abs(t) / math.sqrt(2)) for t in self.tvalues])

    @property
    def llf(self) -> float:
        """The weighted log-likelihood at ``params``, or NaN if the model has none."""
        return self._outcome.llf

    @property
    def nobs(self) -> int:
        """The number of cases, or of a panel's rows."""
        return self._found.counts[0]

    @property
    def _n_free(self) -> int:
        return int((~self._point.fixed).sum())

    @property
    def aic(self) -> float:
        return 2 * self._n_free - 2 * self.llf

    @property
    def bic(self) -> float:
        return math.log(max(self.nobs, 1)) * self._n_free - 2 * self.llf

    @property
    def converged(self) -> bool:
        return self._outcome.converged

    @property
    def message(self) -> str:
        """How the fit ended, in words."""
        return f"{self._outcome.message} {self._covariance.note}".strip()

    @property
    def n_draws(self) -> int:
        """The number of draws for each unit. It is zero when the likelihood is exact."""
        return self._outcome.n_draws

    @property
    def simulation_error(self) -> pd.Series:
        """The root mean square distance from the estimates that infinitely many draws would give.

        It counts the spread over seeds and the bias. Under ``"msl"`` it is not part of ``bse``.
        """
        return self._series(self._outcome.simulation_error)

    @property
    def method(self) -> str:
        return self._outcome.method

    @property
    def j_test(self) -> JTest | None:
        """The ``statistic``, ``df`` and ``pvalue`` of overidentified moments, or ``None``."""
        return self._covariance.j_test

    @property
    def maxima(self) -> pd.DataFrame:
        """The distinct maxima, best first, indexed by ``llf`` and how many starts led there."""
        return self._outcome.maxima.copy()

    @property
    def on_boundary(self) -> list[str]:
        """Parameters on a bound, and spreads that the log-likelihood cannot tell from zero."""
        return [str(name) for name in self._names[self._point.flagged]]

    def cov_params(self) -> pd.DataFrame:
        """The covariance of ``params``. A fixed parameter's row is zero."""
        return pd.DataFrame(self._cov, index=self._names, columns=self._names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal intervals of level ``1 - alpha``, in columns 0 and 1."""
        half = half_width(alpha) * self.bse
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    def with_cov(self, kind: str, cluster: Any = None) -> "Result":
        """The same fit with ``"robust"``, ``"hessian"`` or ``"opg"`` standard errors."""
        return Result(self._found, kind, cluster)._warned(stacklevel=2)

    def _warned(self, stacklevel: int) -> "Result":
        if self.converged and np.isnan(self._covariance.in_search).all() and self._covariance.note:
            warnings.warn(self._covariance.note, FitWarning, stacklevel=stacklevel + 1)
        return self

    @property
    def data(self) -> Any:
        """What the model was fitted to. A frame or an array is a copy."""
        return private(self._found.data)

    @property
    def options(self) -> dict[str, Any]:
        """The options that :func:`fit` was given, and any later :meth:`with_cov`."""
        return self._found.request._asdict() | {"cov": self._cov_option, "cluster": self._cluster}

    @property
    def objective(self) -> float:
        """What the fit minimised: minus ``llf``, or the weighted square of the mean moments."""
        terms = self._outcome.derivatives
        return (
            float(terms.gap @ terms.weighting @ terms.gap)
            if isinstance(terms, Match)
            else -self.llf
        )

    def refit(self, **options: Any) -> "Result":
        """The same fit with some of :func:`fit`'s options changed, from these estimates."""
        return self._refit(self._found.model, self._found.data, **options)

    def _refit(self, model: Any, data: Any, **options: Any) -> "Result":
        from jaxsim.fitting._fit import fit

        is_good_start = self.converged and not self.on_boundary
        inherited = self.options | ({"start": self.params} if is_good_start else {})
        return fit(model, data, **changed_options(inherited, options, self._found.spec))

    # Each of these is documented beside its code.
    predict = _prediction.predict
    individual_coefficients = _prediction.individual_coefficients
    log_likelihoods = _prediction.log_likelihoods
    derive = _derived.derive
    marginal_effects = _effects.marginal_effects
    elasticities = _effects.elasticities
    shares = _effects.shares
    willingness_to_pay = _welfare.willingness_to_pay
    wtp_distribution = _welfare.wtp_distribution
    surplus_change = _welfare.surplus_change
    wald_test = _hypotheses.wald_test
    lr_test = _hypotheses.lr_test
    mixing_test = _mixing_test.mixing_test

    def membership(self, data: Any = None, *, posterior: bool = True) -> pd.DataFrame:
        """Units by latent classes: probabilities given their choices, or their covariates alone."""
        return membership(self._found, data, posterior)

    def summary(self) -> Summary:
        """The table of estimates: text when printed, HTML in a notebook."""
        return summary_of(self)

    def moments(self) -> pd.DataFrame:
        """Each moment as observed and as fitted, with the standard error of the difference."""
        return moment_table(self._outcome, self._covariance)

    def sensitivity(self, *, standardized: bool = False) -> pd.DataFrame:
        """How far each estimate moves when one observed moment rises by one.

        With ``standardized`` both are measured in their own standard errors.
        """
        return sensitivity_table(self._outcome, self._covariance, self.bse, standardized)

    def simulate(self, data: Any = None, *, seed: int = 0) -> Any:
        """Data like ``data``, or like the fitted data, with outcomes drawn from the model."""
        return next(simulated(self._found, data, seed))

    def check(
        self, statistic: Callable[[Any], Any], *, n_simulations: int = 999, seed: int = 0
    ) -> ModelCheck:
        """Set ``statistic(data)`` of the real data against its distribution under the model."""
        return check_model(self._found, statistic, n_simulations, seed)

    def bootstrap(self, n_replications: int = 200, *, seed: int = 0) -> "Study":
        """The parametric bootstrap: the same fit, on data simulated at the estimates."""
        from jaxsim.fitting._monte_carlo import bootstrap

        request = self._found.request._replace(cov=self._cov_option, cluster=self._cluster)
        return bootstrap(self._found, request, n_replications, seed)

    def save(self, path: str | os.PathLike[str], *, data: bool = True) -> None:
        """Write a file for ``jaxsim.load``. It holds the fitted data, unless ``data=False``."""
        from jaxsim.fitting._saving import save

        save(self, path, data)

    def __reduce__(self) -> tuple[Any, ...]:
        from jaxsim.fitting._saving import reduced

        return reduced(self)

    def __deepcopy__(self, memo: Any = None) -> "Result":
        # Nothing changes a fit, so a copy may share it, functions included.
        return Result(self._found, self._cov_option, self._cluster, self._covariance)

    __copy__ = __deepcopy__

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()
