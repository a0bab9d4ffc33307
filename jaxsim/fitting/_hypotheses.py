"""Wald and likelihood ratio tests."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxsim.data import ChoiceData, by_chooser
from jaxsim.errors import DataError, ModelError
from jaxsim.estimators import inverse_variance
from jaxsim.fitting._derived import derive
from jaxsim.fitting._model_check import require_converged
from jaxsim.fitting._options import nearest
from jaxsim.fitting._record import Fit, upper_tail

if TYPE_CHECKING:
    from jaxsim.fitting._result import Result

_PROJECTIONS = 20_000
# Simulated log-likelihoods of nested models may cross by about this much.
_NOISE = 1.0


@dataclasses.dataclass(frozen=True, repr=False)
class Test:
    __test__ = False

    name: str
    statistic: float
    df: int
    pvalue: float
    note: str = ""
    result: "Result | None" = None
    """The fit under the alternative, where the test makes one."""

    def __repr__(self) -> str:
        figures = f"{self.statistic:.2f} on {self.df} df, p = {self.pvalue:.4g}"
        return f"{self.name}: {figures}. {self.note}".strip()


def wald_test(
    result: "Result", hypothesis: str | Sequence[str] | Mapping[str, float] | Callable[..., Any]
) -> Test:
    """Test that named parameters are zero or equal a dict's values, or that a function is zero.

    The function is as in ``derive``.
    """
    function: Any = hypothesis
    if not callable(hypothesis):
        names: Any = [hypothesis] if isinstance(hypothesis, str) else hypothesis
        if np.ndim(names) > 1 or not len(names):
            raise ModelError(
                "A hypothesis is some names, a dict of values, or a function of the parameters "
                "that it sets to zero, such as lambda p: p['a'] - p['b']."
            )
        has_values = isinstance(names, Mapping | pd.Series)
        values: Any = dict(names.items()) if has_values else dict.fromkeys(names, 0.0)
        spreads = [p.name for p in result._found.spec.function.parameters if p.is_spread]
        for name, value in values.items():
            if name not in result.params:
                raise ModelError(
                    f"{name!r} is no parameter. Try {nearest(name, result.params.index)}."
                )
            if name in spreads and value == 0:
                raise ModelError(
                    f"Zero is the boundary of {name}, where a Wald test does not hold. Fit the "
                    "model without it, and use lr_test."
                )

        def differences(params: dict[str, Any]) -> list[Any]:
            return [params[name] - value for name, value in values.items()]

        function = differences

    found = derive(result, function)
    if found.bse.isna().all() and result._covariance.note:
        raise ModelError(result._covariance.note)
    if not (found.bse > 0).all():
        raise ModelError(
            "Part of this hypothesis has no variance: it involves only parameters that are fixed "
            "or on a bound. Leave that part out."
        )
    gaps, cov = found.params.to_numpy(), found.cov_params().to_numpy()
    weighting, rank = inverse_variance(cov)
    untested = np.abs(gaps - cov @ weighting @ gaps) / found.bse.to_numpy()
    if rank < len(gaps) and untested.max() > 1e-3:
        raise ModelError(
            f"Only {rank} of these {len(gaps)} restrictions can be tested. Either they contradict "
            "each other, or there are too few clusters for so many."
        )
    statistic = float(gaps @ weighting @ gaps)
    note = "Part of it rests on a boundary, where the test does not hold." * bool(
        np.any(found._untested)
    )
    note = f"{note} {result._covariance.note}".strip()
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


def _outcomes(found: Fit) -> dict[Any, np.ndarray]:
    """The weights, and the arrays that hold outcomes. A user's model marks none as such."""
    data = found.data
    if isinstance(data, ChoiceData):
        data = by_chooser(data)
        order, weights = np.argsort(data.alternatives.astype(str)), data.weights[data.unit_of_case]
        choice = np.argsort(order)[data.choice]
        return {"choice": choice, "available": data.available[:, order], "weights": weights}
    whole, bare = (found.spec.arrays(data, outcomes=flag) for flag in (True, False))
    keys = whole if isinstance(whole, dict) else ()
    return {"weights": found.weights()} | {
        key: whole[key] for key in keys if key not in bare or not _are_equal(whole[key], bare[key])
    }


def _are_equal(first: Any, second: Any) -> bool:
    pairs = zip(*map(jax.tree.leaves, (first, second)), strict=True)
    return all(np.array_equal(*pair, equal_nan=True) for pair in pairs)


def _have_one_sample(first: Fit, second: Fit) -> bool:
    own, other = _outcomes(first), _outcomes(second)
    if len(own["weights"]) != len(other["weights"]):
        # The same rows may be grouped into other units.
        return all((one["weights"] == 1).all() for one in (own, other))
    return all(_are_equal(own[key], other[key]) for key in own.keys() & other.keys())


def _require_comparable(result: "Result", restricted: "Result") -> None:
    for one in (result, restricted):
        require_converged(one._found)
        if one.method != "msl":
            raise ModelError("A likelihood ratio needs two fits by method='msl'. Use wald_test.")
    if result.nobs != restricted.nobs or not _have_one_sample(result._found, restricted._found):
        raise DataError(
            "The two fits have different data. Fit both models to the same sample, with the same "
            "outcome and weights."
        )
    fixed, others = (one.params[one._point.fixed] for one in (result, restricted))
    shared = fixed.index.intersection(restricted.params.index)
    if moved := [name for name in shared if others.get(name) != fixed[name]]:
        raise ModelError(
            f"The fits are not nested: the larger holds {moved[0]} at {fixed[moved[0]]:g}, and the "
            "smaller does not. Repeat it in the smaller fit's fixed=."
        )
    if len({getattr(one._found.model, "n_classes", 1) for one in (result, restricted)}) > 1:
        raise ModelError(
            "The likelihood ratio for a number of classes is not chi-squared. Compare bic, or the "
            "log-likelihood of held-out data."
        )


def lr_test(result: "Result", restricted: "Result") -> Test:
    """Test a fit that is nested in this one. Spreads that it sets to zero make a mixture."""
    _require_comparable(result, restricted)
    df, statistic = result._n_free - restricted._n_free, 2 * (result.llf - restricted.llf)
    if df < 1 or statistic < -_NOISE * bool(result.n_draws or restricted.n_draws) - 1e-6:
        raise ModelError(
            f"The restricted model must have fewer free parameters and a lower log-likelihood, but "
            f"it has {restricted._n_free} and {restricted.llf:.3f}, against {result._n_free} and "
            f"{result.llf:.3f}. Call larger.lr_test(smaller), and check that they are nested."
        )
    kept = restricted.params[~restricted._point.fixed | (restricted.params != 0)].index
    parameters = zip(result._found.spec.function.parameters, result._point.fixed, strict=True)
    added = [p for p, is_fixed in parameters if not is_fixed and p.name not in kept]
    spreads = [p.name for p in added if p.lower == 0 and (p.is_spread or "loading" in p.name)]
    statistic, notes, masses = max(statistic, 0), [], np.ones(1)
    if len(spreads) == 1 or (spreads and any(p.coupled or "loading" in p.name for p in added)):
        masses = np.array([0.5, 0.5])
        notes += ["The p-value is an upper bound."] * (len(spreads) > 1)
    elif spreads:
        # A spread that is held at zero has no estimated correlations, and counts as independent.
        cov = np.nan_to_num(
            result.with_cov("hessian").cov_params().loc[spreads, spreads].to_numpy()
        )
        size = np.sqrt(np.where(np.diagonal(cov) > 0, np.diagonal(cov), 1))
        masses = _positive_counts(np.where(np.eye(len(cov)), 1, cov / size[:, None] / size))
    degrees = range(df - len(masses) + 1, df + 1)
    pvalue = sum(mass * upper_tail(statistic, k) for mass, k in zip(masses, degrees, strict=True))
    if spreads:
        terms = " + ".join(f"{mass:.3g} chi2({k})" for mass, k in zip(masses, degrees, strict=True))
        notes.insert(0, f"Zero is the boundary of {', '.join(spreads)}, so it is read as {terms}.")
    if result._found.has_weights():
        notes.append("It takes weights as counts. For sampling weights, use wald_test.")
    if result.options["cluster"] is not None:
        notes.append("It takes units as independent. For clusters, use wald_test.")
    return Test("Likelihood ratio test", statistic, df, float(pvalue), " ".join(notes))
