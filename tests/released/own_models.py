"""A user's own models. The stored pickles name this module and its functions, so none may move."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsim
from jaxsim import estimators, normal, simulators, structural

N_ROWS = 60
WEAR = np.array([[0.3, 0.7, 0], [0, 0.3, 0.7], [0, 0, 1]])
MOVES = np.stack([WEAR, WEAR[[0, 0, 0]]])


def index(params, unit, uniforms):
    return params["slope"] * unit["x"] + params["sd"] * normal.quantile(uniforms)


def count_log_likelihood(params, unit, uniforms):
    log_rates = index(params, unit, uniforms[:, 0])
    return simulators.log_mean_exp(unit["count"] * log_rates - jnp.exp(log_rates))


def simulate_counts(params, data, uniforms):
    return {"count": jnp.round(jnp.exp(index(params, data, uniforms)))}


def simulate_outcomes(params, data, uniforms):
    return {"y": index(params, data, uniforms)}


def latent_mean(params, unit):
    return params["slope"] * unit["x"] * jnp.array([1.0, 0.5])


def latent_cov(params, unit):
    return jnp.eye(2) + params["sd"] ** 2


def latent_limits(params, unit):
    """The first coordinate is seen, and the second only by its sign."""
    lower, upper = jnp.where(unit["up"] > 0, jnp.array([0, jnp.inf]), jnp.array([-jnp.inf, 0]))
    return jnp.stack([unit["y"], lower]), jnp.stack([unit["y"], upper])


def powers(y, x):
    return {"mean": y, "cross": y * x, "square": y**2}


def observed(unit):
    return powers(unit["y"], unit["x"])


def moments(params, unit, uniforms):
    simulated = powers(index(params, unit, uniforms[:, 0]), unit["x"])
    return {name: value - simulated[name].mean() for name, value in observed(unit).items()}


def sign_moments(params, unit, share):
    return (unit["up"] - share) * jnp.array([1, unit["x"]])


def draw_latent(params, unit, uniforms):
    return params["slope"] * unit["x"] + normal.quantile(uniforms[0])


def latent_log_density(params, unit, latent):
    return normal.log_pdf(latent - params["slope"] * unit["x"])


def is_positive(unit, latent):
    return latent > 0


def simulate_signs(params, data, uniforms):
    return {"up": 1.0 * (params["slope"] * data["x"] + normal.quantile(uniforms) > 0)}


def mean_powers(data):
    return {name: values.mean() for name, values in observed(data).items()}


def simulate_series(params, data, uniforms):
    news = params["sd"] * normal.quantile(uniforms)
    return news[1:] + params["slope"] * news[:-1]


def autocovariances(y):
    return {"variance": (y**2).mean(), "lag 1": (y[1:] * y[:-1]).mean()}


def machine_utility(params, shocks=None):
    cost = params["cost"] + (0 if shocks is None else params["sd"] * shocks[0])
    return jnp.column_stack([-params["wear"] * jnp.arange(3), jnp.full(3, -cost)])


def curved_mean(mean, unit):
    return jax.nn.soft_sign(unit["x"]) @ mean


def _machine(**options):
    columns = {"unit": "machine", "period": "period"}
    return structural.DynamicChoice(machine_utility, MOVES, discount=0.9, **columns, **options)


_COUNTS = jaxsim.Likelihood(count_log_likelihood, n_dims=1, simulate=simulate_counts, shape=N_ROWS)
# What a user passes to load as model=, by the name of the stored result.
OWN_MODELS = {
    "likelihood": _COUNTS,
    "likelihood_adapted": _COUNTS,
    "latent_normal": jaxsim.LatentNormal(latent_mean, latent_cov, latent_limits),
    "moments": jaxsim.Moments(
        moments, n_dims=1, observed=observed, simulate=simulate_outcomes, shape=N_ROWS
    ),
    "reweighted": jaxsim.Reweighted(
        sign_moments,
        draw=draw_latent,
        log_density=latent_log_density,
        solve=is_positive,
        n_dims=1,
        simulate=simulate_signs,
        shape=N_ROWS,
    ),
    "simulation": jaxsim.Simulation(simulate_outcomes, mean_powers, shape=N_ROWS),
    "simulation_targets": jaxsim.Simulation(simulate_series, autocovariances, shape=N_ROWS + 1),
    "simulation_indirect": jaxsim.Simulation(
        simulate_series, estimators.Autoregression(2), shape=N_ROWS + 1
    ),
    "dynamic": _machine(),
    "dynamic_lasting_shocks": _machine(horizon=5, n_dims=1),
    "forward": structural.ForwardSimulation(_machine(), n_periods=16),
}
