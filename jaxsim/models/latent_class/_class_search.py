"""What a fit needs to search for latent classes."""

import numpy as np
from jaxtyping import Bool

from jaxsim.models.latent_class._class_em import ClassSample, Vector
from jaxsim.models.latent_class._class_faults import class_fault
from jaxsim.models.latent_class._class_likelihood import ClassLikelihood
from jaxsim.models.latent_class._class_order import in_order
from jaxsim.solvers import NewtonState

# Even with two classes, as on the Yogurt data, only one start in six may find the best maximum.
_STARTS_FOR_TWO_CLASSES = 40
_STARTS_FOR_EACH_FURTHER_CLASS = 10


class ClassSearch:
    """Starts, the order of classes and causes of failure, within limits on the parameters."""

    def __init__(
        self,
        function: ClassLikelihood,
        sample: ClassSample,
        default_start: Vector,
        lower: Vector,
        upper: Vector,
    ) -> None:
        self._function, self._sample, self._limits = function, sample, (lower, upper)
        self.default_start = np.clip(default_start, lower, upper)
        further = _STARTS_FOR_EACH_FURTHER_CLASS * (sample.n_classes - 2)
        self.n_starts = _STARTS_FOR_TWO_CLASSES + further if sample.n_classes > 1 else 1

    def random_start(self, rng: np.random.Generator) -> Vector:
        return self._sample.em(self._sample.scattered(rng), *self._limits)

    def around(self, x: Vector, given: Bool[np.ndarray, " param"]) -> Vector:
        """A start whose classes have formed around the given entries of ``x``."""
        lower, upper = (np.where(given, x, limit) for limit in self._limits)
        return x if given.all() else self._sample.em(x, lower, upper)

    def ordered(self, x: Vector, wanted: Vector | None) -> Vector:
        return in_order(self._sample, x, *self._limits, wanted)

    def fault(self, state: NewtonState) -> str | None:
        return class_fault(self._function, self._sample, state)
