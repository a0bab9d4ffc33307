"""Demand from market shares (Berry, Levinsohn and Pakes, 1995): the model, and what follows."""

import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Int, PyTree

from jaxsim import draws
from jaxsim.data import private, row_codes
from jaxsim.errors import DataError, FitWarning, ModelError, did_you_mean
from jaxsim.models import Model, Specification
from jaxsim.runtime import Sample, Task, compiled
from jaxsim.structural._base import as_stored, require_fitted
from jaxsim.structural._demand_columns import ignored_ownership
from jaxsim.structural._demand_data import DemandSpecification
from jaxsim.structural._market import Market


class Demand(Model):
    """A logit with random coefficients, fitted to a frame of products by the method of moments.

    The default column names are pyblp's.

    Parameters
    ----------
    linear
        A formula for mean utility, such as ``"prices + sugar"``. Terms that use ``price`` are
        endogenous, and the others instrument themselves.
    random
        The terms with a normal coefficient, such as ``"prices + sugar"``. ``"0 + prices"`` leaves
        out the intercept, here and in ``linear``.
    agents
        A frame of consumers: ``market``, ``weights``, demographics, and perhaps ``nodes0``,
        ``nodes1``, ... for the terms of ``random``. Without nodes, ``fit`` draws them. With
        fewer nodes than terms, a ``sigma`` that is fixed at zero takes none. The weights are
        never rescaled.
    demographics
        Maps a term of ``random`` to the columns of ``agents`` that move its coefficient.
    absorb
        Columns whose fixed effects are absorbed. They replace the linear intercept.
    instruments
        The excluded instruments. The default is every column named ``demand_instruments...``.
    tolerance, max_steps
        Those of the contraction that inverts the shares.
    """

    def __init__(
        self,
        linear: str,
        random: str = "0",
        *,
        agents: Any = None,
        demographics: Mapping[str, Sequence[str]] | None = None,
        absorb: Hashable | Sequence[Hashable] = (),
        instruments: Sequence[Hashable] | None = None,
        market: Hashable = "market_ids",
        share: Hashable = "shares",
        price: str = "prices",
        firm: Hashable = "firm_ids",
        tolerance: float = 1e-14,
        max_steps: int = 1000,
    ) -> None:
        self.linear, self.random, self.agents = linear, random, private(agents)
        self.demographics = {
            term: [traits] if isinstance(traits, str) else list(traits)
            for term, traits in (demographics or {}).items()
        }
        self.absorb = list(absorb) if isinstance(absorb, list | tuple) else [absorb]
        instruments = [instruments] if isinstance(instruments, str) else instruments
        self.instruments = None if instruments is None else list(instruments)
        self.market, self.share, self.price, self.firm = market, share, price, firm
        self.tolerance, self.max_steps = tolerance, max_steps

    def specify(self, data: Any, start: Mapping[str, Any] | None = None) -> Specification:
        return DemandSpecification(self, data)

    def elasticities(self, result: Any, market: Hashable = None, **options: Any) -> Any:
        """Those of each product's share in each price of its market, or of one market alone.

        Products have the order and the labels of the frame's rows. ``options`` go to ``derive``.
        """
        markets = _Markets(self, result)
        real, labels = markets.table.observed, markets.table.row_index
        if market is not None:
            if market not in markets.table.units:
                raise DataError(
                    f"There is no market {market!r} in the column {self.market!r}."
                    + did_you_mean(market, markets.table.units)
                )
            real = real & (markets.table.units == market)[:, None]
        at = np.nonzero(real[:, :, None] & real[:, None, :])
        order = np.lexsort((markets.rows[at[0], at[2]], markets.rows[at[0], at[1]]))
        at = tuple(axis[order] for axis in at)
        rows = markets.rows[at[0], at[1]], markets.rows[at[0], at[2]]
        levels = [markets.table.units[at[0]], labels[rows[0]], labels[rows[1]]]
        index = pd.MultiIndex.from_arrays(levels, names=["market", "product", "changed"])
        return markets.derive(_elasticities, (), at, index, options)

    def markups(self, result: Any, **options: Any) -> Any:
        """Price less marginal cost, over price, when the firms compete in prices."""
        markets = _Markets(self, result)
        return markets.by_product(_markups, markets.owners(self.firm), options)

    def merger(self, result: Any, firm: Any, **options: Any) -> Any:
        """Each product's price at unchanged costs, when ``firm`` gives the new owners.

        ``firm`` is a column's name, or one label for each row.
        """
        markets = _Markets(self, result)
        prices = markets.by_product(
            _merged, (markets.owners(self.firm), markets.codes(firm)), options
        )
        failed = ~np.isfinite(prices.params.to_numpy())[markets.rows] & markets.table.observed
        if failed.any():
            raise ModelError(
                f"The prices after the merger do not converge in market "
                f"{markets.table.units[failed.any(axis=1)][0]}. Some consumers there may like "
                "higher prices, so that no equilibrium exists."
            )
        return prices


def _elasticities(market: Market, _: PyTree) -> Array:
    return market.elasticities()


def _markups(market: Market, firms: Array) -> Array:
    return market.margins(firms) / market.prices


def _merged(market: Market, firms: tuple[Array, Array]) -> Array:
    return market.equilibrium(firms[1], market.prices - market.margins(firms[0])).x


@compiled
def _each(quantity: Callable, function: Any, params: Array, inputs: tuple) -> Array:
    def one(function: Any, params: Array, unit: tuple, uniforms: Array) -> Array:
        return quantity(function.market(params, unit[0], uniforms), unit[1])

    arrays, uniforms, extra = inputs
    sample = Sample((arrays, extra), jnp.ones(len(uniforms)), (uniforms,))
    return sample.run(Task(one, function, params)).each


class _Markets:
    """The markets of a fit, on its own draws."""

    def __init__(self, model: Demand, result: Any) -> None:
        spec = DemandSpecification(model, result.data)
        require_fitted(spec, result)
        # A parameter without a standard error is fixed, unless it rests on a bound.
        fixed = result.params[result.bse.isna()].drop(result.on_boundary, errors="ignore")
        self._result, self._spec = result, spec.with_fixed(fixed.to_dict())
        self._spec.require_nodes()
        self._spec.require_linear_price()
        self.table = self._spec.table(result.data)
        self._slots = self.table.unpad(np.indices(self.table.observed.shape).transpose(1, 2, 0))
        self.rows = np.zeros(self.table.observed.shape, dtype=int)
        self.rows[tuple(self._slots.T)] = np.arange(self.table.n_rows)

    def owners(self, firm: Hashable) -> Int[np.ndarray, "market product"]:
        """The firms that set the observed prices."""
        codes = self.codes(firm)
        if text := ignored_ownership(self.table, self.table.unpad(codes), firm):
            warnings.warn(text, FitWarning, stacklevel=3)
        return codes

    def codes(self, firm: Any) -> np.ndarray:
        if np.ndim(firm) == 0:
            return row_codes(self.table, firm)
        index = self.table.row_index
        if isinstance(firm, pd.Series) and firm.index.is_unique and index.is_unique:
            firm = firm.reindex(index) if index.isin(firm.index).all() else firm
        codes = pd.factorize(np.asarray(firm))[0]
        if len(codes) != self.table.n_rows or (codes < 0).any():
            raise DataError(f"Each of the {self.table.n_rows:,} products needs one firm's label.")
        return codes[self.rows]

    def _uniforms(self) -> Any:
        options, n_dims = self._result.options, self._spec.moments.n_dims
        if not isinstance(options["draws"], str):
            return np.asarray(options["draws"])
        how: Any = {key: getattr(options["method"], key, False) for key in ("antithetic", "shared")}
        shape = self.table.n_units, self._result.n_draws or 2, n_dims
        with jax.enable_x64(True):
            key = jax.random.key(options["seed"])
            return draws.uniforms(key, *shape, method=options["draws"], **how)

    def derive(self, quantity: Callable, extra: Any, at: tuple, index: Any, options: Any) -> Any:
        inputs = self._spec.arrays(self._result.data), self._uniforms(), extra

        def function(named: Mapping[str, Array]) -> Array:
            return _each(quantity, self._spec.moments, as_stored(named), inputs)[at]

        return self._result.derive(function, index=index, **options)

    def by_product(self, quantity: Callable, extra: Any, options: Any) -> Any:
        return self.derive(quantity, extra, tuple(self._slots.T), self.table.row_index, options)
