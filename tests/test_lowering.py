"""The traceable core lowers for CUDA, which needs no GPU, and JAX's persistent cache holds a fit.

A host callback would break both. Blocks have a GPU's sizes, and the contract test and
``test_accelerators.py`` lower the programs of ``fit`` itself.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import simulated
from accelerators import coarse_products, cuda_text, like_a_gpu, off_the_device
from every_model import MODELS, START, survey
from samples import choice_data, choice_frame, panel_frame

import jaxsim
from jaxsim import draws, estimators, models, normal, simulators

ROOT = Path(__file__).parent.parent


@pytest.fixture(params=["float64", "float32"])
def precision(request):
    with like_a_gpu(), jax.enable_x64(request.param == "float64"):
        yield


def gpu_faults(function, *args):
    """The custom calls that do not run on the device, and the float32 products of ten bits."""
    text = cuda_text(jax.jit(function).trace(*args))
    return off_the_device(text) + coarse_products(text)


def test_a_callback_and_a_cpu_kernel_are_noticed():
    def on_cpu(x):
        return jax.ffi.ffi_call("lapack_dpotrf_ffi", jax.ShapeDtypeStruct(x.shape, x.dtype))(x)

    assert gpu_faults(on_cpu, np.eye(2)) == ["lapack_dpotrf_ffi"]
    # Without a GPU JAX refuses to lower a callback, and with one it is a custom call.
    with pytest.raises((ValueError, AssertionError), match="callback|lowering platform"):
        assert not gpu_faults(lambda x: jax.pure_callback(np.sin, x, x), np.ones(2)), "callback"


def test_a_product_of_default_precision_is_noticed():
    assert len(gpu_faults(lambda x: x @ x, np.eye(2, dtype="float32"))) == 1
    assert (
        gpu_faults(lambda x: jnp.matmul(x, x, precision="highest"), np.eye(2, dtype="float32"))
        == []
    )


UPPER = np.float32([1, 2, np.inf])
SIMULATORS = {
    "ghk": lambda x, chol, u: [simulators.ghk(x, UPPER, chol, u, adapt=a) for a in (False, True)],
    "ghk_draws": lambda x, chol, u: [
        simulators.ghk_draws(x, UPPER, chol, u, adapt=a) for a in (False, True)
    ],
    "gibbs": lambda x, chol, u: simulators.gibbs(x, UPPER, chol, u.reshape(4, 2, 3)),
    "logit_kernel": lambda x, chol, u: simulators.logit_kernel(x, chol, u, bandwidth=0.1),
    "mixed_logit": lambda x, chol, u: simulators.mixed_logit(x[None], chol[None], np.array([1]), u),
    **{
        name: lambda x, chol, u, name=name: getattr(simulators, name)(x, UPPER, chol, u)
        for name in ("frequency", "importance", "stern", "parabolic_cylinder")
    },
    **{
        name: lambda x, chol, u, name=name: getattr(simulators, name)(
            x, UPPER, chol, u.reshape(4, 2, 3)
        )[0]
        for name in ("accept_reject", "inverse_probability")
    },
    "factor_analytic": lambda x, chol, u: simulators.factor_analytic(x, UPPER, chol, x + 1, u),
    "probit_kernel": lambda x, chol, u: simulators.probit_kernel(x, chol, u, bandwidth=0.1),
    "smooth_step": lambda x, chol, u: simulators.smooth_step(x + u * chol[0], 0.1),
    "smooth_choice": lambda x, chol, u: simulators.smooth_choice(x + u * chol[0], 0.1),
    "control_variates": lambda x, chol, u: simulators.control_variates(
        (u * x).sum(1), u[:, :1] * chol[0, 0]
    ),
    "rejection": lambda x, chol, u: simulators.rejection(
        lambda v: v + x[:2], lambda z: -(z**2).sum(), u.reshape(4, 2, 3)
    )[0],
    "metropolis": lambda x, chol, u: (
        simulators.metropolis(
            lambda z: -(z**2).sum(), x[:2], chol[:2, :2], u.reshape(4, 2, 3)
        ).draws
    ),
}


@pytest.mark.parametrize("name", simulators.__all__)
def test_simulators_and_their_gradients(precision, name):
    def total(*args):
        return sum(leaf.sum() for leaf in jax.tree.leaves(SIMULATORS[name](*args)))

    # Round a jit, the rules for derivatives are traced after the simulator has returned.
    args = np.zeros(3), np.eye(3), np.full((8, 3), 0.5)
    assert gpu_faults(jax.value_and_grad(jax.jit(total), (0, 1)), *args) == []


@pytest.mark.parametrize("method", ["sobol", "halton", "mlhs", "random"])
def test_uniforms(precision, method):
    key = jax.random.key(0)
    assert gpu_faults(lambda key: draws.uniforms(key, 2, 8, 3, method=method), key) == []


def test_msm_and_its_gradient(precision):
    def estimate(x):
        found = estimators.msm(
            lambda mean, x, u: x - mean + u.mean(), 0.0, x, np.full((5, 4, 1), 0.5)
        )
        return found.params + found.cov.sum()

    assert gpu_faults(jax.value_and_grad(estimate), np.ones((5, 2))) == []


def noisy_line(slopes, x, uniforms):
    return -jnp.mean((x @ slopes - uniforms[:, 0]) ** 2)


@pytest.mark.parametrize(
    ("n_params", "solver"),
    [(2, None), (2, optax.adam(0.1)), (301, None)],
    ids=["newton", "optax", "many parameters"],
)
def test_msl_and_its_gradient(precision, n_params, solver):
    def fit(x):
        uniforms = draws.Stream(jax.random.key(0), len(x), 8, 1)
        found = estimators.msl(noisy_line, jnp.zeros(n_params), x, uniforms, solver=solver)
        return found.params[0], found

    assert gpu_faults(jax.grad(fit, has_aux=True), np.ones((5, n_params))) == []


def counts(params, count, uniforms):
    index = params["mean"] + normal.quantile(uniforms[:, 0])
    return jax.nn.logsumexp(count * index - jnp.exp(index)) - np.log(len(index))


FRAME = choice_frame(0, 12, 2)
FRAME["rank"] = FRAME.groupby("case")["c"].rank()
FRAME = FRAME.assign(source=FRAME.case % 2, answer=FRAME.person % 3, score=np.sin(FRAME.person))
CHOICES = choice_data(FRAME)
PANEL = jaxsim.PanelData(panel_frame(0, 12, 3), unit="unit", time="time")
# One for each model, and between them each way of adapting.
PROBLEMS = {
    "Logit": lambda cls: cls("a + b").bind(CHOICES),
    "HybridChoice": lambda cls: cls(
        jaxsim.Logit("a + b:taste", nests={"p": ["w", "x"], "q": ["x", "y"]}, scale_by="source"),
        latent={"taste": "person"},
        indicators={"taste": {"answer": "ordered", "score": "continuous"}},
    ).bind(CHOICES),
    "MixedLogit": lambda cls: cls("a + b", random={"a": "normal", "b": "lognormal"}).bind(CHOICES),
    "LatentClassLogit": lambda cls: cls(
        "a + b", n_classes=2, shared="b", random={"a": "normal"}
    ).bind(CHOICES),
    "MultinomialProbit": lambda cls: cls("a + b").bind(choice_data(FRAME, person=None)),
    "RankOrderedProbit": lambda cls: cls("a + b", errors="independent").bind(
        choice_data(FRAME, choice=None, rank="rank")
    ),
    "PanelProbit": lambda cls: cls("up ~ x").bind(PANEL),
    "PanelTobit": lambda cls: cls("I(np.clip(y, 0, 1)) ~ x", errors="ar1", upper=1).bind(PANEL),
    "PanelLogit": lambda cls: cls("up ~ x", random={"x": "normal"}, correlated=True).bind(PANEL),
    "PanelPoisson": lambda cls: cls("time ~ x").bind(PANEL),
    "PanelOrdered": lambda cls: cls("time ~ x", errors="ar1", random={"x": "normal"}).bind(PANEL),
    "System": lambda cls: cls({"up ~ x": "binary", "time ~ x": "ordered"}).bind(PANEL),
    "Disequilibrium": lambda cls: cls("y ~ x", "y ~ time", demand_seen="I(x > 0)").bind(PANEL),
    "LatentNormal": lambda cls: cls(
        lambda params, y: params["mean"] * jnp.ones(2),
        lambda params, y: jnp.eye(2) + 0.5,
        lambda params, y: (y, y + 1),
    ).bind(np.zeros((4, 2)), start={"mean": 0.0}),
    "Likelihood": lambda cls: cls(counts, n_dims=1).bind(np.arange(4.0), start={"mean": 0.0}),
    "Mixture": lambda cls: cls(
        lambda params, y: y * params["level"] - params["rate"] * jnp.exp(params["level"]),
        random={"level": "normal"},
    ).bind(np.arange(4.0), start={"level": 0.0, "rate": 1.0}),
}

OTHERS = "Problem", "Targets", "Moments", "Reweighted", "Simulation"


@pytest.mark.parametrize("name", [name for name in models.__all__ if name not in OTHERS])
def test_problems_plain_adapted_and_tuned(precision, name):
    problem = PROBLEMS[name](getattr(jaxsim, name))

    def every_route(params):
        outputs = []
        for each in problem, problem.adapt(params):
            function, unit = each.log_likelihood, jax.tree.map(lambda leaf: leaf[0], each.data)
            uniforms = jnp.full((8, each.n_dims), 0.5)
            outputs.append(function(params, unit, uniforms))
            if hasattr(function, "derivatives"):
                outputs.append(function.derivatives(params, unit, uniforms))
            everyone = jnp.full((each.n_units, 8, each.n_dims), 0.5)
            outputs.append(jax.grad(each.total)(params, everyone))
        return outputs, problem.store(problem.report(params))

    assert gpu_faults(every_route, problem.start) == []


@pytest.mark.parametrize(
    "name", ["moments", "reweighted", "entry", "demand", "patents", "dynamic", "forward"]
)
def test_moments_and_structural_models(precision, name):
    if name in MODELS:
        model, frame = MODELS[name][0], survey()
        frame = frame.assign(x=frame.x / 10)
        problem = model.specify(frame, START).problem(frame)
    else:
        model = simulated.DISCRETE if name == "moments" else simulated.REWEIGHTED
        data = simulated.binary_data(np.random.default_rng(0), 8)
        problem = model.bind(data, start=simulated.BINARY)
    function = problem.moments if problem.log_likelihood is None else problem.log_likelihood
    unit, uniforms = jax.tree.map(lambda x: x[0], problem.data), jnp.full((8, problem.n_dims), 0.5)

    def value(params):
        if problem.moments is None:
            return function(params, unit, uniforms)
        return function.evaluate(params, unit, function.prepare(problem.start, unit, uniforms))

    assert gpu_faults(jax.jacfwd(value), problem.start) == []


def test_indirect_inference(precision):
    def estimate(y):
        auxiliary, uniforms = estimators.Autoregression(3), jnp.full((4, 51), 0.5)
        return estimators.indirect_inference(
            simulated.ma_simulate, auxiliary, simulated.MA, y, uniforms
        )

    assert gpu_faults(estimate, np.ones(50)) == []


def test_a_problem_with_a_network_for_its_mean(precision):
    problem = PROBLEMS["MixedLogit"](jaxsim.MixedLogit)
    problem = problem.with_mean(lambda network, unit: jax.vmap(jax.vmap(network))(unit["x"]))
    start = {**problem.start, "mean": eqx.nn.Linear(2, "scalar", key=jax.random.key(0))}
    solver = estimators.Minibatch(optax.adam(0.1), finish=False)

    def fit(data):
        uniforms = jnp.full((problem.n_units, 8, problem.n_dims), 0.5)
        return estimators.msl(problem.log_likelihood, start, data, uniforms, solver=solver)

    assert gpu_faults(fit, problem.data) == []


CACHED_FIT = """
import collections, json, sys
import jax, jaxsim

slow = [name for name in ("pandas", "scipy.stats") if name in sys.modules]
events = collections.Counter()
jax.monitoring.register_event_listener(lambda event, **_: events.update([event.split("/")[-1]]))

from samples import choice_data, choice_frame

data = choice_data(choice_frame(int(sys.argv[1]), 100, 4, sd=(1, 0, 0)))
result = jaxsim.fit(jaxsim.MixedLogit("a + b", random={"a": "normal"}), data, n_draws=64)
print(json.dumps({"slow": slow, "converged": bool(result.converged), **events}))
"""


def test_a_second_process_takes_its_whole_fit_from_the_persistent_cache(tmp_path):
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")]),
        "JAX_ENABLE_COMPILATION_CACHE": "true",
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        # By default JAX keeps only programs that took a second to compile.
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def run(seed):
        command = [sys.executable, "-c", CACHED_FIT, str(seed)]
        child = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert child.returncode == 0, child.stderr
        return json.loads(child.stdout)

    # The second has other data of the same shape, so no value may be baked into a program.
    first, second = run(0), run(1)
    assert first["converged"] and second["converged"]
    assert first["slow"] == []
    assert first["cache_misses"] > 0
    assert "cache_misses" not in second
    assert second["cache_hits"] == second["compile_requests_use_cache"] > 0
