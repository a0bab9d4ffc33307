"""Auxiliary models for indirect inference. Each maps a data set to a vector of estimates."""

import abc
from collections.abc import Callable, Hashable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxsim.estimators._covariance import hessian_cov
from jaxsim.estimators._likelihood import LogLikelihood
from jaxsim.estimators._msl import msl
from jaxsim.normal import full_precision
from jaxsim.runtime import flattened
from jaxsim.solvers import Quadratic, implicit_minimum, newton

Column = Hashable | Callable[[PyTree], Array]
"""A key of the data, or a function of the data."""
Vector = Float[Array, " moment"]


def _column(data: PyTree, column: Column) -> Array:
    if not callable(column) and column is not None and hasattr(data, "keys") and column not in data:
        raise ValueError(f"The auxiliary model needs {column!r}, but the data have {list(data)}.")
    picked = data if column is None else column(data) if callable(column) else data[column]
    return jnp.asarray(picked) * 1.0


class _Regression(eqx.Module):
    """An outcome, regressors, and which rows count. Outcomes of any shape become rows."""

    @abc.abstractmethod
    def _rows(self, data: PyTree) -> tuple[Array, dict[str, Array]]:
        """The outcome, and each regressor by name."""

    def _design(self, data: PyTree) -> tuple[Float[Array, " row"], Float[Array, "row column"]]:
        y, columns = self._rows(data)
        return y.ravel(), jnp.column_stack([x.ravel() for x in columns.values()])


class _OnColumns(_Regression):
    outcome: Column
    regressors: tuple[Column, ...]
    intercept: bool = eqx.field(static=True)

    def __init__(
        self, outcome: Column, regressors: Column | Sequence[Column] = (), *, intercept: bool = True
    ) -> None:
        several = isinstance(regressors, list | tuple)
        self.outcome, self.intercept = outcome, intercept
        self.regressors = tuple(regressors) if several else (regressors,)  # type: ignore

    def _rows(self, data: PyTree) -> tuple[Array, dict[str, Array]]:
        y = _column(data, self.outcome)
        columns = {"Intercept": jnp.ones_like(y)} if self.intercept else {}
        for k, column in enumerate(self.regressors):
            name, x = f"x{k}" if callable(column) else str(column), _column(data, column)
            if x.shape == y.shape:
                columns[name] = x
            elif x.shape[:-1] == y.shape:
                columns |= {f"{name}[{j}]": x[..., j] for j in range(x.shape[-1])}
            else:
                raise ValueError(
                    f"Regressor {name} has shape {x.shape}, but needs the outcome's, {y.shape}, "
                    "or that and one more axis."
                )
        if isinstance(data, dict) and "observed" in data and data["observed"].shape == y.shape:
            # A panel's padding then adds nothing to any sum of products.
            y, columns = y * data["observed"], {k: x * data["observed"] for k, x in columns.items()}
        return y, columns


class _Linear(_Regression):
    @full_precision
    def __call__(self, data: PyTree) -> Vector:
        y, x = self._design(data)
        coefficients = hessian_cov(x.T @ x) @ (y @ x)
        squares = ((y - x @ coefficients) ** 2).sum()
        return jnp.append(coefficients, jnp.sqrt(squares / (x != 0).any(axis=1).sum()))

    @full_precision
    def score(self, estimates: Vector, data: PyTree) -> Vector:
        """The mean of the estimating equations, which is zero at these data's own estimates."""
        y, x = self._design(data)
        residuals, count = y - x @ estimates[:-1], (x != 0).any(axis=1).sum()
        return jnp.append(residuals @ x, residuals @ residuals - count * estimates[-1] ** 2) / count

    def names(self, data: PyTree) -> list[str]:
        """A name for each of the estimates."""
        return [*self._rows(data)[1], "sigma"]


class LeastSquares(_OnColumns, _Linear):
    """The coefficients of a regression, and its residuals' root mean square.

    ``outcome`` and each of ``regressors`` is a key of the data, or a function of the data.
    """


class Autoregression(_Linear):
    """Least squares of a series on its ``order`` lags, along the first axis.

    ``series`` is a key or a function of the data. By default the data are the series.
    """

    order: int = eqx.field(static=True)
    series: Column
    intercept: bool = eqx.field(static=True)

    def __init__(self, order: int, series: Column = None, *, intercept: bool = True) -> None:
        if not isinstance(order, int) or order < 1:
            raise ValueError(f"order must be a whole number, one or more, not {order!r}.")
        self.order, self.series, self.intercept = order, series, intercept

    def _rows(self, data: PyTree) -> tuple[Array, dict[str, Array]]:
        if self.series is None and isinstance(data, dict):
            raise ValueError(f"Name the series, as in Autoregression(2, {next(iter(data))!r}).")
        y, p = _column(data, self.series), self.order
        columns = {"Intercept": jnp.ones_like(y[p:])} if self.intercept else {}
        return y[p:], columns | {f"lag[{k}]": y[p - k : -k] for k in range(1, p + 1)}


class BinaryLogit(_OnColumns):
    """The coefficients of a logit, with :class:`LeastSquares`'s arguments.

    The outcome may lie between zero and one, as a smoothed one does. Separation gives NaN.
    """

    @full_precision
    def __call__(self, data: PyTree) -> Vector:
        y, x = self._design(data)

        def loss(b: Array) -> Array:
            return (jax.nn.softplus(x @ b) - y * (x @ b)).sum()

        def quadratic(b: Array) -> Quadratic:
            p = jax.nn.sigmoid(x @ b)
            return Quadratic(loss(b), (p - y) @ x, x.T * (p * (1 - p)) @ x)

        def solve(b: Array) -> tuple[Array, Array]:
            state = newton(quadratic, b, max_steps=50)
            return jnp.asarray(state.x), state.status.astype(b.dtype)

        far = jnp.full(x.shape[1], jnp.inf, x.dtype)
        b, status = implicit_minimum(loss, solve, jnp.zeros_like(far), -far, far)
        return jnp.where(status == 0, b, jnp.nan)

    @full_precision
    def score(self, estimates: Vector, data: PyTree) -> Vector:
        """The mean of the estimating equations, which is zero at these data's own estimates."""
        y, x = self._design(data)
        return (y - jax.nn.sigmoid(x @ estimates)) @ x / len(y)

    def names(self, data: PyTree) -> list[str]:
        """A name for each of the estimates."""
        return list(self._rows(data)[1])


class Auxiliary(eqx.Module):
    """Any likelihood as the auxiliary model, fitted by :func:`msl` and differentiated implicitly.

    ``log_likelihood`` and ``start`` are as in :func:`msl`, and the data lead with the unit axis.
    ``uniforms``, of shape ``(n_draws, n_dims)``, serve every unit. A failed fit gives NaN.
    """

    log_likelihood: LogLikelihood
    start: PyTree
    uniforms: Float[Array, "draw dim"] | None = None

    def _draws(self, data: PyTree) -> Float[Array, "unit draw dim"]:
        shared = jnp.zeros((1, 0)) if self.uniforms is None else self.uniforms
        return jnp.broadcast_to(shared, (len(jax.tree.leaves(data)[0]), *shared.shape))

    @full_precision
    def __call__(self, data: PyTree) -> Vector:
        estimate = msl(self.log_likelihood, self.start, data, self._draws(data), cov=None)
        return jnp.where(estimate.converged, flattened(estimate.params)[0], jnp.nan)

    @full_precision
    def score(self, estimates: Vector, data: PyTree) -> Vector:
        """The mean of the estimating equations, which is zero at these data's own estimates."""
        params_at = flattened(jax.tree.map(jnp.asarray, self.start))[1]
        each = jax.vmap(self.log_likelihood, (None, 0, 0))
        return jax.grad(lambda x: each(params_at(x), data, self._draws(data)).mean())(estimates)
