"""When a price's coefficient is too near zero to divide by."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, PyTree

from jaxsim.fitting.inference._derived import propagated
from jaxsim.fitting.inference._estimates import Estimates
from jaxsim.fitting.inference._probe import Probe
from jaxsim.fitting.request._options import half_width
from jaxsim.models import HasTastes

_LEVEL = 0.05


def _divisors(
    params: PyTree, function: HasTastes, arrays: PyTree, column: int | None
) -> Float[Array, "unit point latent_class"]:
    """The centre of a coefficient, or of the common scale, and the inner end of a bounded one."""

    def one(unit: PyTree) -> Array:
        if column is None:
            marginal = function.common_scale(params, unit)
        else:
            marginal = function.marginal(params, unit, column)
        return jnp.stack([marginal.centre, *([marginal.inner_end] if marginal.is_bounded else [])])

    return jax.vmap(one)(arrays)


class Divisor:
    """Wald tests that a coefficient is zero, for each latent class and each kind of person.

    Fieller's confidence set for a ratio is unbounded exactly when this test of its denominator
    does not reject. ``column=None`` stands for the scale of willingness-to-pay space.
    """

    def __init__(
        self,
        estimates: Estimates,
        function: HasTastes,
        arrays: PyTree,
        weights: Float[np.ndarray, " unit"],
        column: int | None,
        subject: str,
    ) -> None:
        self._subject = subject
        self._classes = function.latent_classes
        readings = Probe(estimates.point.params).exact(_divisors, function, arrays, column)
        counted = np.flatnonzero(weights > 0)
        _, first, self._counts = np.unique(
            readings[counted, 0, 0, 0], return_index=True, return_counts=True
        )
        distinct = readings[counted[first]]
        self._values, flat = distinct[..., 0], distinct.reshape(-1, readings.shape[-1])
        bse = propagated(estimates, lambda _: flat, pd.RangeIndex(len(flat)), "delta").bse
        bse = bse.to_numpy().reshape(self._values.shape)
        # What is fixed has no standard error, and is known.
        self._z = np.where(bse > 0, np.abs(self._values) / np.where(bse > 0, bse, 1), np.inf)

    def _in_classes(self, are_meant: Bool[np.ndarray, " latent_class"]) -> str:
        return " and ".join(np.array(self._classes)[are_meant])

    def _doubt(self, point: int) -> str:
        z = self._z[:, point]
        is_weak = z < half_width(_LEVEL)
        if not is_weak.any():
            return ""
        where = f" in {self._in_classes(is_weak[0])}" if self._classes else ""
        if len(z) > 1:
            count = self._counts[is_weak[:, 0]].sum()
            where = f" for {count:,} of {self._counts.sum():,} units"
        return f"cannot be told from zero at the {_LEVEL:.0%} level{where} (|z| = {z.min():.2f})"

    def caution(self, *, for_mean: bool) -> str:
        if doubt := self._doubt(0):
            return (
                f"The {self._subject} {doubt}. The confidence set of a ratio to it is then "
                "unbounded (Fieller), so do not rely on these standard errors or intervals. Report "
                "the coefficients, or hold it at a known value with fixed=."
            )
        if for_mean and self._z.shape[1] > 1 and (doubt := self._doubt(1)):
            return (
                f"One end of the range of the {self._subject} {doubt}. A ratio to it may then have "
                "no mean, so do not rely on the interval of a mean or a standard deviation. Use "
                "quantiles, or a lognormal distribution."
            )
        return ""

    def note_on_signs(self) -> str:
        by_class = self._values[0, 0]
        if not by_class.min() < 0 < by_class.max():
            return ""
        return (
            f"The {self._subject} is positive in {self._in_classes(by_class > 0)} and negative in "
            f"{self._in_classes(by_class < 0)}, so these amounts mix gains with losses. Use "
            "willingness_to_pay with by_class=True for each class's own ratio."
        )
