"""Values that are given by the names of parameters, or of whole arrays of them."""

from collections.abc import Collection, Mapping, Sequence

import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array, ArrayLike, Float

from jaxsim.errors import ModelError, did_you_mean


def positions_of(name: str, names: Sequence[str]) -> list[int]:
    """A name stands for one parameter, or for a user's whole array."""
    if name in names:
        return [names.index(name)]
    return [k for k, known in enumerate(names) if known.startswith(f"{name}[")]


def by_label(name: str, value: object, names: Collection[str]) -> dict[str, float] | None:
    """A Series or a frame for the array ``name``, by entry. None if it goes by position."""
    if isinstance(value, pd.DataFrame):
        keys = [f"{row}, {column}" for row in value.index for column in value.columns]
    elif isinstance(value, pd.Series):
        keys = list(map(str, value.index))
    else:
        return None
    stem = f"{name}["
    entries = [key if key.startswith(stem) else f"{stem}{key}]" for key in keys]
    unknown = [key for key, entry in zip(keys, entries, strict=True) if entry not in names]
    # Row numbers are no labels.
    if len(unknown) == len(keys) or value.index.dtype.kind in "iu":
        return None
    if unknown:
        known = [entry[len(stem) : -1] for entry in names if entry.startswith(stem)]
        raise ModelError(
            f"The values for {name!r} are labelled {unknown[0]!r}, which is none of its entries "
            f"({', '.join(known)}). Rename or drop that value.{did_you_mean(unknown[0], known)}"
        )
    return dict(zip(entries, value.to_numpy().ravel().tolist(), strict=True))


def in_order_of(names: Sequence[str], named: Mapping[str, ArrayLike]) -> Float[Array, " param"]:
    """Every name needs one value. They may be traced, and a Series serves as well as a dict."""
    if not isinstance(named, Mapping | pd.Series):
        raise ModelError(f"Give a dict by parameter name, not {type(named).__name__}.")
    values = {}
    for name, value in named.items():
        if not (entries := [names[k] for k in positions_of(str(name), names)]):
            advice = did_you_mean(name, names) or f" They are {', '.join(names)}."
            raise ModelError(f"{name!r} is no parameter.{advice}")
        if (given := by_label(str(name), value, names)) is None:
            flat = jnp.ravel(jnp.asarray(value, float))
            if len(flat) != len(entries):
                raise ModelError(f"{name!r} takes {len(entries)} number(s), not {len(flat)}.")
            given = dict(zip(entries, flat, strict=True))
        if twice := [entry for entry in given if entry in values]:
            raise ModelError(f"{twice[0]} is given twice: alone, and in its array.")
        values |= given
    if missing := [name for name in names if name not in values]:
        raise ModelError(f"There is no value for {', '.join(missing)}. Give each parameter one.")
    return jnp.array([values[name] for name in names], float)
