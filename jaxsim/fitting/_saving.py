"""Saving, loading and pickling a result."""

import contextlib
import io
import os
import pickle
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from jaxsim.data import restricted_formulas
from jaxsim.errors import DataError, ModelError
from jaxsim.estimators import Team
from jaxsim.fitting import _archive, _schema
from jaxsim.fitting._decoding import decoded, unknown_classes
from jaxsim.fitting._encoding import Encoder, Unsavable
from jaxsim.fitting._loaded import LoadedFit, Source, restricted
from jaxsim.fitting._record import Fit
from jaxsim.fitting._result import Result
from jaxsim.models import Model


def _source_of(found: Fit) -> Source:
    if isinstance(found, LoadedFit):
        return found.source
    is_whole = not found.team.is_shared
    return Source(
        model=found.model,
        model_name=type(found.model).__name__,
        data=found.data,
        has_data=is_whole,
        request=found.request,
        point=found.outcome.point,
        counts=found.counts,
        description=found.description(),
        weights=found.weights() if is_whole else None,
        units=found.spec.unit_labels(found.data) if is_whole else None,
        trusts_model=True,
        trusts_options=True,
        frequencies=found.frequencies() if is_whole else None,
    )


def _anonymous(cluster: Any) -> Any:
    """A column's name as it is, and labels as numbers."""
    return cluster if np.ndim(cluster) == 0 else pd.factorize(np.asarray(cluster))[0]


def _write(result: Result, file: IO[bytes], with_data: bool) -> list[str]:
    """Write a result, and say what the format could not hold."""
    found, encode = result._found, Encoder()
    source, options, cluster = _source_of(found), _schema.options_of(found.request), result._cluster

    def optional(name: str, values: dict[str, Any]) -> dict[str, Any]:
        kept = {}
        for key, value in values.items():
            try:
                kept[key] = encode.attempt(value)
            except Unsavable as reason:
                encode.left_out.append(f"{name} {key!r}, which holds {reason}")
        return kept

    if not with_data:
        cluster, options["cluster"] = _anonymous(cluster), _anonymous(options["cluster"])
        if not isinstance(options["draws"], str):
            del options["draws"]
    sections = _schema.sections_of(found.outcome, result._covariance, source.description)
    sections["sample"] = {"n_observations": found.counts[0], "n_units": found.counts[1]}
    sections["sample"] |= {"weights": source.weights, "frequencies": source.frequencies}
    sections["covariance"]["option"] = result._cov_option
    document = {name: encode.fields(section) for name, section in sections.items()}
    try:
        document["covariance"]["cluster"] = encode.attempt(cluster)
    except Unsavable:
        document["covariance"]["cluster"] = encode(_anonymous(cluster))
    document["options"] = optional("the option", options)
    document["model"] = {"name": source.model_name, "value": None}
    document["model"]["formula_revision"] = source.formula_revision
    with contextlib.suppress(Unsavable):
        document["model"]["value"] = encode.attempt(source.model)
    if with_data and source.has_data:
        document["input"] = optional("the input", {"data": source.data, "units": source.units})
    _archive.write(file, document, encode.arrays)
    return encode.left_out


def save(result: Result, path: str | os.PathLike[str], with_data: bool) -> None:
    if not isinstance(with_data, bool | np.bool_):
        raise ModelError("data must be True or False: it says whether the file holds the data.")
    with _archive.replacing(path) as file:
        left_out = _write(result, file, with_data)
    if left_out:
        text = f"The result was saved without {'; '.join(left_out)}. To keep it, convert it to "
        warnings.warn(text + "numbers, text or a dict of arrays before the fit.", stacklevel=3)


def _read(
    file: IO[bytes], name: str, model: Any, data: Any, trusts_model: bool, trusts_options: bool
) -> Result:
    document, arrays = _archive.read(file, name)
    with _archive.refusing_damage(name):
        if model is not None:
            document["model"]["value"] = None
        unknown = unknown_classes([document["model"], document["options"]])
    if unknown:
        raise DataError(
            f"{name} uses {', '.join(sorted(map(repr, unknown)))}, which this release of jaxsim "
            f"does not have. It was saved by release {document.get('release')!r}: upgrade jaxsim."
        )
    with _archive.refusing_damage(name), restricted_formulas():
        sections = decoded(document, arrays)
        outcome, covariance, description, request = _schema.records_from(sections)
        sample, given = sections["sample"], sections.get("input", {})
        if model is None and (model := sections["model"]["value"]) is not None:
            model = model if trusts_model else restricted(model)
        source = Source(
            model=model,
            model_name=sections["model"]["name"],
            data=given.get("data") if data is None else data,
            has_data=data is not None or "data" in given,
            request=request,
            point=outcome.point,
            counts=[sample["n_observations"], sample["n_units"]],
            description=description,
            weights=sample["weights"],
            units=given.get("units"),
            trusts_model=trusts_model,
            trusts_options=trusts_options,
            formula_revision=sections["model"].get("formula_revision", 1),
            frequencies=sample.get("frequencies"),
        )
        lazy: Any = source
        found = LoadedFit(lazy, lazy, request, lazy, outcome, Team(), source.counts)
        option = _schema.cov_option(sections["covariance"], request, description)
        return Result(found, option, sections["covariance"]["cluster"], covariance)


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
    if not (model is None or isinstance(model, Model)):
        raise ModelError(f"model must be the model that was fitted, not {type(model).__name__}.")
    data = data if model is None or data is None else model._tidied(data)
    with open(Path(path).expanduser(), "rb") as file:
        result = _read(file, os.fspath(path), model, data, model is not None, False)
    source = _source_of(result._found)
    if (model is not None or data is not None) and source.model is not None and source.has_data:
        # A wrong model or wrong data are reported here, where they were passed.
        _ = source.spec
    return result


def _pickled(value: Any) -> bytes | None:
    try:
        return pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return None


def _unpickled(content: bytes | None) -> Any:
    # A function is pickled by name, and another process may have none of that name.
    with contextlib.suppress(AttributeError, ImportError):
        return None if content is None else pickle.loads(content)


def reduced(result: Result) -> tuple[Callable[..., Result], tuple[Any, ...]]:
    """A pickle is the saved file, and whatever more of the model and the data pickle can hold."""
    source, file = _source_of(result._found), io.BytesIO()
    is_partial = bool(_write(result, file, True))
    model = _pickled(source.model) if source.trusts_model else None
    data = _pickled(source.data) if is_partial and source.has_data else None
    return restored, (file.getvalue(), model, data, source.trusts_model, source.trusts_options)


def restored(content: bytes, model: bytes | None, data: bytes | None, *trust: bool) -> Result:
    """Pickles name this function, so it keeps its name, its module and its arguments."""
    return _read(io.BytesIO(content), "The pickle", _unpickled(model), _unpickled(data), *trust)
