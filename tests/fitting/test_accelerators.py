"""What a GPU would be asked to do, checked on the CPU with its block sizes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import simulated
from accelerators import (
    GIGABYTE,
    fit_faults,
    like_a_gpu,
    n_turns,
    recorded_programs,
    scan_lengths,
    turns_without_running,
)
from numpy.testing import assert_allclose
from samples import choice_data, choice_frame, panel_frame

import jaxsim
from jaxsim import MSM, MSS, Indirect, KrinskyRobb, draws, estimators, fit
from jaxsim.runtime import Compiling, Runner, Task, evaluated, side_by_side

pytestmark = pytest.mark.usefixtures("brief_compiling")

MOST_TURNS = 20
MIXED = jaxsim.MixedLogit("a + b + c", random={"a": "normal", "b": "lognormal"})
CHOICES = choice_frame(0, 150, 4, sd=(1.2, 0.3, 0), ragged=True).assign(b=lambda f: -f.b)


def on_choices(model, **options):
    return lambda: (model, choice_data(CHOICES), options)


def on_a_panel(model, **options):
    return lambda: (
        model,
        jaxsim.PanelData(panel_frame(0, 150, 3), unit="unit", time="time"),
        options,
    )


def ar_series(params, data, uniforms):
    shocks = params["sigma"] * jaxsim.normal.quantile(uniforms)
    return jax.lax.scan(lambda y, shock: (params["theta"] * y + shock,) * 2, 0.0, shocks)[1]


def on_a_series(**options):
    model = jaxsim.Simulation(ar_series, estimators.Autoregression(2), shape=4096)
    options |= {"start": simulated.MA, "n_draws": 32}
    return lambda: (model, simulated.ma_data(np.random.default_rng(0), 4096), options)


PROBIT, CHOICE_PROBIT = (
    jaxsim.PanelProbit("up ~ x"),
    jaxsim.MultinomialProbit("a + b + c", errors="independent"),
)
NORMAL = jaxsim.MixedLogit("a + b + c", random={"a": "normal"})
METHODS = {
    "msl": on_choices(MIXED, n_draws=None),
    "msl on mlhs": on_choices(NORMAL, n_draws=100, draws="mlhs"),
    "mss": on_choices(NORMAL, method="mss"),
    "sem": on_choices(NORMAL, method="sem"),
    "msm": on_choices(NORMAL, method=MSM(instruments="iterated")),
    "probit msm": on_choices(CHOICE_PROBIT, method="msm"),
    "probit mss": on_choices(CHOICE_PROBIT, method="mss"),
    "gibbs": on_a_panel(PROBIT, method=MSS(simulator="gibbs", n_sweeps=3)),
    "accept-reject": on_a_panel(PROBIT, method=MSS(simulator="accept_reject")),
    "mass": on_a_panel(jaxsim.PanelTobit("np.maximum(y, 0) ~ x"), method="mass"),
    "indirect": on_a_series(method=Indirect(n_replications=64), draws="random"),
    "pooled": on_a_series(method=Indirect(matching="pooled", n_replications=64)),
    "resampled": on_a_series(method=Indirect(n_replications=128), cov="hac"),
}


def assert_alike(one, other, tolerance):
    assert one.converged and other.converged and one.n_draws == other.n_draws
    assert_allclose((one.params - other.params) / other.bse, 0, atol=tolerance)
    assert_allclose(one.bse, other.bse, rtol=tolerance)


@pytest.mark.parametrize("name", METHODS)
def test_every_method_in_wide_steps_and_in_float32(name):
    model, data, options = METHODS[name]()
    fitted = functools.partial(fit, model, data, **{"n_draws": 32} | options)
    usual = fitted()
    with like_a_gpu():
        wide = fitted()
        with recorded_programs() as programs:
            single = fitted(dtype="float32")
        assert fit_faults(programs) == []
    # Only the order of sums differs.
    assert_alike(wide, usual, 1e-7)
    # A search in float32 stops 0.003 standard errors from its goal, and among jumps 0.2.
    assert_alike(single, usual, 0.2 if name == "accept-reject" else 0.02)
    assert "float64" not in single.message and not single.params.equals(usual.params)


def after_a_fit(result):
    few, drawn = {"n_draws": 64}, KrinskyRobb(n_simulations=70)
    tables = [
        result.elasticities("a", errors=drawn, **few).summary(),
        result.marginal_effects("c", **few).summary(),
        result.willingness_to_pay("b", errors=drawn).summary(),
        result.predict(conditional=True, **few),
        result.bootstrap(3).estimates,
    ]
    return np.concatenate([table.to_numpy(float).ravel() for table in tables])


def test_what_follows_a_fit_in_wide_steps():
    result = fit(MIXED, choice_data(CHOICES), n_draws=32)
    usual = after_a_fit(result)
    with like_a_gpu(), recorded_programs() as programs:
        assert_allclose(after_a_fit(result), usual, rtol=1e-6, atol=1e-10)
        assert fit_faults(programs) == []
    # Krinsky and Robb's points stand side by side.
    assert all(n < 32 for one in programs for n in scan_lengths(one.traced.jaxpr.jaxpr))


def test_the_vehicles_take_few_turns():
    frame = jaxsim.datasets.vehicles()
    data = jaxsim.ChoiceData.from_long(frame, case="person", alternative="alt", choice="chosen")
    others = "person", "alt", "chosen", "non_ev", "non_cng"
    model = jaxsim.MixedLogit(
        " + ".join(name for name in frame if name not in others),
        random={"size": "normal", "luggage_space": "normal"},
        error_components=["non_ev", "non_cng"],
    )
    result = fit(model, data, n_draws=32)
    assert len(result.params) == 25
    # Effects take a pass over the sample for each alternative in which the column moves.
    effects = (
        functools.partial(f, "price") for f in (result.elasticities, result.marginal_effects)
    )
    for call in result.predict, result.shares, *effects:
        with like_a_gpu(), turns_without_running() as turns:
            call()
        assert 0 < sum(turns) <= MOST_TURNS


def many(arrays, n_units):
    """A sample of that many units, which takes no memory."""
    return jax.tree.map(lambda x: np.broadcast_to(x[:1], (n_units, *x.shape[1:])), arrays)


@pytest.mark.parametrize("kind", ["normal", "lognormal"])
def test_proposals_for_100_000_people_take_few_turns(kind, monkeypatch):
    # These are only traced, and a GPU has no loops that guard LAPACK.
    monkeypatch.setattr("jaxsim.runtime._lapack.is_cpu", lambda: False)
    frame = choice_frame(0, 20, 10).eval("d = a * b").eval("e = a * c").eval("f = b * c")
    model = jaxsim.MixedLogit("a + b + c + d + e + f", random=dict.fromkeys("abcdef", kind))
    problem = model.bind(choice_data(frame))
    arrays = many(jax.tree.map(np.asarray, problem.data), 100_000)
    with like_a_gpu():
        with turns_without_running() as turns:
            Runner(arrays).run(problem.log_likelihood.adapted().proposing(problem.start))
        large = type(problem)(problem.log_likelihood, problem.start, arrays, np.ones(100_000))
        traced = jax.make_jaxpr(lambda problem: problem.adapt(problem.start).data)(large)
    assert max(*turns, *scan_lengths(traced.jaxpr)) <= MOST_TURNS


class Planned(Exception):
    pass


@pytest.mark.parametrize(
    "method",
    [
        "msl",
        "mss",
        "sem",
        "mass",
        MSS(simulator="gibbs"),
        MSS(simulator="accept_reject"),
    ],
    ids=str,
)
def test_a_step_on_the_union_panel_takes_few_turns(method, monkeypatch):
    data = jaxsim.PanelData(jaxsim.datasets.unions(), unit="person", time="year")
    formula = "union ~ educ + exper + married + black + hisp"
    launch_of, turns = Runner._launch, []

    def counting(runner, group, task, uniforms):
        launch = launch_of(runner, group, task, uniforms)
        turns.append(n_turns(launch))
        if task.kernel.__name__ == ("_derivatives" if method == "msl" else "_evaluate"):
            raise Planned
        return launch

    monkeypatch.setattr(Runner, "_launch", counting)
    # The pilot's own steps are those of "msl".
    monkeypatch.setattr("jaxsim.fitting.likelihood._by_likelihood.PILOT_DRAWS", 16)
    with like_a_gpu(), pytest.raises(Planned):
        fit(
            jaxsim.PanelProbit(formula, errors="random_effect+ar1"),
            data,
            method=method,
            n_draws=1024,
        )
    assert max(turns) <= MOST_TURNS


@pytest.mark.parametrize(
    ("n_units", "n_cases", "n_columns", "n_classes"), [(150_000, 4, 12, 5), (10**6, 1, 60, 0)]
)
def test_blocks_fit_four_gigabytes(n_units, n_cases, n_columns, n_classes):
    frame = choice_frame(0, 100, n_cases)
    noise = np.random.default_rng(0).normal(size=(n_columns, len(frame)))
    columns = {f"x{k}": values for k, values in enumerate(noise)}
    formula, data = " + ".join(columns), choice_data(frame.assign(**columns))
    model = (
        jaxsim.LatentClassLogit(formula, n_classes=n_classes)
        if n_classes
        else jaxsim.Logit(formula)
    )
    problem = model.bind(data)
    function, arrays = problem.log_likelihood, many(jax.tree.map(np.asarray, problem.data), n_units)
    stream = draws.Stream(jax.random.key(0), n_units, 1, 0)
    with like_a_gpu(4 * GIGABYTE), recorded_programs() as programs:
        runner = Runner(arrays)
        runner.begin(estimators.derivatives_task(function, problem.start, 1, n_units), stream)
        runner.begin(Task(type(function).predict, function, problem.start), stream)
        kept = runner._n_plans_kept() * sum(leaf.nbytes for leaf in arrays.values())
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arrays)
        whole = jax.jit(lambda data: estimators.msl(function, problem.start, data, stream))
        scratch = whole.lower(shapes).compile().memory_analysis().temp_size_in_bytes
    assert len(programs) == 2
    assert max(program.n_bytes for program in programs) + kept < 4 * GIGABYTE
    assert scratch < 4 * GIGABYTE


def test_a_sample_larger_than_the_device_is_streamed():
    data, room = choice_data(choice_frame(0, 3000, 4, sd=(1, 0, 0))), 10**6
    assert NORMAL.bind(data).data["x"].nbytes > room
    usual = fit(NORMAL, data, n_draws=8)
    with like_a_gpu(room), recorded_programs() as programs:
        assert_alike(fit(NORMAL, data, n_draws=8), usual, 1e-7)
    assert max(program.n_bytes for program in programs) < room


def test_given_draws_are_streamed_too(monkeypatch):
    uniforms, room = np.random.default_rng(0).uniform(0.01, 0.99, (150, 4096, 1)), 4 * 10**6
    call, held = Compiling.__call__, []

    def watched(program, piece):
        held.append(sum(array.nbytes for array in jax.live_arrays()))
        return call(program, piece)

    monkeypatch.setattr(Compiling, "__call__", watched)
    with like_a_gpu(room):
        assert fit(NORMAL, choice_data(CHOICES), draws=uniforms).converged
    assert max(held) - min(held) < room / 4 < uniforms.nbytes


@pytest.fixture
def scarce_memory(monkeypatch):
    """Calling it with a number of bytes makes any program that needs more fail as on a GPU."""
    call, refused = Compiling.__call__, []

    def limit(n_bytes):
        def checked(program, piece):
            needed = program.executable.result().memory_analysis().temp_size_in_bytes
            if needed > n_bytes:
                refused.append(needed)
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory.")
            return call(program, piece)

        monkeypatch.setattr(Compiling, "__call__", checked)
        return refused

    return limit


def test_running_out_of_memory_halves_the_block(scarce_memory):
    options = {"n_draws": 32, "adapt": False}
    with like_a_gpu():
        with recorded_programs() as programs:
            usual = fit(NORMAL, choice_data(CHOICES), **options)
        refused = scarce_memory(max(program.n_bytes for program in programs) / 5)
        assert_alike(fit(NORMAL, choice_data(CHOICES), **options), usual, 1e-7)
    # Later steps of the fit remember the smaller block.
    assert 2 <= len(refused) <= 3 and refused[1] <= 0.55 * refused[0]


def test_jobs_side_by_side_are_halved_too_and_one_that_never_fits_says_so(scarce_memory):
    def largest(scales):
        return side_by_side(lambda x: jnp.sort(jnp.sin(x * jnp.arange(1000.0)))[-2], scales)

    scales = np.linspace(1, 2, 101)
    expected = np.sort(np.sin(scales[:, None] * np.arange(1000)))[:, -2]
    with like_a_gpu():
        refused = scarce_memory(200_000)
        assert_allclose(evaluated(largest, scales), expected, rtol=1e-12)
        assert refused
        scarce_memory(100)
        with pytest.raises(jax.errors.JaxRuntimeError, match="no room even for one unit"):
            evaluated(largest, scales)
