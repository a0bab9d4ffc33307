"""A market in which the smaller of demand and supply is traded."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from jaxsim import normal
from jaxsim.data import PanelDesign, refuse
from jaxsim.errors import DataError, ModelError
from jaxsim.models.base._functions import Parameter
from jaxsim.models.base._grouped import GroupedSpecification
from jaxsim.models.base._model import Model, Specification
from jaxsim.models.base._regression import least_squares, positive_part
from jaxsim.models.base._separation import Comparisons
from jaxsim.models.panel._panel_errors import correlation
from jaxsim.models.rectangle._canonical import Latent, LatentLikelihood, Layout
from jaxsim.runtime import LABELS

_SIDES = ("demand", "supply")


class Disequilibrium(Model):
    """Demand and supply are jointly normal. The smaller is seen, and which of the two it is.

    The data are a DataFrame, or a ``PanelData`` to make a unit of several independent rows.

    Parameters
    ----------
    demand, supply
        Formulas with the same outcome, such as ``"q ~ price + income"`` and ``"q ~ price + cost"``.
    demand_seen
        The column, or an expression such as ``"I(regime == 'demand')"``, that is true where demand
        was the smaller.
    """

    def __init__(self, demand: str, supply: str, *, demand_seen: str) -> None:
        self.demand, self.supply, self.demand_seen = demand, supply, demand_seen

    def specify(self, data: Any, start: Mapping[str, Any] | None = None) -> Specification:
        return _MarketSpecification(self, data)


class _MarketLikelihood(LatentLikelihood):
    """A unit is ``{"x": (row, side, column), "lower": (row, side), "upper"}``."""

    names: tuple[str, ...] = eqx.field(static=True, metadata=LABELS)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        sigmas = (Parameter(f"sigma[{side}]", 0.0) for side in _SIDES)
        return (*map(Parameter, self.names), *sigmas, correlation("corr(demand, supply)"))

    @property
    def n_means(self) -> int:
        return len(self.names)

    def _cov(self, scale: Array) -> Float[Array, "2 2"]:
        return scale[:2, None] * scale[:2] * jnp.where(np.eye(2, dtype=bool), 1, scale[2])

    def latent(self, params: PyTree, unit: PyTree) -> Latent:
        mean = (unit["x"] @ params["mean"] + unit.get("offset", 0))[0]
        return Latent(mean, self._cov(params["scale"]), unit["lower"][0], unit["upper"][0])

    def n_shocks(self, unit: PyTree) -> int:
        return 2 * len(unit["x"])

    def simulate(self, params: PyTree, unit: PyTree, uniforms: Array) -> Float[Array, "row 2"]:
        noise = normal.quantile(uniforms).reshape(-1, 2)
        return (
            unit["x"] @ params["mean"] + noise @ jnp.linalg.cholesky(self._cov(params["scale"])).T
        )

    def predict(self, params: PyTree, unit: PyTree, uniforms: Array) -> Float[Array, "row 4"]:
        demand, supply = (unit["x"] @ params["mean"] + unit.get("offset", 0)).T
        cov = self._cov(params["scale"])
        sd = jnp.sqrt(cov[0, 0] + cov[1, 1] - 2 * cov[0, 1])
        traded = demand - positive_part(demand - supply, sd)
        return jnp.column_stack([demand, supply, traded, normal.cdf((supply - demand) / sd)])


class _MarketSpecification(GroupedSpecification):
    title = "Disequilibrium market"

    def __init__(self, model: Disequilibrium, data: Any) -> None:
        super().__init__(None, None, "row")
        data = self.table(data)
        self.designs = [PanelDesign(formula, data) for formula in (model.demand, model.supply)]
        first, second = (design.outcome_name for design in self.designs)
        if first != second:
            raise ModelError(
                f"Both formulas need the quantity traded on the left, not {first!r} and {second!r}."
            )
        seen = model.demand_seen
        self.regime = PanelDesign(f"{seen if '(' in seen else f'`{seen}`'} ~ 1", data)
        sides = zip(_SIDES, self.designs, strict=True)
        names = tuple(f"{name}[{side}]" for side, design in sides for name in design.names)
        self.log_likelihood = _MarketLikelihood(Layout(2, separate=True, is_exact=True), names)

    def arrays(self, data: Any, *, outcomes: bool = True) -> PyTree:
        data = self.table(data)
        demand, supply = (design.matrix(data) for design in self.designs)
        rows = np.concatenate([demand, 0 * supply], 2), np.concatenate([0 * demand, supply], 2)
        x = np.stack(rows, axis=2)
        if not outcomes:
            return {"x": x}
        regime, traded = self.regime.outcome(data), self.designs[0].outcome(data)[:, :, None]
        fault = f"demand_seen {self.regime.outcome_name!r} must be 0 or 1, but is not"
        refuse(data, (regime != 0) & (regime != 1), fault, "Recode it.", regime)
        real, seen = data.observed[:, :, None], np.stack([regime == 1, regime == 0], axis=2)
        lower = np.broadcast_to(np.where(real, traded, -np.inf), seen.shape)
        return {"x": x, "lower": lower, "upper": np.where(real & seen, traded, np.inf)}

    def start(self, data: Any, arrays: PyTree) -> PyTree:
        fits = []
        for k, (side, design) in enumerate(zip(_SIDES, self.designs, strict=True)):
            seen = np.isfinite(arrays["upper"][:, :, k])
            if seen.sum() <= len(design.names):
                raise DataError(
                    f"{self.regime.outcome_name!r} marks {side} as seen in {seen.sum()} rows, too "
                    f"few for its {len(design.names)} coefficients. Check that column."
                )
            fits.append(
                least_squares(
                    design.matrix(self.table(data))[seen], arrays["upper"][seen, k], self.processes
                )
            )
        means, sigmas = zip(*fits, strict=True)
        return {"mean": np.concatenate(means), "scale": np.array([*sigmas, 0.0])}

    def comparisons(self, arrays: PyTree) -> Comparisons:
        return Comparisons.of_limits(arrays["x"], arrays["lower"], arrays["upper"])

    @property
    def variables(self) -> dict[str, bool]:
        return self.designs[0].variables | self.designs[1].variables

    def with_outcomes(self, data: Any, drawn: np.ndarray) -> Any:
        panel = self.designs[0].with_outcome(self.table(data), drawn.min(axis=2))
        panel = self.regime.with_outcome(panel, drawn[:, :, 0] < drawn[:, :, 1])
        return self.like(data, panel)

    def label_predictions(self, values: np.ndarray, data: Any) -> pd.DataFrame:
        data, columns = self.table(data), [*_SIDES, "quantity", "demand_seen"]
        return pd.DataFrame(data.unpad(values), index=data.row_index, columns=columns)
