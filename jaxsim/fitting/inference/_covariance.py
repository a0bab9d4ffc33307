"""A fit's covariance, of the kind that was asked for."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsim.errors import DataError, ModelError, did_you_mean
from jaxsim.estimators import covariance, sensitivity
from jaxsim.fitting.moments._conditions import overidentification, variance_of_rows
from jaxsim.fitting.request._record import Cluster, Fit, JTest, Scores
from jaxsim.runtime import Processes

Square = Float[np.ndarray, "n n"]
DESCRIPTIONS = {
    "robust": "sandwich",
    "hessian": "inverse Hessian",
    "opg": "outer product",
    "hac": "HAC",
    "bootstrap": "bootstrap",
    "model": "simulated",
    "targets": "from the targets",
}


# With fewer independent groups than this, a sandwich's tests reject markedly too often.
_ENOUGH_GROUPS = 30


class Covariance(NamedTuple):
    kind: str
    in_search: Square
    """In the coordinates of the search."""
    j_test: JTest | None
    of_moments: Square | None = None
    note: str = ""
    """Why it should not be trusted, or does not exist."""


def checked_clusters(
    kinds: list[str],
    codes_of: Callable[[Cluster], np.ndarray],
    kind: str,
    cluster: Cluster,
    processes: Processes,
) -> np.ndarray | None:
    if kind not in kinds:
        listed = ", ".join(map(repr, kinds[:-1]))
        raise ModelError(
            f"cov must be {listed} or {kinds[-1]!r}, not {kind!r}.{did_you_mean(kind, kinds)}"
        )
    if kind == "hac" and processes.is_shared:
        raise ModelError("A time series needs all its rows in one process. Fit it in one.")
    if cluster is None:
        return None
    if kind not in ("robust", "bootstrap"):
        raise ModelError(f"cluster needs cov='robust': cov={kind!r} takes units as independent.")
    if processes.is_shared:
        raise ModelError(
            "A cluster could span processes, so cluster needs all the data in one. Fit in one "
            "process, or use the sandwich by unit."
        )
    codes = codes_of(cluster)
    if len(np.unique(codes)) < 2:
        raise DataError("cluster puts every unit in one cluster. Use a column with many values.")
    return codes


def _of_scores(fit: Fit, terms: Scores, kind: str, clusters: np.ndarray | None) -> Square:
    weights, information, total = fit.weights(), terms.information, fit.processes.total
    if kind == "robust" and clusters is None and (people := fit.frequencies()) is not None:
        # The sandwich squares a weight, but only adds up the people who made one choice.
        weights = weights / np.sqrt(people)
    if kind == "opg":
        kind, information = "hessian", total(terms.scores.T * weights @ terms.scores)
    try:
        cov = covariance(kind, information, terms.scores, weights, clusters, fit.outcome.point.held)
    except np.linalg.LinAlgError:
        raise ModelError(
            "The outer product of the scores is singular, so cov='opg' does not exist here. "
            "Use cov='robust' or cov='hessian'."
        ) from None
    return np.asarray(total(cov) if kind == "robust" else cov)


def _is_same(cluster: Cluster, other: Cluster) -> bool:
    are_names = isinstance(cluster, str) and isinstance(other, str)
    return cluster == other if are_names else cluster is other


def _n_groups(fit: Fit, kind: str, clusters: np.ndarray | None) -> int | None:
    """How many independent units or clusters of positive weight are behind a covariance."""
    terms = fit.outcome.derivatives
    if kind not in ("robust", "opg") and clusters is None:
        return None
    if isinstance(terms, Scores):
        people = fit.frequencies()
        sizes = (fit.weights() > 0) * (1 if people is None else people)
    elif terms.rows is not None and len(terms.rows) > 1:
        # A model's rows need not be its units, and then have no weights.
        weights = fit.weights()
        sizes = weights > 0 if len(weights) == len(terms.rows) else terms.rows.any(axis=1)
    else:
        sizes = np.ones(1 if clusters is None else len(clusters))
    return int(
        fit.processes.total(sizes.sum()) if clusters is None else len(set(clusters[sizes > 0]))
    )


def _with_note(covariance: Covariance, fit: Fit, clusters: np.ndarray | None) -> Covariance:
    count, kind = _n_groups(fit, covariance.kind, clusters), covariance.kind
    n_free, noun = int((~fit.outcome.point.held).sum()), "unit" if clusters is None else "cluster"
    if count is None or count >= max(_ENOUGH_GROUPS, n_free + 1) or not n_free:
        return covariance
    cure = "Leave cluster out" if clusters is not None else "Use more units"
    if clusters is None and fit.outcome.method == "msl":
        cure = "If the model holds, use cov='hessian'"
    if count < 2 or (kind == "opg" and count <= n_free):
        note = (
            f"There are no standard errors: cov={kind!r} measures how the {noun}s differ, and "
            f"{'only one has' if count < 2 else f'only {count} have'} a positive weight. {cure}."
        )
        return covariance._replace(in_search=covariance.in_search * np.nan, j_test=None, note=note)
    note = f"The standard errors rest on only {count} {noun}s, and are likely to be too small."
    return covariance._replace(note=note if kind != "opg" else "")


def covariance_of(fit: Fit, kind: str, cluster: Cluster) -> Covariance:
    clusters = checked_clusters(fit.cov_kinds(), fit.clusters, kind, cluster, fit.processes)
    covariance = _covariance(fit, kind, cluster, clusters)
    return _with_note(covariance, fit, clusters) if fit.outcome.converged else covariance


def _covariance(fit: Fit, kind: str, cluster: Cluster, clusters: np.ndarray | None) -> Covariance:
    outcome, terms = fit.outcome, fit.outcome.derivatives
    is_as_fitted = kind == fit.request.cov and _is_same(cluster, fit.request.cluster)
    if kind == "robust" and clusters is None:
        kind = fit.cov_kinds()[0]
    # Only the sandwich counts the simulation term, and holds for any weighting of moments.
    kind = kind if outcome.method == "msl" or kind not in ("hessian", "opg") else "robust"
    if not outcome.converged:
        return Covariance(kind, np.full_like(outcome.point.jacobian, np.nan), None)
    if isinstance(terms, Scores):
        # The test rests on the weighting of the fit, and so on its clusters.
        j_test = outcome.j_test if _is_same(cluster, fit.request.cluster) else None
        return Covariance(kind, _of_scores(fit, terms, kind, clusters), j_test)

    variance, j_test, held = terms.variance, outcome.j_test, outcome.point.held
    if is_as_fitted:
        kind = terms.kind
    elif terms.rows is None:
        raise ModelError(
            "A statistic's variance comes from simulating or resampling during the fit. Pass cov= "
            "and cluster= to fit."
        )
    else:
        # The rows must be those of every unit, and a loaded fit says here if they are not.
        fit.weights()
        variance = variance_of_rows(terms.rows, kind, clusters, terms.lags)
        variance = fit.processes.total(variance) + terms.shared_noise
        j_test = overidentification(terms, variance, held)
    response = np.asarray(sensitivity(terms.jacobian, terms.weighting, held))
    return Covariance(kind, response @ variance @ response.T, j_test, variance)
