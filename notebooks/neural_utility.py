"""A network supplies a mixed logit's mean utility, and is judged on people it has not seen."""

import equinox as eqx
import jax
import numpy as np
import optax

import jaxsim
from jaxsim import draws, estimators

# People differ in their taste for price. They like a middling size, which no line can say.
N_PEOPLE, N_CASES, N_ALTERNATIVES = 1500, 6, 3
rng = np.random.default_rng(0)
price, size = rng.normal(size=(2, N_PEOPLE, N_CASES, N_ALTERNATIVES))
taste = rng.normal(-1.0, 0.7, size=(N_PEOPLE, 1, 1))
utility = taste * price + size + 2 * np.cos(1.5 * size) + rng.gumbel(size=price.shape)
chosen = utility == utility.max(axis=2, keepdims=True)
person, case, alt = np.indices(price.shape)
columns = dict(person=person, case=case, alt=alt, chosen=chosen, price=price, size=size)


def bind(people):
    frame = {name: values[people].ravel() for name, values in columns.items()}
    data = jaxsim.ChoiceData.from_long(
        frame, case="case", alternative="alt", choice="chosen", person="person"
    )
    return jaxsim.MixedLogit("price + size", random={"price": "normal"}).bind(data)


def mean_utility(network, unit):
    return jax.vmap(jax.vmap(network))(unit["x"])  # over cases, then alternatives


def estimate(problem, start, **options):
    uniforms = draws.Stream(jax.random.key(1), problem.n_units, 32, problem.n_dims)
    return estimators.msl(problem.log_likelihood, start, problem.data, uniforms, **options).params


@eqx.filter_jit
def log_likelihoods(problem, params):
    uniforms = draws.uniforms(jax.random.key(2), problem.n_units, 256, problem.n_dims)
    return jax.vmap(lambda unit, u: problem.log_likelihood(params, unit, u))(problem.data, uniforms)


train, held_out = bind(slice(1000)), bind(slice(1000, None))
linear = log_likelihoods(held_out, estimate(train, train.start))

train, held_out = train.with_mean(mean_utility), held_out.with_mean(mean_utility)
network = eqx.nn.MLP(2, "scalar", 16, 2, activation=jax.nn.tanh, key=jax.random.key(0))
# A network's weights are not identified, so Newton steps would have no single point to finish at.
solver = estimators.Minibatch(optax.adam(optax.cosine_decay_schedule(0.03, 600)), finish=False)
params = estimate(train, {**train.start, "mean": network}, solver=solver, max_steps=600)
neural = log_likelihoods(held_out, params)

gain, error = (neural - linear).mean(), (neural - linear).std() / np.sqrt(held_out.n_units)
print(f"Held-out log-likelihood a person: linear {linear.mean():.3f}, network {neural.mean():.3f}")
print(f"The network gains {gain:.3f}, with a standard error of {error:.3f}.")
print(f"sd(price) is {train.report(params)['sd(price)']:.2f}, and the truth is 0.70.")
