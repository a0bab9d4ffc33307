"""A mixed logit's posterior by NumPyro's NUTS, for 2,000 made-up people with five choices each."""

import jax
import numpy as np
from numpyro import distributions, factor, infer, sample

import jaxsim

cost, time = (rng := np.random.default_rng(0)).normal(size=(2, 2000, 5, 3))
utility = rng.normal(-0.5, 0.8, (2000, 1, 1)) * time - cost + rng.gumbel(size=cost.shape)
columns = dict(cost=cost, time=time, y=utility == utility.max(axis=2, keepdims=True))
frame = {name: values.ravel() for name, values in columns.items()}
frame["id"], frame["case"], frame["alt"] = np.indices(cost.shape).reshape(3, -1)
data = jaxsim.ChoiceData.from_long(frame, case="case", alternative="alt", choice="y", person="id")
result = jaxsim.fit(model := jaxsim.MixedLogit("cost + time", random={"time": "normal"}), data)
problem = (plain := model.bind(data)).adapt(plain.store(result.params))  # 16 draws then do
uniforms = jaxsim.draws.uniforms(jax.random.key(0), problem.n_units, 16, problem.n_dims)


def posterior():
    named = {name: sample(name, distributions.Normal(0, 5)) for name in ["cost", "time"]}
    named["sd(time)"] = sample("sd(time)", distributions.HalfNormal(2))
    factor("choices", problem.total(problem.store(named), uniforms))


chain = infer.MCMC(infer.NUTS(posterior), num_warmup=200, num_samples=400, progress_bar=False)
chain.run(jax.random.key(1))
chain.print_summary()
print(result.summary())
