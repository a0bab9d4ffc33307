"""How parameters and uniforms make random coefficients."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsim.errors import ModelError, near_names
from jaxsim.models.base._functions import Parameter, spread
from jaxsim.models.base._model import require_distinct
from jaxsim.models.mixture._distributions import DISTRIBUTIONS
from jaxsim.models.mixture._marginals import Marginal
from jaxsim.runtime import LABELS


@dataclasses.dataclass(frozen=True)
class Shifts:
    """A parameter for each entry of ``unit["characteristics"]``."""

    names: tuple[str, ...] = dataclasses.field(metadata=LABELS)
    columns: tuple[int, ...]
    """The column whose location each one moves."""
    seen: Float[np.ndarray, "unit shift"] = dataclasses.field(compare=False, repr=False)
    """The sample's characteristics. No traced code reads them, so a new sample compiles nothing."""


@dataclasses.dataclass(frozen=True)
class Mixing:
    """Random coefficients ``link(location + L @ base(uniforms))``, a row for each.

    Columns of the design beyond the ``n_means`` of the formula are error components, whose
    location is zero. The ``scale`` parameters are the free entries of ``L``. The ``mean``
    parameters are the formula's, then any shifts, and then the ancillary ones.
    """

    parameters: tuple[Parameter, ...] = dataclasses.field(metadata=LABELS)
    n_means: int
    columns: tuple[int, ...]
    """The column of the design that each row multiplies."""
    kinds: tuple[str, ...]
    """Each row's distribution."""
    dims: tuple[str, ...]
    """The distribution that each uniform follows."""
    entries: tuple[tuple[int, int], ...]
    """The row and dimension of each scale parameter."""
    correlated: tuple[int, ...]
    """The rows whose block of ``L`` is a Cholesky factor."""
    standard: tuple[int, ...] = ()
    """The rows that are standard normals, and have no parameter."""
    shifts: Shifts | None = None
    n_ancillary: int = 0
    """How many parameters, such as cuts, all units share. They follow the coefficients' columns."""

    def with_shifts(self, shifts: Shifts) -> "Mixing":
        means, scales = self.parameters[: self.n_means], self.parameters[self.n_means :]
        parameters = (*means, *map(Parameter, shifts.names), *scales)
        require_distinct([parameter.name for parameter in parameters])
        return dataclasses.replace(self, parameters=parameters, shifts=shifts)

    def with_ancillary(self, added: Sequence[Parameter]) -> "Mixing":
        end, count = self.ancillary.stop, self.n_ancillary + len(added)
        parameters = (*self.parameters[:end], *added, *self.parameters[end:])
        require_distinct([parameter.name for parameter in parameters])
        return dataclasses.replace(self, parameters=parameters, n_ancillary=count)

    @property
    def ancillary(self) -> slice:
        """Their places among the parameters."""
        end = len(self.parameters) - len(self.entries)
        return slice(end - self.n_ancillary, end)

    @property
    def n_columns(self) -> int:
        """Those of the coefficients, which end with the standard normals."""
        return self.n_means + sum(column >= self.n_means for column in self.columns)

    def own_mean(self, mean: Float[Array, " param"], unit: PyTree) -> Float[Array, " column"]:
        """The columns' locations among units with these characteristics. Any left out are zero."""
        if len(mean) == self.n_means:
            return mean
        own = jnp.pad(mean[: self.n_means], (0, self.n_columns - self.n_means))
        if self.shifts is not None:
            moves = mean[self.n_means : self.ancillary.start] * unit["characteristics"]
            own += moves @ _selector(self.shifts.columns, len(own)).astype(mean.dtype)
        return jnp.append(own, mean[self.ancillary])

    @property
    def fixed_columns(self) -> tuple[int, ...]:
        return tuple(k for k in range(self.n_columns + self.n_ancillary) if k not in self.columns)

    @property
    def random_first(self) -> tuple[int, ...]:
        """Every column, in the order of the random coefficients and then the others."""
        return *self.columns, *self.fixed_columns

    def location(self, mean: Float[Array, " column"]) -> Float[Array, " row"]:
        return mean @ _selector(self.columns, len(mean)).T.astype(mean.dtype)

    def shared(self, mean: Float[Array, " column"]) -> Float[Array, " shared"]:
        return mean @ _selector(self.fixed_columns, len(mean)).T.astype(mean.dtype)

    def loadings(self, scale: Float[Array, " entry"]) -> Float[Array, "row dim"]:
        shape = len(self.columns), len(self.dims)
        places = [row * shape[1] + dim for row, dim in self.entries]
        free = (scale @ _selector(places, math.prod(shape)).astype(scale.dtype)).reshape(shape)
        return free.at[self.standard, self.standard].set(1) if self.standard else free

    def base(self, uniforms: Float[Array, "dim draw"]) -> Float[Array, "dim draw"]:
        return _by_rows([DISTRIBUTIONS[kind].base for kind in self.dims], uniforms)

    def link(self, latent: Float[Array, "row draw"]) -> Float[Array, "row draw"]:
        return _by_rows([DISTRIBUTIONS[kind].link for kind in self.kinds], latent)

    def in_columns(
        self, random: Float[Array, "row draw"], mean: Float[Array, " mean"]
    ) -> Float[Array, "column draw"]:
        """Every column's coefficient: the random ones' draws, and the others' means."""
        n_columns = len(self.random_first)
        padded = jnp.pad(mean, (0, n_columns - len(mean)))[:, None]
        every = jnp.broadcast_to(padded, (n_columns, random.shape[1]))
        return every.at[np.array(self.columns, dtype=int)].set(random)

    def marginal(
        self, mean: Float[Array, " mean"], scale: Float[Array, " entry"], column: int
    ) -> Marginal:
        if column not in self.columns:
            return Marginal.constant(jnp.asarray(mean)[column, None])
        row = self.columns.index(column)
        return Marginal(self.kinds[row], self.location(mean)[row, None], self.loadings(scale)[row])

    def nears_zero(self, mean: np.ndarray, scale: np.ndarray, column: int) -> bool:
        """Whether a coefficient's distribution reaches zero, at any of the sample's shifts."""
        location = mean[column]
        if self.shifts is not None and column in self.shifts.columns:
            moves = mean[self.n_means : self.ancillary.start]
            slopes = np.where(np.equal(self.shifts.columns, column), moves, 0)
            locations = location + self.shifts.seen @ slopes
            location = np.clip(0, locations.min(), locations.max())
            if location == 0 and column not in self.located:
                return True
        if column not in self.columns:
            return False
        row = self.columns.index(column)
        kind = self.kinds[row]
        width = np.linalg.norm(
            [s for s, (r, _) in zip(scale, self.entries, strict=False) if r == row]
        )
        if DISTRIBUTIONS[kind].is_bounded:
            return bool(width >= abs(location))
        return bool(width > 0) and "lognormal" not in kind

    @property
    def located(self) -> tuple[int, ...]:
        """The columns whose coefficient is not linear in its location."""
        return tuple(
            k for k, kind in zip(self.columns, self.kinds, strict=True) if DISTRIBUTIONS[kind].link
        )

    @property
    def bounded(self) -> tuple[int, ...]:
        """The rows that are not built on a normal. Each has the dimension of its own number."""
        return tuple(k for k, kind in enumerate(self.kinds) if DISTRIBUTIONS[kind].is_bounded)

    def base_of_normal(self, z: Float[Array, "dim draw"]) -> Float[Array, "dim draw"]:
        """The base values that have the quantiles of standard normal ``z``."""
        return _by_rows([DISTRIBUTIONS[kind].of_normal for kind in self.dims], z)

    @property
    def is_linear(self) -> bool:
        return all(DISTRIBUTIONS[kind].link is None for kind in self.kinds)

    def _cholesky_places(self) -> tuple[Any, Any, Any]:
        """Where each entry of the Cholesky factor is in the flat parameters, and in the factor."""
        rows, dims = np.tril_indices(len(self.correlated))
        pairs = ((self.correlated[i], self.correlated[j]) for i, j in zip(rows, dims, strict=True))
        first = len(self.parameters) - len(self.entries)
        return np.array([first + self.entries.index(pair) for pair in pairs]), rows, dims

    def report(self, stored: Float[Array, " param"]) -> Float[Array, " param"]:
        """Turn the Cholesky factor into standard deviations and correlations."""
        if not self.correlated:
            return stored
        places, rows, dims = self._cholesky_places()
        identity = jnp.eye(len(self.correlated), dtype=stored.dtype)
        chol = jnp.zeros_like(identity).at[rows, dims].set(stored[places])
        vanishes = (chol == 0).all(axis=1, keepdims=True)
        chol = jnp.where(vanishes, identity, chol)
        length = jnp.linalg.norm(chol, axis=1, keepdims=True)
        correlation = (chol / length) @ (chol / length).T
        table = jnp.where(identity == 1, jnp.where(vanishes, 0, length), correlation)
        return stored.at[places].set(table[rows, dims])

    def store(self, reported: Float[Array, " param"]) -> Float[Array, " param"]:
        if not self.correlated:
            return reported
        places, rows, dims = self._cholesky_places()
        identity = jnp.eye(len(self.correlated), dtype=reported.dtype)
        table = jnp.zeros_like(identity).at[rows, dims].set(reported[places])
        below = jnp.tril(table, -1)
        chol = jnp.diagonal(table)[:, None] * forgiving_cholesky(identity + below + below.T)
        return reported.at[places].set(chol[rows, dims])


def forgiving_cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The Cholesky factor, also of a matrix that is singular to within rounding."""
    nudge = 50 * jnp.finfo(matrix.dtype).eps * jnp.diag(jnp.diagonal(matrix))
    return jnp.linalg.cholesky(matrix + nudge)


def _selector(places: Sequence[int], size: int) -> Float[np.ndarray, "place size"]:
    return (np.array(places, dtype=int)[:, None] == np.arange(size)).astype(float)


def _by_rows(functions: Sequence[Callable[[Array], Array] | None], x: Array) -> Array:
    """Apply its own function to each row. ``None`` leaves a row alone."""
    pieces, first = [], 0
    for function, run in itertools.groupby(functions):
        last = first + len(list(run))
        pieces.append(x[first:last] if function is None else function(x[first:last]))
        first = last
    return jnp.concatenate(pieces) if pieces else x


def position(name: str, names: Sequence[str], option: str) -> int:
    if name in names:
        return names.index(name)
    near = near_names(name, names) or names
    raise ModelError(f"{option} names {name!r}, which is not one it can use: {', '.join(near)}.")


def build_mixing(
    names: Sequence[str],
    random: Mapping[str, str],
    components: Sequence[str],
    correlated: bool | Sequence[str],
    factors: Mapping[str, Sequence[str]],
    standard: Sequence[str] = (),
    *,
    components_lead: bool = False,
) -> Mixing:
    """Check a model's options against the names of its coefficients."""
    components = [*components, *standard]
    columns = [position(name, names, "random") for name in random]
    columns += range(len(names), len(names) + len(components))
    rows = [*random, *components]
    kinds = [*random.values(), *["normal"] * len(components)]
    if components_lead:
        n = len(random)
        columns, rows, kinds = (
            columns[n:] + columns[:n],
            rows[n:] + rows[:n],
            kinds[n:] + kinds[:n],
        )
    dims = [*kinds, *["normal"] * len(factors)]

    def normal_row(name: str, option: str) -> int:
        if name in standard:
            raise ModelError(
                f"{option} names {name!r}, but a standard normal is independent of the rest. "
                f"Make it 'normal', with fixed={{{name!r}: 0, 'sd({name})': 1}}."
            )
        row = position(name, rows, option)
        if DISTRIBUTIONS[kinds[row]].is_bounded:
            raise ModelError(
                f"{option} needs an underlying normal, but {name!r} is {kinds[row]}. List only "
                "the other coefficients, or change its distribution."
            )
        return row

    listed = list(random) if correlated is True else list(correlated or ())
    joint = sorted({normal_row(name, "correlated") for name in listed})
    if len(joint) == 1 and correlated is not True:
        raise ModelError(f"correlated needs two or more names, but has only {listed[0]!r}.")
    joint = joint if len(joint) > 1 else []

    scales: dict[tuple[int, int], Parameter] = {}
    for row, (name, kind) in enumerate(zip(rows, kinds, strict=True)):
        if name in standard:
            continue
        label = f"spread({name})" if DISTRIBUTIONS[kind].is_bounded else f"sd({name})"
        coupled = (0, math.inf) if row in joint else None
        scales[row, row] = spread(label)._replace(coupled=coupled, spreads=name)
    for a, b in itertools.combinations(joint, 2):
        scales[b, a] = Parameter(f"corr({rows[a]}, {rows[b]})", coupled=(-1, 1))
    for dim, (factor, loaded) in enumerate(factors.items(), start=len(rows)):
        if not loaded or len(set(loaded)) < len(loaded):
            raise ModelError(f"Factor {factor!r} must list the coefficients it moves, each once.")
        for name in loaded:
            if name not in rows:
                columns.append(position(name, names, "factors"))
                rows.append(name)
                kinds.append("normal")
            # A factor's sign is arbitrary, so its first loading is kept non-negative.
            lower = 0.0 if name == loaded[0] else -math.inf
            scales[normal_row(name, "factors"), dim] = Parameter(
                f"loading({name}, {factor})", lower, is_loading=True
            )

    parameters = (*map(Parameter, names), *scales.values())
    require_distinct([parameter.name for parameter in parameters])
    mixing = Mixing(
        parameters,
        len(names),
        tuple(columns),
        tuple(kinds),
        tuple(dims),
        tuple(scales),
        tuple(joint),
        tuple(rows.index(name) for name in standard),
    )
    if factors:
        _require_identified_loadings(mixing)
    return mixing


def covariance_changes(mixing: Mixing) -> Float[np.ndarray, "entry row row"]:
    """The derivative of ``L @ L.T`` in each entry of ``L``, at a point that is not special."""
    rows, dims = np.array(mixing.entries).T
    loadings = np.zeros((len(mixing.columns), len(mixing.dims)))
    loadings[rows, dims] = np.random.default_rng(0).uniform(1, 2, len(rows))
    change = np.eye(len(loadings))[rows][:, :, None] * loadings.T[dims][:, None, :]
    return change + change.swapaxes(1, 2)


def _require_identified_loadings(mixing: Mixing) -> None:
    """Only ``L @ L.T`` affects the likelihood. Simulation noise would hide that from the fit."""
    jacobian = covariance_changes(mixing).reshape(len(mixing.entries), -1)
    if np.linalg.matrix_rank(jacobian) < len(jacobian):
        raise ModelError(
            "The factors are not identified: other loadings would give the coefficients the same "
            "covariance. Leave the first coefficient of each factor out of the later factors, and "
            "give a factor three or more coefficients if these are also in random."
        )
