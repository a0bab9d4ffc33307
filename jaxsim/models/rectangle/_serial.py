"""First-order autoregression over irregular times."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsim.errors import DataError
from jaxsim.models.base._functions import Parameter

MOST_CORRELATION = 0.999


@dataclasses.dataclass(frozen=True)
class SerialCorrelation:
    """Correlation ``rho ** gap``, with the range of ``rho`` that the data's gaps allow."""

    whole: bool
    """Whether every gap is a whole number."""
    signed: bool
    """Whether some gap is odd, without which the sign of ``rho`` has no meaning."""
    step: float
    """About the shortest gap."""

    @staticmethod
    def of(
        time: Float[np.ndarray, "unit slot"], real: Bool[np.ndarray, "unit slot"]
    ) -> "SerialCorrelation":
        gaps = np.diff(time, axis=1)[real[:, 1:]]
        whole = bool((np.abs(gaps - np.round(gaps)) < 1e-9).all())
        signed = whole and bool((np.round(gaps) % 2 == 1).any())
        step = 2.0 ** np.floor(np.log2(gaps.min())) if len(gaps) else 1.0
        return SerialCorrelation(whole, signed, float(step))

    def require_gaps(
        self, time: Float[np.ndarray, "unit slot"], real: Bool[np.ndarray, "unit slot"]
    ) -> None:
        """Refuse other data for which ``rho ** gap`` may have no value."""
        if self.whole and not SerialCorrelation.of(time, real).whole:
            raise DataError(
                "rho was fitted to gaps in time of whole steps, and these data have fractions of "
                "a step. Fit with time as numbers, in a unit that makes all these gaps whole."
            )

    def parameter(self, name: str) -> Parameter:
        most = MOST_CORRELATION ** (1 / self.step)
        least = -most if self.signed else 0.0 if self.whole else 1e-3 ** (1 / self.step)
        return Parameter(name, least, most, singular=(self.signed, True))

    @property
    def start(self) -> float:
        return 0.3 ** (1 / self.step)

    def correlation(self, rho: Array, time: Float[Array, " slot"]) -> Float[Array, "slot slot"]:
        gap = jnp.abs(time[:, None] - time)
        return rho ** (jnp.round(gap).astype(jnp.int32) if self.whole else gap)


def in_fitted_steps(time: np.ndarray, step: float | None, fitted: float | None) -> np.ndarray:
    """Each data set counts dates in its own step, and ``rho`` belongs to the fitted one."""
    if step is not None and fitted is not None:
        return time * (step / fitted)
    if step != fitted and time.any():
        raise DataError(
            "Time is a date in one of the fitted and the new data, and a number in the other, so "
            "their gaps cannot be compared. Write it alike in both."
        )
    return time
