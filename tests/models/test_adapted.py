import jax
import jax.numpy as jnp
import numpy as np
import pytest
from derivative_checks import check_derivatives
from samples import choice_data, choice_frame, panel_frame
from scipy import special, stats

import jaxsim
from jaxsim import MixedLogit, PanelTobit, draws, normal

pytestmark = pytest.mark.usefixtures("brief_compiling")

CHOICES = choice_data(choice_frame(1, 10, 5, sd=(0.5, 0.5, 0), ragged=True, gaps=True))
PANEL = jaxsim.PanelData(panel_frame(0, 10, 4, gaps=True), unit="unit", time="time")


def counts(params, unit, uniforms):
    index = params["mean"] + params["sd"] * normal.quantile(uniforms[:, 0])
    logs = unit["total"] * index - unit["periods"] * jnp.exp(index)
    return jax.nn.logsumexp(logs) - np.log(len(logs))


def count_data(n_units, n_periods):
    rng = np.random.default_rng(0)
    total = rng.poisson(n_periods * np.exp(rng.normal(size=n_units)))
    return {"total": total, "periods": np.full(n_units, n_periods)}


def values(problem, params, n_draws):
    uniforms = draws.uniforms(jax.random.key(0), problem.n_units, n_draws, problem.n_dims)
    return jax.jit(jax.vmap(problem.log_likelihood, (None, 0, 0)))(params, problem.data, uniforms)


PROBLEMS = {
    "correlated": lambda: MixedLogit(
        "a + b + c", random={"a": "lognormal", "b": "normal"}, correlated=True
    ).bind(CHOICES),
    "bounded": lambda: MixedLogit(
        "a + b + c", random={"a": "triangular", "b": "negative_lognormal", "c": "uniform"}
    ).bind(CHOICES),
    "censored": lambda: MixedLogit(
        "a + b + c", random={"a": "censored_normal"}, factors={"f": ["b", "c"]}
    ).bind(CHOICES),
    "effect": lambda: PanelTobit("I(np.clip(y, 0, 1)) ~ x", upper=1).bind(PANEL),
    "ghk": lambda: PanelTobit("I(np.clip(y, 0, 1)) ~ x", errors="ar1", upper=1).bind(PANEL),
    "user": lambda: jaxsim.Likelihood(counts, n_dims=1).bind(
        count_data(10, 5), start={"mean": 0.1, "sd": 0.8}
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_adapting_keeps_the_integral_and_the_exact_derivatives(name):
    problem = PROBLEMS[name]()
    adapted = problem.adapt(problem.start)
    check_derivatives(adapted)
    # Away from where the proposals were fitted, and with enough draws for errors near 3e-4.
    moved = jax.tree.map(lambda x: 1.2 * x, problem.start)
    np.testing.assert_allclose(
        values(adapted, moved, 2**14), values(problem, moved, 2**17), atol=2e-3
    )


def test_the_tuned_derivatives_can_be_differentiated_again():
    problem = PROBLEMS["effect"]()
    adapted = problem.adapt(problem.start)
    unit = jax.tree.map(lambda leaf: leaf[0], adapted.data)
    uniforms = np.random.default_rng(0).random((16, 1))

    @jax.jit
    def along(step):
        def at(step):
            params = jax.tree.map(lambda x: x * (1 + step), problem.start)
            return adapted.log_likelihood.derivatives(params, unit, uniforms)

        return jax.jvp(at, (step,), (1.0,))

    (_, slopes), (above, _), (below, _) = along(0.0), along(1e-6), along(-1e-6)
    for slope, high, low in zip(slopes, above, below, strict=True):
        # A central difference with this step keeps about nine digits.
        np.testing.assert_allclose((high - low) / 2e-6, slope, atol=1e-6 * np.abs(slope).max())


def test_weights_stay_bounded_when_the_posterior_is_one_sided_or_flat():
    frame = choice_frame(0, 2, 60)
    frame["chosen"] = frame.alt == "w"
    frame["a"] = frame.chosen * (frame.person == 0) * 1.0
    problem = MixedLogit("a", random={"a": "normal"}).bind(choice_data(frame))
    params = {"mean": jnp.zeros(1), "scale": jnp.array([5.0])}
    adapted = problem.adapt(params)
    u = special.expit(np.linspace(-23, 23, 2001))[:, None, None]
    each = jax.vmap(jax.vmap(adapted.log_likelihood, (None, None, 0)), (None, 0, None))
    weights = np.exp(each(params, adapted.data, u) - values(adapted, params, 4096)[:, None])
    assert weights.max() < 5 and weights[:, [0, -1]].max() < 1e-3


def test_a_users_long_panel_matches_quadrature():
    data = count_data(200, 100)
    model, start = jaxsim.Likelihood(counts, n_dims=1), {"mean": 0.5, "sd": 0.5}
    result = jaxsim.fit(model, data, start=start, adapt=True, cov="hessian")
    z = np.linspace(-6, 6, 6001)

    def exact(x):
        index = x[0] + x[1] * z
        logs = data["total"][:, None] * index - 100 * np.exp(index) + stats.norm.logpdf(z)
        return special.logsumexp(logs, axis=1, b=z[1] - z[0]).sum()

    from statsmodels.tools import numdiff

    x = result.params.to_numpy()
    cov = np.linalg.inv(-numdiff.approx_hess(x, exact, 1e-3))
    step = cov @ numdiff.approx_fprime(x, exact, 1e-4, centered=True)
    assert result.n_draws <= 512 and (np.abs(step) < 0.1 * result.bse).all()
    np.testing.assert_allclose(result.bse, np.sqrt(np.diag(cov)), rtol=0.03)


def test_a_likelihood_that_is_no_log_mean_is_not_adapted():
    model = jaxsim.Likelihood(lambda p, y, u: -((y - p["mean"] - u.mean()) ** 2), n_dims=1)
    with pytest.raises(jaxsim.ModelError, match="mean over draws"):
        jaxsim.fit(model, np.arange(5.0), start={"mean": 0.0}, adapt=True)
