"""What a fit needs to search for latent classes."""

import numpy as np
from jaxtyping import Bool

from jaxsim.models.latent_class._class_coefficients import PlainClasses
from jaxsim.models.latent_class._class_em import Vector
from jaxsim.models.latent_class._class_faults import class_fault
from jaxsim.models.latent_class._class_order import in_order
from jaxsim.solvers import NewtonState

# Even with two classes, as on the Yogurt data, only one start in six may find the best maximum.
_STARTS_FOR_TWO_CLASSES = 40
_STARTS_FOR_EACH_FURTHER_CLASS = 10
# With random coefficients there are this many times fewer starts.
_COST_OF_DRAWS = 4


class ClassSearch:
    """Starts, the order of classes and causes of failure, within limits on the parameters."""

    def __init__(
        self, classes: PlainClasses, default_start: Vector, lower: Vector, upper: Vector
    ) -> None:
        self._classes, self._limits = classes, (lower, upper)
        self.default_start, n_classes = (
            np.clip(default_start, lower, upper),
            classes.sample.n_classes,
        )
        count = _STARTS_FOR_TWO_CLASSES + _STARTS_FOR_EACH_FURTHER_CLASS * (n_classes - 2)
        count //= _COST_OF_DRAWS if classes.function.n_dims else 1
        self.n_starts = count if n_classes > 1 else 1

    def random_start(self, rng: np.random.Generator) -> Vector:
        return self._classes.em(self._classes.sample.scattered(rng), *self._limits)

    def around(self, x: Vector, given: Bool[np.ndarray, " param"]) -> Vector:
        """A start whose classes have formed around the given entries of ``x``."""
        if given.all():
            return x
        return np.where(given, x, self._classes.em(self._classes.of(x), *self._limits, given))

    def ordered(self, x: Vector, wanted: Vector | None) -> Vector:
        return in_order(self._classes, x, *self._limits, wanted)

    def has_run_off(self, x: Vector) -> bool:
        return bool(self._classes.ignores_the_price(x).any())

    def fault(self, state: NewtonState) -> str | None:
        return class_fault(self._classes, state)
