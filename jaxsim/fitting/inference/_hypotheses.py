"""Wald and likelihood ratio tests."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from jaxsim.data import ChoiceData, by_chooser
from jaxsim.errors import DataError, ModelError
from jaxsim.estimators import inverse_variance
from jaxsim.fitting.inference._derived import derive
from jaxsim.fitting.inference._estimates import Estimates
from jaxsim.fitting.inference._model_check import require_converged
from jaxsim.fitting.inference._scenarios import are_equal
from jaxsim.fitting.request._options import nearest
from jaxsim.fitting.request._record import Fit, html_of_test, upper_tail
from jaxsim.models import positions_of

_Fit = TypeVar("_Fit")
_PROJECTIONS = 20_000
# Simulated log-likelihoods of nested models may cross by about this much.
_NOISE = 1.0
# Beyond this, a test of one restriction at 5% rejects a true one more than 11% of the time.
_LARGE_DESIGN_EFFECT = 1.5


@dataclasses.dataclass(frozen=True, repr=False)
class Test(Generic[_Fit]):
    __test__ = False

    name: str
    statistic: float
    df: int
    pvalue: float
    note: str = ""
    result: _Fit | None = None
    """The fit under the alternative, where the test makes one."""

    def __repr__(self) -> str:
        figures = f"{self.statistic:.2f} on {self.df} df, p = {self.pvalue:.4g}"
        return f"{self.name}: {figures}. {self.note}".strip()

    def _repr_html_(self) -> str:
        return html_of_test(self.name, self.statistic, self.df, self.pvalue, self.note)


def wald_test(
    estimates: Estimates, hypothesis: str | Sequence[str] | Mapping[str, float] | Callable[..., Any]
) -> Test:
    function: Any = hypothesis
    if not callable(hypothesis):
        names: Any = [hypothesis] if isinstance(hypothesis, str) else hypothesis
        if np.ndim(names) > 1 or not len(names):
            raise ModelError(
                "A hypothesis is some names, a dict of values, or a function of the parameters "
                "that it sets to zero, such as lambda p: p['a'] - p['b']."
            )
        has_values = isinstance(names, Mapping | pd.Series)
        given: Any = dict(names.items()) if has_values else dict.fromkeys(names, 0.0)
        known = estimates.point.names
        values = {
            member: value
            for name, value in given.items()
            for member in [known[k] for k in positions_of(name, known) if not np.ndim(value)]
            or [name]
        }
        spreads = [p.name for p in estimates.fit.spec.function.parameters if p.is_spread]
        for name, value in values.items():
            if name not in estimates.params:
                raise ModelError(
                    f"{name!r} is no parameter. Try {nearest(name, estimates.params.index)}."
                )
            if name in spreads and value == 0:
                raise ModelError(
                    f"Zero is the boundary of {name}, where a Wald test does not hold. Fit the "
                    "model without it, and use lr_test."
                )

        def differences(params: dict[str, Any]) -> list[Any]:
            return [params[name] - value for name, value in values.items()]

        function = differences

    derived = derive(estimates, function, "delta", None)
    if derived.bse.isna().all() and estimates.covariance.note:
        raise ModelError(estimates.covariance.note)
    if not (derived.bse > 0).all():
        raise ModelError(
            "Part of this hypothesis has no variance: it involves only parameters that are fixed "
            "or on a bound. Leave that part out."
        )
    gaps, cov = derived.params.to_numpy(), derived.cov_params().to_numpy()
    weighting, rank = inverse_variance(cov)
    untested = np.abs(gaps - cov @ weighting @ gaps) / derived.bse.to_numpy()
    if rank < len(gaps) and untested.max() > 1e-3:
        raise ModelError(
            f"Only {rank} of these {len(gaps)} restrictions can be tested. Either they contradict "
            "each other, or there are too few clusters for so many."
        )
    statistic = float(gaps @ weighting @ gaps)
    note = "Part of it rests on a boundary, where the test does not hold." * bool(
        np.any(derived._untested)
    )
    note = f"{note} {estimates.covariance.note}".strip()
    return Test("Wald test", statistic, int(rank), upper_tail(statistic, int(rank)), note)


def _positive_counts(correlation: np.ndarray) -> np.ndarray:
    """The chances that 0, 1, ... variance estimates are positive when all are truly zero."""
    n = len(correlation)
    if n < 3:
        both = 0.25 + np.arcsin(correlation[0, -1]) / (2 * np.pi)
        return np.array([0.5, 0.5] if n == 1 else [0.5 - both, 0.5, both])
    from scipy.optimize import nnls

    whitening = np.linalg.inv(np.linalg.cholesky(correlation))
    noise = np.random.default_rng(0).normal(size=(_PROJECTIONS, n))
    counts = [np.count_nonzero(nnls(whitening, z)[0]) for z in noise]
    return np.bincount(counts, minlength=n + 1) / _PROJECTIONS


def _outcomes(fit: Fit) -> dict[Any, np.ndarray]:
    """The weights, and the arrays that hold outcomes. A user's model marks none as such."""
    data = fit.data
    if isinstance(data, ChoiceData):
        data = by_chooser(data)
        order, weights = np.argsort(data.alternatives.astype(str)), data.weights[data.unit_of_case]
        choice = np.argsort(order)[data.choice]
        return {"choice": choice, "available": data.available[:, order], "weights": weights}
    whole, bare = (fit.spec.arrays(data, outcomes=flag) for flag in (True, False))
    keys = whole.keys() - set(fit.spec.regressors) if isinstance(whole, dict) else ()
    return {"weights": fit.weights()} | {
        key: whole[key] for key in keys if key not in bare or not are_equal(whole[key], bare[key])
    }


def _have_one_sample(first: Fit, second: Fit) -> bool:
    if set(first.spec.other_outcomes) != set(second.spec.other_outcomes):
        return False
    outcomes, other = _outcomes(first), _outcomes(second)
    if len(outcomes["weights"]) != len(other["weights"]):
        # The same rows may be grouped into other units.
        return all((one["weights"] == 1).all() for one in (outcomes, other))
    return all(are_equal(outcomes[key], other[key]) for key in outcomes.keys() & other.keys())


def _require_comparable(estimates: Estimates, restricted: Estimates) -> None:
    for one in (estimates, restricted):
        require_converged(one.fit)
        if one.outcome.method != "msl":
            raise ModelError("A likelihood ratio needs two fits by method='msl'. Use wald_test.")
    if estimates.nobs != restricted.nobs or not _have_one_sample(estimates.fit, restricted.fit):
        raise DataError(
            "The two fits have different data. Fit both models to the same sample, with the same "
            "outcome and weights."
        )
    fixed, others = (one.params[one.point.fixed] for one in (estimates, restricted))
    shared = fixed.index.intersection(restricted.params.index)
    if moved := [name for name in shared if others.get(name) != fixed[name]]:
        raise ModelError(
            f"The fits are not nested: the larger holds {moved[0]} at {fixed[moved[0]]:g}, and the "
            "smaller does not. Repeat it in the smaller fit's fixed=."
        )
    if len({len(one.fit.spec.function.latent_classes) or 1 for one in (estimates, restricted)}) > 1:
        raise ModelError(
            "The likelihood ratio for a number of classes is not chi-squared. Compare bic, or the "
            "log-likelihood of held-out data."
        )


def _block(estimates: Estimates, kind: str, places: list[int]) -> np.ndarray:
    """Of the covariance of this kind, without clusters. A held parameter's entries are zero."""
    return np.nan_to_num(Estimates.of(estimates.fit, kind, None).cov[np.ix_(places, places)])


def _design_effect(estimates: Estimates, restricted: Estimates) -> float:
    """The mean eigenvalue of the tested parameters' sandwich variance over their Hessian variance.

    It is about the factor by which dependent or overdispersed rows inflate a likelihood ratio.
    """
    is_in_both = estimates.params.index.isin(restricted.params.index[~restricted.point.fixed])
    places = np.flatnonzero(~estimates.point.fixed & ~is_in_both).tolist()
    robust, plain = (_block(estimates, kind, places) for kind in ("robust", "hessian"))
    weighting, rank = inverse_variance(plain)
    return float(np.sum(weighting * robust) / max(rank, 1))


def lr_test(estimates: Estimates, restricted: Estimates) -> Test:
    _require_comparable(estimates, restricted)
    larger, smaller = estimates.outcome, restricted.outcome
    df, statistic = estimates.n_free - restricted.n_free, 2 * (larger.llf - smaller.llf)
    if df < 1 or statistic < -_NOISE * bool(larger.n_draws or smaller.n_draws) - 1e-6:
        raise ModelError(
            f"The restricted model must have fewer free parameters and a lower log-likelihood, but "
            f"it has {restricted.n_free} and {smaller.llf:.3f}, against {estimates.n_free} and "
            f"{larger.llf:.3f}. Call larger.lr_test(smaller), and check that they are nested."
        )
    kept = restricted.params[~restricted.point.fixed | (restricted.params != 0)].index
    parameters = zip(estimates.fit.spec.function.parameters, estimates.point.fixed, strict=True)
    added = [p for p, is_fixed in parameters if not is_fixed and p.name not in kept]
    spreads = [p.name for p in added if p.lower == 0 and (p.is_spread or p.is_loading)]
    statistic, notes, masses = max(statistic, 0), [], np.ones(1)
    if len(spreads) == 1 or (spreads and any(p.coupled or p.is_loading for p in added)):
        masses = np.array([0.5, 0.5])
        notes += ["The p-value is an upper bound."] * (len(spreads) > 1)
    elif spreads:
        # A spread that is held at zero has no estimated correlations, and counts as independent.
        cov = _block(estimates, "hessian", [estimates.point.names.index(one) for one in spreads])
        size = np.sqrt(np.where(np.diagonal(cov) > 0, np.diagonal(cov), 1))
        masses = _positive_counts(np.where(np.eye(len(cov)), 1, cov / size[:, None] / size))
    degrees = range(df - len(masses) + 1, df + 1)
    pvalue = sum(mass * upper_tail(statistic, k) for mass, k in zip(masses, degrees, strict=True))
    if spreads:
        terms = " + ".join(f"{mass:.3g} chi2({k})" for mass, k in zip(masses, degrees, strict=True))
        notes.insert(0, f"Zero is the boundary of {', '.join(spreads)}, so it is read as {terms}.")
    if any(parameter.is_share for parameter in added):
        notes.append(
            "Without cross-nesting an allocation is on its boundary, so it is approximate."
        )
    if estimates.fit.has_weights():
        notes.append("It takes weights as counts. For sampling weights, use wald_test.")
    elif not spreads and (ratio := _design_effect(estimates, restricted)) > _LARGE_DESIGN_EFFECT:
        notes.append(
            f"The sandwich variance of what is tested is {ratio:.1f} times the Hessian's, as when "
            "a unit's rows are dependent, so the p-value is too small. Use wald_test."
        )
    if estimates.cluster is not None:
        notes.append("It takes units as independent. For clusters, use wald_test.")
    return Test("Likelihood ratio test", statistic, df, float(pvalue), " ".join(notes))
