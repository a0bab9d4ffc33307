"""What the notebook interface raises and warns with."""


class DataError(ValueError):
    """The data cannot be used as given. The message says where, and what to change."""


class ModelError(ValueError):
    """The model or an option of the fit is wrongly specified."""


class FitWarning(UserWarning):
    """A fit returned, but its numbers should not be trusted as they stand."""


class SimulationWarning(FitWarning):
    """The fit converged, but more draws would move its estimates."""
