"""Setting a logit up in willingness-to-pay space: its names, its checks and its start."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from jaxsim.errors import ModelError
from jaxsim.models.mixture._mixing import Mixing, position

SCALE = "scale"

Vector = Float[np.ndarray, " column"]


def wtp_names(
    names: Sequence[str], price: str, random: Mapping[str, str], mentioned: Sequence[str]
) -> list[str]:
    """The coefficients' names, with the scale in the place of the price.

    ``mentioned`` lists the coefficients that the model's other options name.
    """
    column = position(price, names, "wtp")
    if price != SCALE and price in (*random, *mentioned):
        raise ModelError(
            f"With wtp={price!r} the coefficient of {price} is minus the scale, and has no "
            f"parameter of its own. Name {SCALE!r} in its place, as in "
            f"random={{{SCALE!r}: 'lognormal'}}."
        )
    if random.get(SCALE) in ("negative_lognormal", "censored_normal"):
        raise ModelError(
            f"The scale is minus the price's coefficient and should be positive, so it cannot be "
            f"{random[SCALE]}. Use 'lognormal'."
        )
    return [*names[:column], SCALE, *names[column + 1 :]]


def with_scale_row(mixing: Mixing, price: int) -> Mixing:
    """Give a scale that is not random a row without loadings."""
    if price in mixing.columns:
        return mixing
    return dataclasses.replace(
        mixing, columns=(*mixing.columns, price), kinds=(*mixing.kinds, "normal")
    )


def in_money(coefficients: Vector, size: Vector, price: int) -> tuple[Vector, Vector]:
    """A logit's coefficients as a scale and amounts of money, and their columns' sizes."""
    scale = max(-coefficients[price], 0.01 / size[price])
    values, size = coefficients / scale, size * scale
    # This size makes a random scale start at a spread of about half its mean.
    values[price], size[price] = scale, 4 / scale
    return values, size


def require_dislike(price: str, coefficient: float) -> None:
    """Raise unless a logit's coefficient on the price is negative."""
    if coefficient == 0:
        raise ModelError(
            f"wtp={price!r} needs a price that affects choices, but it does not vary across the "
            "alternatives of any case. Name another coefficient."
        )
    if coefficient > 0:
        raise ModelError(
            f"wtp={price!r} needs a price that people dislike, but in a plain logit its "
            f"coefficient is positive (about {coefficient:.2g}). If the column is a gain, such as "
            "a rebate, change its sign. Otherwise look for an omitted quality that rises with it, "
            "and try constants=True."
        )
