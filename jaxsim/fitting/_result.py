"""What ``fit`` returns."""

import math
import statistics
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsim.errors import DataError, ModelError
from jaxsim.estimators import Team, covariance
from jaxsim.fitting._by_equations import JTest
from jaxsim.fitting._coordinates import Coordinates
from jaxsim.fitting._prediction import predict
from jaxsim.fitting._search import Optimum
from jaxsim.fitting._simulation_error import SimulationError
from jaxsim.fitting._summary import Summary, summarise
from jaxsim.models import Specification


class Fit(NamedTuple):
    """All that a fit found, before a kind of covariance is chosen."""

    spec: Specification
    data: Any
    coordinates: Coordinates
    optimum: Optimum
    params: Any
    """The stored parameters, shaped like the problem's start."""
    values: np.ndarray
    """The reported parameters."""
    jacobian: np.ndarray
    """Their derivative in the search's coordinates."""
    flagged: np.ndarray
    message: str
    error: SimulationError
    maxima: pd.DataFrame
    is_adapted: bool
    method: str
    j_test: JTest | None
    team: Team
    counts: list[int]
    """The observations and the units, over all processes."""


def checked_clusters(
    spec: Specification, data: Any, kind: str, cluster: Any, team: Team
) -> np.ndarray | None:
    if kind not in ("robust", "hessian", "opg"):
        raise ModelError(f"cov must be 'robust', 'hessian' or 'opg', not {kind!r}.")
    if cluster is None:
        return None
    if kind != "robust":
        raise ModelError(f"cluster needs cov='robust': cov={kind!r} takes units as independent.")
    if team.is_shared:
        raise ModelError(
            "A cluster could span processes, so cluster needs all the data in one. Fit in one "
            "process, or use the sandwich by unit."
        )
    codes = spec.clusters(data, cluster)
    if len(np.unique(codes)) < 2:
        raise DataError("cluster puts every unit in one cluster. Use a column with many values.")
    return codes


class Result:
    """Estimates and their standard errors, under the names that statsmodels uses.

    Standard errors are NaN after a failed fit, for a fixed parameter, and for one on a bound.
    """

    def __init__(self, found: Fit, cov: str, cluster: Any) -> None:
        self._found = found
        self._names = pd.Index(found.coordinates.names)
        self._weights = found.spec.weights(found.data)
        self._cluster = cluster
        # Only the sandwich counts the simulation term, and holds for any weighting of moments.
        self.cov_type = cov if found.method == "msl" else "robust"
        self._cov = self._covariance(
            checked_clusters(found.spec, found.data, cov, cluster, found.team)
        )

    def _covariance(self, clusters: np.ndarray | None) -> np.ndarray:
        found, terms = self._found, self._found.optimum.terms
        if not self.converged:
            return np.full_like(terms.hessian, np.nan)
        held = np.asarray(found.optimum.state.held)
        kind, information, total = self.cov_type, -terms.hessian, found.team.total
        if kind == "opg":
            kind, information = "hessian", total(terms.scores.T * self._weights @ terms.scores)
        try:
            cov = covariance(kind, information, terms.scores, self._weights, clusters, held)
            cov = total(cov) if kind == "robust" else cov
        except np.linalg.LinAlgError:
            raise ModelError(
                "The outer product of the scores is singular, so cov='opg' does not exist here. "
                "Use cov='robust' or cov='hessian'."
            ) from None
        cov = found.jacobian @ cov @ found.jacobian.T
        stuck = (np.diagonal(cov) == 0) & ~found.coordinates.fixed
        return np.where(stuck[:, None] | stuck, np.nan, cov)

    def _series(self, values: Any) -> pd.Series:
        return pd.Series(values, index=self._names, copy=True)

    @property
    def params(self) -> pd.Series:
        return self._series(self._found.values)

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
        """The weighted log-likelihood at ``params``."""
        return float(self._found.optimum.terms.value)

    @property
    def nobs(self) -> int:
        """The number of cases, or of a panel's rows."""
        return self._found.counts[0]

    @property
    def _n_free(self) -> int:
        return int((~self._found.coordinates.fixed).sum())

    @property
    def aic(self) -> float:
        return 2 * self._n_free - 2 * self.llf

    @property
    def bic(self) -> float:
        return math.log(self.nobs) * self._n_free - 2 * self.llf

    @property
    def converged(self) -> bool:
        return self._found.optimum.converged

    @property
    def message(self) -> str:
        """How the fit ended, in words."""
        return self._found.message

    @property
    def n_draws(self) -> int:
        """The number of draws for each unit. It is zero when the likelihood is exact."""
        return self._found.optimum.n_draws if self._found.spec.log_likelihood.n_dims else 0

    @property
    def simulation_error(self) -> pd.Series:
        """The root mean square distance from the estimates that infinitely many draws would give.

        It counts the spread over seeds and the bias. Under ``"msl"`` it is not part of ``bse``.
        """
        return self._series(self._found.error.reported(self._found.jacobian))

    @property
    def method(self) -> str:
        return self._found.method

    @property
    def j_test(self) -> JTest | None:
        """The ``statistic``, ``df`` and ``pvalue`` of overidentified moments, or ``None``."""
        return self._found.j_test

    @property
    def maxima(self) -> pd.DataFrame:
        """The distinct maxima, best first, indexed by ``llf`` and how many starts led there."""
        return self._found.maxima.copy()

    @property
    def on_boundary(self) -> list[str]:
        """Parameters on a bound, and spreads that the log-likelihood cannot tell from zero."""
        return [str(name) for name in self._names[self._found.flagged]]

    def cov_params(self) -> pd.DataFrame:
        """The covariance of ``params``. A fixed parameter's row is zero."""
        return pd.DataFrame(self._cov, index=self._names, columns=self._names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal intervals of level ``1 - alpha``, in columns 0 and 1."""
        if not 0 < alpha < 1:
            raise ValueError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha}.")
        half = -statistics.NormalDist().inv_cdf(alpha / 2) * self.bse
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    def with_cov(self, kind: str, cluster: Any = None) -> "Result":
        """The same fit with ``"robust"``, ``"hessian"`` or ``"opg"`` standard errors."""
        return Result(self._found, kind, cluster)

    def predict(self, data: Any = None, *, n_draws: int = 4096) -> Any:
        """Expected outcomes for ``data``, or for the fitted data.

        For choices it is a frame of probabilities, cases by alternatives. They average over the
        whole mixing distribution, and use nobody's observed choices.
        """
        found = self._found
        data = found.data if data is None else data
        return predict(found.spec, found.params, data, n_draws)

    def summary(self) -> Summary:
        """The table of estimates: text when printed, HTML in a notebook."""
        found = self._found
        errors = {"robust": "sandwich", "hessian": "inverse Hessian", "opg": "outer product"}
        named = f" by {self._cluster}" if isinstance(self._cluster, str) else ""
        facts = {
            "Observations": f"{self.nobs:,}",
            "Units": f"{found.counts[1]:,}",
            "Draws": f"{self.n_draws:,}{' (adapted)' * found.is_adapted}"
            if self.n_draws
            else "none (exact)",
            "Standard errors": errors[self.cov_type]
            if self._cluster is None
            else f"clustered{named}",
            "Log-likelihood": f"{self.llf:.3f}",
            "AIC": f"{self.aic:.2f}",
            "BIC": f"{self.bic:.2f}",
            "Converged": "yes" if self.converged else "NO",
        }
        if found.method != "msl":
            facts["Method"] = found.method.upper()
        if found.j_test:
            facts["J test"] = "{:.2f} on {} df, p = {:.3f}".format(*found.j_test)
        interval = self.conf_int()
        table = pd.DataFrame(
            {
                "estimate": self.params,
                "std err": self.bse,
                "sim err": self.simulation_error if self.n_draws else np.nan,
                "z": self.tvalues,
                "P>|z|": self.pvalues,
                "[0.025": interval[0],
                "0.975]": interval[1],
            }
        )
        table.loc[found.flagged, ["z", "P>|z|", "[0.025", "0.975]"]] = np.nan
        table[""] = np.where(
            found.coordinates.fixed, "fixed", np.where(found.flagged, "boundary", "")
        )
        implied = found.spec.implied(self.params) if self.converged else None
        return summarise(found.spec.title, facts, table, implied, self.message)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()
