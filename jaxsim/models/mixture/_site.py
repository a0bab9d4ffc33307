"""A quadratic fit to one unit's log-likelihood, and the normal that it makes with the prior."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsim.models.mixture._components import Components
from jaxsim.simulators import PerDraw, Placement, cholesky_with_inverse, pairs


def times(matrix: Float[Array, "m n"], vector: Float[Array, " n"]) -> Float[Array, " m"]:
    """``matrix @ vector``, which XLA then fuses with its neighbours and compiles sooner."""
    return (matrix * vector).sum(axis=1)


class Site(NamedTuple):
    """The log-likelihood's slope in the latent coefficients: ``natural - information @ values``.

    The values are those coefficients and then the shared ones. The base draws, as functions of
    standard normals ``z``, are taken to be ``offset + gain * z``, or else ``z`` itself.
    """

    natural: Float[Array, " row"]
    information: Float[Array, "row value"]
    offset: Float[Array, " dim"] | None = None
    gain: Float[Array, " dim"] | None = None
    components: Components | None = None

    def quadratic(self, at: Placement) -> tuple[Float[Array, " dim"], Float[Array, "dim dim"]]:
        """The log posterior's slope at zero, and its precision."""
        location, loadings = at.matrix[:, 0], at.matrix[:, 1:]
        if self.offset is not None and self.gain is not None:
            location, loadings = location + loadings @ self.offset, loadings * self.gain
        slope = self.natural - times(self.information, jnp.concatenate([location, at.shared]))
        information = loadings.T @ self.information[:, : len(location)] @ loadings
        identity = np.eye(len(information), dtype=slope.dtype)
        return times(loadings.T, slope), information + identity

    def rise(self, origin: Array, latent: Float[Array, " row"], shared: Array) -> Float[Array, ""]:
        """How much higher the quadratic is at these latent coefficients than at the origin."""
        halfway = jnp.concatenate([(origin + latent) / 2, shared])
        return ((latent - origin) * (self.natural - times(self.information, halfway))).sum()

    def terms(
        self, origin: Float[Array, " row"], latent: Float[Array, "row draw"], shared: Array
    ) -> PerDraw:
        """:meth:`rise` for many draws, with its derivatives."""
        n_rows, gaps = len(latent), latent - origin[:, None]
        slope = (self.natural - self.information @ jnp.concatenate([origin, shared]))[:, None]
        pulls, (rows, columns) = self.information.T @ gaps, pairs(n_rows, len(shared))
        value = ((slope - pulls[:n_rows] / 2) * gaps).sum(axis=0)
        score = jnp.pad(slope, ((0, len(shared)), (0, 0))) - pulls
        return PerDraw(value, score, -self.information[columns, rows, None])

    def plus(self, natural: Array, information: Array) -> "Site":
        """With a further quadratic. Its information may leave out the shared values."""
        spare = (0, 0), (0, self.information.shape[1] - information.shape[1])
        total = self.information + jnp.pad(information, spare)
        return self._replace(natural=self.natural + natural, information=total)

    def frame(self, at: Placement, *, is_lower: bool) -> tuple[Float[Array, " dim"], Array, Array]:
        """The normal's centre, a triangular factor of its covariance, and that factor's inverse.

        Components need the lower factor, which is shaped as the loadings are. Another would turn
        them as the correlations change, and add noise to the derivatives.
        """
        slope, precision = self.quadratic(at)
        turned = np.s_[::-1, ::-1] if is_lower else np.s_[:, :]
        inverse, factor = (x[turned].T for x in cholesky_with_inverse(precision[turned]))
        return times(factor, times(factor.T, slope)), factor, inverse
