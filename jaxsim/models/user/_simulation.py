"""Models that are stated as a simulator and a statistic of a whole data set."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from jaxsim.data import PanelData, as_pandas, private
from jaxsim.errors import DataError, ModelError
from jaxsim.estimators import as_vector
from jaxsim.models.base._functions import MomentFunction
from jaxsim.models.base._model import Specification
from jaxsim.models.base._tracing import are_named, entry_names, output_names
from jaxsim.models.base._user_parameters import Labels, checked_labels
from jaxsim.models.user._user import (
    UserFunction,
    UserModel,
    UserSpecification,
    as_arrays,
    require_functions,
)
from jaxsim.models.user._user_columns import refuse_missing
from jaxsim.models.user._user_simulator import UserSimulator
from jaxsim.runtime import compiled


class Simulation(UserModel):
    """A model given by a simulator, and fitted by matching a statistic of the data.

    Parameters
    ----------
    simulate
        ``simulate(params, data, uniforms)`` returns one data set like ``data``. Entries of a dict
        that it leaves out stay as they are. If it also takes ``bandwidth``, the method's
        ``bandwidth`` sets that.
    statistic
        ``statistic(data)`` returns a vector, or a dict that names its entries: moments, quantiles,
        or the estimates of an auxiliary model such as :class:`jaxsim.estimators.Autoregression`.
    shape
        The shape of the uniforms of one data set.
    labels
        As in :class:`Likelihood`.
    """

    def __init__(
        self,
        simulate: Callable[..., Any],
        statistic: Callable[[PyTree], Any],
        *,
        shape: int | Sequence[int],
        labels: Labels | None = None,
    ) -> None:
        require_functions("data", statistic=statistic)
        self.simulate, self.statistic = simulate, statistic
        self.simulator = UserSimulator.of(simulate, shape)
        self.labels = checked_labels(labels)

    def specify(self, data: Any, start: Mapping[str, Any] | None = None) -> Specification:
        return _SimulationSpecification(self, data, start)


class Targets:
    """In place of the data: the statistic's observed ``values``, and their covariance ``cov``.

    A Series or a dict of values, and a DataFrame as ``cov``, are matched by name. ``data`` is
    passed on to ``simulate``, whose data sets may then have any form and length.
    """

    def __init__(self, values: Any, cov: Any, data: Any = None) -> None:
        is_named = isinstance(values, Mapping | pd.Series)
        self.names = entry_names(values, "moment") if is_named else None
        parts = [part for _, part in values.items()] if is_named else [values]
        self.values = np.concatenate([np.ravel(np.array(part, dtype=float)) for part in parts])
        if isinstance(cov, pd.DataFrame) and self.names is not None:
            cov = cov.rename(index=str, columns=str)
            if not set(cov.index) == set(cov.columns) == set(self.names):
                raise DataError(f"cov must have the rows and columns {self.names}, as values has.")
            cov = cov.loc[self.names, self.names]
        elif isinstance(cov, pd.DataFrame) and not cov.index.equals(pd.RangeIndex(len(cov))):
            raise DataError(
                "cov has labels and values has none, so their orders may differ. Pass values as a "
                "Series or a dict, or cov as an array."
            )
        self.cov, self.data = np.atleast_2d(np.array(cov, dtype=float)), private(data)
        n = len(self.values)
        if self.cov.shape != (n, n):
            raise DataError(
                f"cov must be a {n} by {n} matrix for {n} values, not of shape {np.shape(cov)}. "
                "For independent values with standard errors se, pass numpy.diag(se**2)."
            )
        if not (np.isfinite(self.values).all() and np.isfinite(self.cov).all()):
            raise DataError("Targets must be finite, but values or cov hold NaN or infinity.")
        size = np.sqrt(np.abs(np.diagonal(self.cov))) + np.finfo(float).tiny ** 0.25
        scaled = self.cov / size[:, None] / size
        if np.abs(scaled - scaled.T).max() > 1e-6 or np.linalg.eigvalsh(scaled)[0] < -1e-6:
            raise DataError(
                "cov must be symmetric, with no negative eigenvalue. Check its entries."
            )

    def in_order_of(self, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """The values and their covariance, in the order of the statistic's entries."""
        is_named = self.names is not None and are_named(names)
        if len(names) != len(self.values) or (is_named and set(names) != set(self.names or ())):
            raise DataError(
                f"The statistic gives {list(names)}, but Targets holds "
                f"{self.names or f'{len(self.values)} values'}. Give one value for each entry."
            )
        order = [(self.names or []).index(name) if is_named else k for k, name in enumerate(names)]
        return self.values[order], self.cov[np.ix_(order, order)]


class Statistics(UserFunction, MomentFunction):
    """A simulator and a statistic, as :func:`jaxsim.estimators.indirect_inference` takes them."""

    simulator: UserSimulator
    statistic: Callable[[PyTree], Any]
    names: tuple[str, ...] = eqx.field(static=True)
    has_units = False

    @property
    def n_dims(self) -> int:
        return math.prod(self.simulator.shape)

    @property
    def methods(self) -> tuple[str, ...]:
        return "msm", "indirect"

    @property
    def bandwidth(self) -> float | None:
        return self.simulator.bandwidth

    def smoothed(self, bandwidth: float) -> "Statistics":
        return dataclasses.replace(self, simulator=self.simulator.smoothed(bandwidth))


def _by_name(statistic: Any, data: PyTree) -> Any:
    """An auxiliary model returns a vector, and names its entries apart."""
    value = statistic(data)
    if not hasattr(statistic, "names"):
        return value
    return dict(zip(statistic.names(data), value, strict=True))


@compiled
def _with_and_without_padding(
    simulator: UserSimulator, statistic: Callable, params: PyTree, columns: PyTree, uniforms: Any
) -> tuple[Array, Array]:
    made = simulator(params, columns, uniforms)
    masked = jax.tree.map(
        lambda x: jax.numpy.where(columns["observed"], x, jax.numpy.zeros_like(x)), made
    )
    return as_vector(statistic(made)), as_vector(statistic(masked))


class _SimulationSpecification(UserSpecification):
    title = "Simulated statistics"
    _how_to_mask = "Leave those rows out of the statistic, with data['observed']."

    def __init__(self, model: Simulation, data: Any, start: Any) -> None:
        assert model.simulator is not None
        simulator = dataclasses.replace(model.simulator, mimics_data=not isinstance(data, Targets))
        super().__init__(start, simulator, model.labels)
        with self.lookups(data.data if isinstance(data, Targets) else data):
            made, simulator = simulator.check(self._start, self.arrays(data))
            named = functools.partial(_by_name, model.statistic)
            names, digest = output_names("statistic", named, made)
        if isinstance(data, Targets) and data.names and not are_named(names):
            names = data.names if len(data.names) == len(names) else names
        self.moments = Statistics(
            simulator,
            model.statistic,
            tuple(names),
            shapes=self.shapes,
            digest=simulator.digest + digest,
        )

    def arrays(self, data: Any, *, outcomes: bool = True) -> PyTree:
        arrays = as_arrays(data.data if isinstance(data, Targets) else data)
        if not (isinstance(data, Targets) or jax.tree.leaves(arrays)):
            raise DataError("data must hold arrays, or be Targets(values, cov).")
        return arrays

    def require_complete(self, data: Any) -> None:
        if not isinstance(data := as_pandas(data), PanelData | pd.DataFrame):
            return
        simulator, statistic = self.moments.simulator, self.moments.statistic

        def both(columns: PyTree) -> Any:
            uniforms = np.random.default_rng(0).uniform(0.05, 0.95, simulator.shape)
            params, own = jax.tree.map(jax.numpy.asarray, (self._start, uniforms))
            return ravel_pytree([statistic(columns), statistic(simulator(params, columns, own))])[0]

        refuse_missing(both, data, self.arrays(data), by_unit=False)

    def _reads_padding(self, data: PanelData) -> bool:
        """Whether the statistic counts what the simulator writes where the real data have zeros."""
        simulator, statistic = self.moments.simulator, self.moments.statistic
        uniforms = np.random.default_rng(0).uniform(0.05, 0.95, simulator.shape)
        both = _with_and_without_padding(
            simulator, statistic, self._start, data.columns(), uniforms
        )
        return not np.allclose(*both, rtol=1e-6, atol=0, equal_nan=True)

    def weights(self, data: Any) -> Float[np.ndarray, " unit"]:
        if isinstance(data, PanelData) and (data.weights != 1).any():
            raise ModelError("A Simulation takes no weight=. Use the weights inside the statistic.")
        leaves = [] if isinstance(data, Targets) else jax.tree.leaves(self.arrays(data))
        return np.ones(max((len(leaf) for leaf in leaves if leaf.ndim), default=0))

    def clusters(self, data: Any, cluster: Any) -> Int[np.ndarray, " unit"]:
        if isinstance(data, Targets):
            raise ModelError("Targets bring their own covariance, so leave cluster out.")
        return super().clusters(data, cluster)
