"""One unit's latent class log-likelihood: a finite mixture of logits, or of mixed logits."""

import dataclasses
from collections.abc import Callable
from typing import Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxsim.errors import ModelError
from jaxsim.models.base._functions import Adapted, AdaptedLikelihood, Parameter
from jaxsim.models.logit._logit_likelihood import LogitLikelihood
from jaxsim.models.mixture._adapted_mixture import AdaptedMixture
from jaxsim.models.mixture._marginals import Marginal
from jaxsim.models.mixture._tastes import LogitMixture, Tastes
from jaxsim.runtime import LABELS, unit_size
from jaxsim.simulators import Derivatives, DrawBlocks

_Value = TypeVar("_Value")
Uniforms = Float[Array, "draw dim"]


class ClassLikelihood(LogitMixture):
    r"""A unit has the logit's arrays, and its covariates ``"z"``.

    .. math::

        \ell = \log \sum_c \frac{\exp z'\gamma_c}{\sum_d \exp z'\gamma_d} \exp \ell(\theta_c)

    ``params["mean"]`` has a row for each class, with its own entries of the logit's parameters
    :math:`\theta_c`. Any others are in ``params["shared"]``. ``params["membership"]`` has a row
    :math:`\gamma_c` for each class but the first, whose row is zero.
    """

    logit: LogitLikelihood
    classes: tuple[str, ...] = eqx.field(static=True, metadata=LABELS)
    covariates: tuple[str, ...] = eqx.field(static=True, metadata=LABELS)
    shared: tuple[int, ...] = eqx.field(static=True, default=())
    """Those of the logit's parameters that all classes have in common."""
    only: int | None = eqx.field(static=True, default=None)
    """The class to which everybody belongs, in :meth:`in_class`."""

    @property
    def own(self) -> list[int]:
        return [k for k in range(len(self.logit.parameters)) if k not in self.shared]

    @property
    def membership(self) -> slice:
        """The places of those parameters."""
        first = len(self.classes) * len(self.own)
        return slice(first, first + (len(self.classes) - 1) * len(self.covariates))

    @property
    def places(self) -> Int[np.ndarray, "class logit_param"]:
        places = np.empty((len(self.classes), len(self.logit.parameters)), np.int32)
        places[:, self.own] = np.arange(self.membership.start).reshape(len(places), -1)
        places[:, list(self.shared)] = self.membership.stop + np.arange(len(self.shared))
        return places

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        inner = self.logit.parameters
        own = ((inner[k], label) for label in self.classes for k in self.own)
        return (
            *(parameter._replace(name=f"{parameter.name}[{label}]") for parameter, label in own),
            *(
                Parameter(f"membership({z})[{c}]")
                for c in self.classes[1:]
                for z in self.covariates
            ),
            *(inner[k] for k in self.shared),
        )

    def shaped(self, x: Float[np.ndarray, " param"]) -> PyTree:
        own, membership, shared = np.split(x, [self.membership.start, self.membership.stop])
        params = {"mean": own.reshape(len(self.classes), -1)}
        params["membership"] = membership.reshape(-1, len(self.covariates))
        return params | ({"shared": shared} if self.shared else {})

    @property
    def bounds(self) -> tuple[PyTree, PyTree]:
        lower, upper = (
            {key: x if np.isfinite(x).any() else None for key, x in self.shaped(side).items()}
            for side in np.array([(p.lower, p.upper) for p in self.parameters]).T
        )
        return lower, upper

    @property
    def latent_classes(self) -> tuple[str, ...]:
        return self.classes if self.only is None else (self.classes[self.only],)

    def in_class(self, number: int) -> Self:
        """With the same parameters, the tastes of one class."""
        return dataclasses.replace(self, only=number)

    @property
    def n_dims(self) -> int:
        return self.logit.n_dims

    @property
    def fingerprint(self) -> str:
        return self.logit.fingerprint

    @property
    def has_kinks(self) -> bool:
        return self.logit.has_kinks

    @property
    def has_common_scale(self) -> bool:
        return self.logit.has_common_scale

    @property
    def methods(self) -> tuple[str, ...]:
        return ("msl",)

    def located_means(self) -> tuple[int, ...]:
        raise ModelError(
            "Each latent class has a linear index of its own. For another form, write the model "
            "as a Likelihood."
        )

    def width(self, data: PyTree) -> int:
        if not self.n_dims:
            return 16 + 4 * unit_size(data)
        return len(self.classes) * self.logit.width(data)

    def adapted(self) -> AdaptedLikelihood | None:
        return AdaptedClasses(self) if self.n_dims else None

    def is_exact_without(self, is_zero: np.ndarray) -> bool:
        return all(map(self.logit.is_exact_without, is_zero[self.places]))

    def adapts_by_default(self, data: PyTree) -> bool:
        return self.logit.adapts_by_default(data)

    def of_classes(self, params: PyTree) -> PyTree:
        """The logit's parameters, which lead with the classes. NumPy's arrays stay so."""
        every = params["mean"]
        if self.shared:
            stack = np.hstack if isinstance(every, np.ndarray) else jnp.hstack
            every = stack([every, params["shared"][None].repeat(len(every), axis=0)])
            every = every[:, np.argsort([*self.own, *self.shared])]
        every = every if self.only is None else every[self.only, None]
        return {"mean": every[:, : self.logit.n_means], "scale": every[:, self.logit.n_means :]}

    def each(self, function: Callable[..., _Value], params: PyTree, *others: PyTree) -> _Value:
        """A function of the logit's parameters in each class, and of that class's ``others``."""
        return jax.vmap(function)(self.of_classes(params), *others)

    def _of_unit(
        self, method: Callable[..., _Value], params: PyTree, unit: PyTree, uniforms: PyTree
    ) -> _Value:
        """A method of the logit in each class. An exact one ignores the uniforms."""
        uniforms = uniforms if self.n_dims else jnp.zeros((1, 0), params["mean"].dtype)
        return self.each(lambda own: method(own, unit, uniforms), params)

    def log_prior(self, params: PyTree, unit: PyTree) -> Float[Array, " class"]:
        index = jnp.pad(params["membership"] @ unit["z"], (1, 0))
        return jax.nn.log_softmax(index if self.only is None else index[:1])

    def class_shares(self, params: PyTree, unit: PyTree) -> Float[Array, " class"]:
        return jnp.exp(self.log_prior(params, unit))

    def __call__(self, params: PyTree, unit: PyTree, uniforms: Uniforms) -> Float[Array, ""]:
        logs = self._of_unit(self.logit, params, unit, uniforms)
        return jax.nn.logsumexp(self.log_prior(params, unit) + logs)

    def predict(self, params: PyTree, unit: PyTree, uniforms: Uniforms) -> Array:
        each = self._of_unit(self.logit.predict, params, unit, uniforms)
        return jnp.tensordot(self.class_shares(params, unit), each, 1)

    def utilities(self, unit: PyTree, coefficients: Array) -> Float[Array, "case alternative draw"]:
        return self.logit.utilities(unit, coefficients)

    def tastes(self, params: PyTree, unit: PyTree, uniforms: Uniforms) -> Tastes:
        coefficients, logs = self._of_unit(self.logit.tastes, params, unit, uniforms)
        return Tastes(*_pooled(coefficients, logs + self.log_prior(params, unit)[:, None]))

    def posterior(self, params: PyTree, unit: PyTree, uniforms: Uniforms) -> Tastes:
        drawn, logs = self._of_unit(self.logit.weighted_draws, params, unit, uniforms)
        drawn, logs = _pooled(drawn, logs + self.log_prior(params, unit)[:, None])
        return Tastes(drawn, jax.nn.log_softmax(logs))

    def class_posterior(self, params: PyTree, unit: PyTree, uniforms: Uniforms) -> Array:
        weights = jnp.exp(self.posterior(params, unit, uniforms).log_weights)
        return weights.reshape(-1, len(self.classes)).sum(axis=0)

    def _weighted(self, points: Callable, params: PyTree, unit: PyTree, *rest: PyTree) -> tuple:
        coefficients, weights = self.each(lambda own: points(own, unit, *rest), params)
        return _pooled(coefficients, weights * self.class_shares(params, unit)[:, None])

    def tilted_tastes(self, params: PyTree, unit: PyTree, uniforms: Array, price: int) -> tuple:
        return self._weighted(self.logit.tilted_tastes, params, unit, uniforms, price)

    def weighted_tastes(
        self, params: PyTree, unit: PyTree, uniforms: Array, is_for_mean: bool
    ) -> tuple:
        return self._weighted(self.logit.weighted_tastes, params, unit, uniforms, is_for_mean)

    def _by_class(self, marginal: Callable[[PyTree], Marginal], params: PyTree) -> Marginal:
        kind = marginal(jax.tree.map(lambda leaf: leaf[0], self.of_classes(params))).kind
        location, loadings = self.each(lambda own: marginal(own)[1:], params)
        return Marginal(kind, location[:, 0], loadings)

    def marginal(self, params: PyTree, unit: PyTree, column: int) -> Marginal:
        return self._by_class(lambda own: self.logit.marginal(own, unit, column), params)

    def common_scale(self, params: PyTree, unit: PyTree) -> Marginal:
        return self._by_class(lambda own: self.logit.common_scale(own, unit), params)

    def is_zero(self, params: PyTree, column: int) -> bool:
        """Whether a coefficient that is not random is zero in some class."""
        means = self.of_classes(params)["mean"][:, column]
        return column not in self.logit.mixing.columns and bool((means == 0).any())

    def nears_zero(self, params: PyTree, column: int, *, scaled: bool = True) -> bool:
        every = self.of_classes(params)
        each = ({"mean": m, "scale": s} for m, s in zip(every["mean"], every["scale"], strict=True))
        nears = any(self.logit.nears_zero(own, column, scaled=scaled) for own in each)
        return nears or self.is_zero(params, column)

    def n_shocks(self, unit: PyTree) -> int:
        return 1 + self.logit.n_shocks(unit)

    def simulate(self, params: PyTree, unit: PyTree, uniforms: Float[Array, " shock"]) -> Array:
        drawn = (jnp.cumsum(self.class_shares(params, unit))[:-1] < uniforms[0]).sum()
        own = jax.tree.map(lambda leaf: jnp.asarray(leaf)[drawn], self.of_classes(params))
        return self.logit.simulate(own, unit, uniforms[1:])

    def derivatives(
        self, params: PyTree, unit: PyTree, uniforms: Uniforms | DrawBlocks
    ) -> Derivatives:
        each = self._of_unit(self.logit.derivatives, params, unit, uniforms)
        return self.mixed(params, unit, *each)

    def mixed(
        self, params: PyTree, unit: PyTree, logs: Array, slopes: Array, hessians: Array
    ) -> Derivatives:
        """The value, score and Hessian from each class's own, by Louis's identity.

        The score is the posterior mean of the scores that a known class would give. The Hessian
        is the posterior mean of their Hessians, plus the posterior covariance of those scores.
        """
        prior, z = self.log_prior(params, unit), unit["z"]
        joint = prior + logs
        value, posterior, shares = jax.nn.logsumexp(joint), jax.nn.softmax(joint), jnp.exp(prior)

        identity = jnp.eye(len(prior), dtype=slopes.dtype)
        in_tastes = identity[:, :, None] * slopes
        in_membership = (identity - shares)[:, 1:, None] * z
        scores = jnp.concatenate([jax.vmap(jnp.ravel)(s) for s in (in_tastes, in_membership)], 1)
        score = posterior @ scores

        n = slopes.size
        of_tastes = jnp.einsum("cd,ckl->ckdl", identity * posterior, hessians).reshape(n, n)
        of_shares = (identity * shares - jnp.outer(shares, shares))[1:, 1:]
        hessian = ((scores - score).T * posterior) @ (scores - score)
        hessian = hessian.at[:n, :n].add(of_tastes)
        hessian = hessian.at[n:, n:].add(-jnp.kron(of_shares, jnp.outer(z, z)))
        if not self.shared:
            return value, score, hessian
        places = np.r_[self.places.ravel(), self.membership]
        ties = jnp.asarray(np.eye(len(self.parameters))[places], score.dtype)
        return value, score @ ties, ties.T @ hessian @ ties


def _pooled(
    coefficients: Float[Array, "class column draw"], weights: Float[Array, "class draw"]
) -> tuple[Float[Array, "column point"], Float[Array, " point"]]:
    """The points run through the classes under the first draw, then under the second."""
    return coefficients.transpose(1, 2, 0).reshape(coefficients.shape[1], -1), weights.T.ravel()


class AdaptedClasses(AdaptedLikelihood):
    """A unit has a proposal for each class."""

    inner: ClassLikelihood

    @property
    def _within(self) -> AdaptedMixture:
        return AdaptedMixture(self.inner.logit)

    @property
    def needs_few_draws(self) -> bool:
        return self._within.needs_few_draws

    def width(self, data: Adapted) -> int:
        return len(self.inner.classes) * self._within.width(data)

    def propose(self, params: PyTree, unit: PyTree) -> PyTree:
        return self.inner.each(lambda own: self._within.propose(own, unit), params)

    def _each(
        self, method: Callable[..., _Value], params: PyTree, unit: Adapted, uniforms: PyTree
    ) -> _Value:
        def one(own: PyTree, proposal: PyTree) -> _Value:
            return method(own, Adapted(unit.unit, proposal), uniforms)

        return self.inner.each(one, params, unit.proposal)

    def __call__(self, params: PyTree, unit: Adapted, uniforms: Uniforms) -> Float[Array, ""]:
        logs = self._each(self._within, params, unit, uniforms)
        return jax.nn.logsumexp(self.inner.log_prior(params, unit.unit) + logs)

    def derivatives(
        self, params: PyTree, unit: Adapted, uniforms: Uniforms | DrawBlocks
    ) -> Derivatives:
        each = self._each(self._within.derivatives, params, unit, uniforms)
        return self.inner.mixed(params, unit.unit, *each)
