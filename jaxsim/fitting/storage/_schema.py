"""The sections of a saved result, in format version 1. The manual describes each key.

Every later release must read what is written here. A key is therefore never renamed or given
another meaning, and a key that is added needs a default for the files that lack it.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsim.fitting.inference._covariance import Covariance
from jaxsim.fitting.request._record import (
    Description,
    FittedMoments,
    JTest,
    Outcome,
    Point,
    Request,
    Scores,
)
from jaxsim.models import NullLikelihoods

# Each maps a key in the file to the field that holds it in this release.
ESTIMATES = {
    "names": "names",
    "values": "values",
    "fixed": "fixed",
    "held": "held",
    "on_boundary": "flagged",
    "stored": "params",
    "jacobian": "jacobian",
    "stored_jacobian": "stored_jacobian",
}
OUTCOME = {"log_likelihood": "llf", "adapted": "is_adapted"} | {
    key: key
    for key in "converged message caution n_draws simulation_error maxima method j_test".split()
}
SCORES = {"information": "information", "scores": "scores", "values": "values"}
MOMENTS = {
    key: key
    for key in "names observed gap jacobian weighting variance kind rows shared_noise lags".split()
}
COVARIANCE = {"matrix": "in_search"} | {
    key: key for key in ("kind", "j_test", "of_moments", "note")
}
DESCRIPTION = {
    key: key for key in "title moment_names cov_kinds implied scales class_shares ratios".split()
}
NULLS = {key: key for key in ("constants", "equal_shares", "fitted")}
OPTIONS = {
    key: key
    for key in "method n_draws draws seed adapt start fixed bounds n_starts cov cluster".split()
} | {"dtype": "dtype"}


def _section(record: Any, keys: Mapping[str, str]) -> dict[str, Any]:
    values = {key: getattr(record, field) for key, field in keys.items()}
    return {key: list(v) if isinstance(v, JTest) else v for key, v in values.items()}


def _fields(section: Mapping[str, Any], keys: Mapping[str, str]) -> dict[str, Any]:
    fields = {field: section[key] for key, field in keys.items()}
    return fields | ({"j_test": JTest(*fields["j_test"])} if fields.get("j_test") else {})


def sections_of(
    outcome: Outcome, covariance: Covariance, description: Description, nulls: NullLikelihoods
) -> dict[str, dict[str, Any]]:
    terms = outcome.derivatives
    name, keys = ("scores", SCORES) if isinstance(terms, Scores) else ("moments", MOMENTS)
    return {
        "estimates": _section(outcome.point, ESTIMATES),
        "outcome": _section(outcome, OUTCOME),
        "covariance": _section(covariance, COVARIANCE),
        "description": _section(description, DESCRIPTION),
        "null_likelihoods": _section(nulls, NULLS),
        name: _section(terms, keys),
    }


def nulls_from(sections: Mapping[str, Any]) -> NullLikelihoods | None:
    section = sections.get("null_likelihoods")
    return section and NullLikelihoods(**_fields(section, NULLS))


def options_of(request: Request) -> dict[str, Any]:
    dtype = None if request.dtype is None else np.dtype(request.dtype).name
    return _section(request._replace(dtype=dtype), OPTIONS)


def cov_option(section: Mapping[str, Any], request: Request, description: Description) -> str:
    """The ``cov`` that was asked for. A file without it has only the kind that this led to."""
    kind, kinds = section["kind"], description.cov_kinds
    usual = kinds[0] if section["cluster"] is None else "bootstrap"
    is_as_fitted = kind not in kinds or (request.cov == "robust" and kind == usual != "robust")
    return section.get("option", request.cov if is_as_fitted else kind)


def _implied_scales(description: Mapping[str, Any], names: list[str]) -> dict[str, tuple[str, ...]]:
    """For a file without ``scales``: what its title and its table of distributions say."""
    implied, marks = description["implied"], {"lognormal": "log", "censored": "latent"}
    kinds = {} if implied is None else dict(implied.get("distribution", {}))
    scales = {}
    for name in (name for name in names if not name.startswith("corr(")):
        inner = re.sub(r"^(?:sd|spread)\((.*)\)$|^loading\((.*), .*\)$", r"\1\2", name)
        shifted = (
            term for term in kinds if inner.startswith(f"{term}:") and "shifts" in kinds[term]
        )
        term = inner if inner in kinds else next(shifted, inner)
        own = [mark for word, mark in marks.items() if word in kinds.get(term, "")]
        own += ["money"] * ("willingness" in description["title"] and term.split(":")[0] != "scale")
        scales |= {name: tuple(own)} if own else {}
    return scales


def records_from(sections: Mapping[str, Any]) -> tuple[Outcome, Covariance, Description, Request]:
    point = Point(**_fields(sections["estimates"], ESTIMATES))
    if "scores" in sections:
        terms = Scores(**_fields(sections["scores"], SCORES))
    else:
        terms = FittedMoments(**_fields(sections["moments"], MOMENTS))
    outcome = Outcome(point=point, derivatives=terms, **_fields(sections["outcome"], OUTCOME))
    vectors = point.values, point.fixed, point.held, point.flagged, outcome.simulation_error
    if any(np.shape(vector) != (len(point.names),) for vector in vectors):
        raise ValueError("the estimates and their names differ in number")
    description = {"scales": _implied_scales(sections["description"], point.names)}
    description |= {"class_shares": None, "ratios": []}
    return (
        outcome,
        Covariance(**_fields({"note": ""} | sections["covariance"], COVARIANCE)),
        Description(**_fields(description | sections["description"], DESCRIPTION)),
        Request(**{OPTIONS[key]: value for key, value in sections["options"].items()}),
    )
