"""One unit's latent class logit log-likelihood, plain and tuned."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxsim.errors import ModelError
from jaxsim.models.base._functions import Parameter
from jaxsim.models.logit._logit_likelihood import logit_derivatives
from jaxsim.models.logit._utility import Utility
from jaxsim.models.mixture._marginals import Marginal
from jaxsim.models.mixture._tastes import LogitMixture, Tastes, of_choices
from jaxsim.runtime import LABELS
from jaxsim.simulators import Derivatives, pair_numbers, utility_terms


class ClassLikelihood(LogitMixture):
    r"""A unit is ``{"x": (case, alternative, column), "z": (covariate,), "available", "choice"}``.

    .. math::

        \ell = \log \sum_c \frac{\exp z'\gamma_c}{\sum_d \exp z'\gamma_d}
               \prod_t \frac{\exp x_{t y_t}'\beta_c}{\sum_j \exp x_{tj}'\beta_c}

    ``params["mean"]`` has a row :math:`\beta_c` for each class, and ``params["membership"]`` a
    row :math:`\gamma_c` for each class but the first, whose row is zero.
    """

    classes: tuple[str, ...] = eqx.field(static=True, metadata=LABELS)
    columns: tuple[str, ...] = eqx.field(static=True, metadata=LABELS)
    covariates: tuple[str, ...] = eqx.field(static=True, metadata=LABELS)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        names = [f"{name}[{label}]" for label in self.classes for name in self.columns]
        for label in self.classes[1:]:
            names += [f"membership({name})[{label}]" for name in self.covariates]
        return tuple(Parameter(name) for name in names)

    @property
    def latent_classes(self) -> tuple[str, ...]:
        return self.classes

    @property
    def n_dims(self) -> int:
        return 0

    @property
    def bounds(self) -> tuple[PyTree, PyTree]:
        return {"mean": None, "membership": None}, {"mean": None, "membership": None}

    @property
    def methods(self) -> tuple[str, ...]:
        return ("msl",)

    def located_means(self) -> tuple[int, ...]:
        raise ModelError(
            "Each latent class has a linear index of its own. For another form, write the model "
            "as a Likelihood."
        )

    def tastes(self, params: PyTree, unit: PyTree, uniforms: Float[Array, "draw dim"]) -> Tastes:
        index = jnp.pad(params["membership"] @ unit["z"], (1, 0))
        return Tastes(params["mean"].T, jax.nn.log_softmax(index))

    def marginal(self, params: PyTree, unit: PyTree, column: int) -> Marginal:
        return Marginal.constant(params["mean"][:, column])

    def class_shares(self, params: PyTree, unit: PyTree) -> Float[Array, " latent_class"]:
        return jnp.exp(self.tastes(params, unit, jnp.zeros((1, 0))).log_weights)

    def nears_zero(self, params: PyTree, column: int, *, scaled: bool = True) -> bool:
        return bool((params["mean"][:, column] == 0).any())

    def __call__(
        self, params: PyTree, unit: PyTree, uniforms: Float[Array, "draw dim"]
    ) -> Float[Array, ""]:
        coefficients, prior = self.tastes(params, unit, uniforms)
        logs = self.log_probabilities(unit, coefficients)
        return jax.nn.logsumexp(prior + of_choices(unit, logs))

    def predict(
        self, params: PyTree, unit: PyTree, uniforms: Float[Array, "draw dim"]
    ) -> Float[Array, "case alternative"]:
        coefficients, prior = self.tastes(params, unit, uniforms)
        return jnp.exp(self.log_probabilities(unit, coefficients)) @ jnp.exp(prior)

    def n_shocks(self, unit: PyTree) -> int:
        return 1 + unit["available"].size

    def simulate(
        self, params: PyTree, unit: PyTree, uniforms: Float[Array, " shock"]
    ) -> Float[Array, "case alternative"]:
        coefficients, prior = self.tastes(params, unit, uniforms[None, :0])
        drawn_class = (jnp.cumsum(jnp.exp(prior))[:-1] < uniforms[0]).sum()
        utility = self.utilities(unit, jnp.take(coefficients, drawn_class[None], axis=1))[:, :, 0]
        return utility - jnp.log(-jnp.log(uniforms[1:])).reshape(utility.shape)

    def _in_one_class(self, coefficients: Float[Array, " column"], unit: PyTree) -> Derivatives:
        return logit_derivatives(coefficients, unit)

    def derivatives(
        self, params: PyTree, unit: PyTree, uniforms: Float[Array, "draw dim"]
    ) -> Derivatives:
        """The value, score and Hessian, by Louis's identity.

        The score is the posterior mean of the scores that a known class would give. The Hessian
        is the posterior mean of their Hessians, plus the posterior covariance of those scores.
        """
        prior, z = self.tastes(params, unit, uniforms).log_weights, unit["z"]
        logs, slopes, hessians = jax.vmap(self._in_one_class, (0, None))(params["mean"], unit)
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
        return value, score, hessian.at[n:, n:].add(-jnp.kron(of_shares, jnp.outer(z, z)))


class UtilityClasses(ClassLikelihood):
    """A unit has the columns of a utility function in the place of ``"x"``."""

    utility: Utility

    @property
    def fingerprint(self) -> str:
        return self.utility.digest

    def utilities(
        self, unit: PyTree, coefficients: Float[Array, "column draw"]
    ) -> Float[Array, "case alternative draw"]:
        return jax.vmap(self.utility, (1, None), 2)(coefficients, unit)

    def _in_one_class(self, coefficients: Float[Array, " column"], unit: PyTree) -> Derivatives:
        def utilities(cases: PyTree, own: Array, _: Array) -> Array:
            return self.utility.forward(own, cases)

        cases = {key: array for key, array in unit.items() if key != "z"}
        draw = utility_terms(utilities, cases, coefficients[:, None], coefficients[:0])
        return draw.value[0], draw.score[:, 0], draw.hessian[pair_numbers(len(coefficients)), 0]
