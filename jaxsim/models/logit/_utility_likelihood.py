"""The logit and the mixed logit on a utility function."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsim.errors import ModelError
from jaxsim.models.base._model import OF_THE_UNIT
from jaxsim.models.logit._logit_likelihood import LogitLikelihood
from jaxsim.models.logit._utility import Utility
from jaxsim.models.mixture._marginals import LOGNORMAL_SIGNS
from jaxsim.models.mixture._mixture import MixtureLikelihood, Terms
from jaxsim.runtime import unit_size
from jaxsim.simulators import Derivatives, DrawBlocks, utility_terms


class UtilityLikelihood(LogitLikelihood):
    """A unit has the utility's columns, and in ``"x"`` those of any error components."""

    utility: Utility

    @property
    def is_linear(self) -> bool:
        return False

    @property
    def fingerprint(self) -> str:
        return self.utility.digest

    def whole_arrays(self, params: PyTree) -> dict[str, Array]:
        return self.utility.named.arrays(params["mean"])

    def located_means(self) -> tuple[int, ...]:
        raise ModelError("A utility function has no linear index to replace. Change the function.")

    def width(self, data: PyTree) -> int:
        return unit_size(data["available"]) * (2 + self.mixing.n_means) + self.n_dims**2

    def _components(self, unit: PyTree, coefficients: Array) -> Array | int:
        first, count = self.mixing.n_means, unit["x"].shape[-1] if "x" in unit else 0
        return unit["x"] @ coefficients[first : first + count] if count else 0

    def utilities(
        self, unit: PyTree, coefficients: Float[Array, "column draw"]
    ) -> Float[Array, "case alternative draw"]:
        values = jax.vmap(self.utility, (1, None), 2)(coefficients, unit)
        return values + self._components(unit, coefficients)

    def _utilities_at(
        self, utility: Callable[[Array, PyTree], Array], unit: PyTree, random: Array, shared: Array
    ) -> Float[Array, "case alternative"]:
        coefficients = self.in_columns(random[:, None], shared)[:, 0]
        return utility(coefficients, unit) + self._components(unit, coefficients)

    def _drawn_utilities(self, unit: PyTree, random: Array, fixed: Array) -> Array:
        one = functools.partial(self._utilities_at, self.utility, unit)
        return jax.vmap(one, (1, None), 2)(random, fixed)

    def weighted_tastes(
        self, params: PyTree, unit: PyTree, uniforms: Array, is_for_mean: bool
    ) -> tuple[Array, Array]:
        """One lognormal coefficient may multiply an amount of money, and another divide it."""
        is_lognormal = np.isin(self.mixing.kinds, list(LOGNORMAL_SIGNS))
        if not (is_for_mean and is_lognormal.any()):
            return super().weighted_tastes(params, unit, uniforms, is_for_mean)
        powers = np.pad(np.eye(len(is_lognormal), dtype=int)[is_lognormal], ((1, 0), (0, 0)))
        ratios = (powers[:, None] - powers).reshape(-1, len(is_lognormal))
        return self._tilted(params, unit, uniforms, ratios)

    def terms(self, unit: PyTree) -> Terms:
        if self.kernel is not None:
            return MixtureLikelihood.terms(self, unit)
        cases = {key: array for key, array in unit.items() if key not in OF_THE_UNIT}
        utilities = functools.partial(self._utilities_at, self.utility.forward)
        return functools.partial(utility_terms, utilities, cases)

    def derivatives(
        self, params: PyTree, unit: PyTree, uniforms: Float[Array, "draw dim"] | DrawBlocks
    ) -> Derivatives:
        return MixtureLikelihood.derivatives(self, params, unit, uniforms)
