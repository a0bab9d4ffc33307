"""Nothing waits for ever. Each case has a process of its own, which is ended if it does."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from samples import study

from jaxsim.runtime import compiled

TESTS = Path(__file__).parents[1]
needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="forks")


def output_of(script, *arguments, timeout=240):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (TESTS.parent, TESTS)))}
    command = [sys.executable, "-W", "ignore", "-c", script, *map(str, arguments)]
    ran = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=timeout)
    assert ran.returncode == 0, ran.stderr
    return ran.stdout.split()


SYSTEMS = """
import sys, jax, jax.numpy as jnp, numpy as np, jaxsim

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
rng = np.random.default_rng(0)
data = {"a": rng.normal(size=(40, 12, 30, 30)) / 20, "y": 1 + rng.normal(size=(40, 30))}

def log_likelihood(params, unit, uniforms):
    # Independent batches, which XLA runs side by side.
    inverses = [jnp.linalg.inv(k * jnp.eye(30) + params["b"] * unit["a"]) for k in (1, 2, 3)]
    mean = params["m"] + (inverses[0] * inverses[1] * inverses[2]).sum(axis=(0, 2)) - 2
    return -((unit["y"] - mean) ** 2).sum() / 2

def simulate(params, data, uniforms):
    return {"y": params["m"] + jaxsim.normal.quantile(uniforms)}

model = jaxsim.Likelihood(log_likelihood, n_dims=0, simulate=simulate, shape=(40, 30))
start = {"m": 0.9, "b": 0.1}
fits = [jaxsim.fit(model, data, start=start) for _ in range(int(sys.argv[1]))]
print(sum(result.converged for result in fits), len(fits[0].bootstrap(4).fits))
shared = jaxsim.fit(model, data, start=start, devices=2).params
on_arrays = jaxsim.estimators.msl(log_likelihood, start, data, np.zeros((40, 1, 0))).params
print(*(abs(other["m"] - fits[0].params["m"]) < 1e-6 for other in (shared, on_arrays)))

def inverses(p):
    return sum(jnp.linalg.inv(k * jnp.eye(30) + p["b"] * data["a"]).mean() for k in (1, 2, 3))

for errors in ("delta", jaxsim.KrinskyRobb(n_simulations=20)):
    assert fits[0].derive(inverses, errors=errors).bse.item() > 0
"""


@pytest.mark.parametrize("n_fits", [2, study(200)])
def test_a_likelihood_that_solves_batches_of_systems_ends(n_fits):
    assert output_of(SYSTEMS, n_fits, timeout=240 + 10 * n_fits) == f"{n_fits} 4 True True".split()


FIRST_SOLVE = """
import jax.numpy as jnp, threadpoolctl
from jaxsim.runtime import one_blas_thread

with one_blas_thread():
    jnp.linalg.inv(jnp.eye(3)).block_until_ready()
    pools = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
    print(max((pool["num_threads"] for pool in pools), default=1))
"""


def test_the_blas_that_jax_loads_at_its_first_solve_keeps_to_one_thread():
    """Its threads spin, which on a busy machine turns seconds into minutes."""
    assert output_of(FIRST_SOLVE) == ["1"]


DEMAND = """
import sys, jaxsim, pandas, pyblp
cars = pandas.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION)
model = jaxsim.structural.Demand("prices + hpwt + air + mpd + space")
print(sum(jaxsim.fit(model, cars).converged for _ in range(int(sys.argv[1]))))
"""


@pytest.mark.parametrize("n_fits", [20, study(200)])
def test_demand_fits_in_a_row_end(n_fits):
    assert output_of(DEMAND, n_fits, timeout=240 + n_fits) == [str(n_fits)]


def test_a_split_batch_gives_the_values_of_numpy():
    a = np.random.default_rng(0).normal(size=(3, 7, 25, 25)) + 10 * np.eye(25)
    square = a @ a.swapaxes(2, 3)

    def routines(xp, a, square):
        solved, values = xp.linalg.solve(a, square[..., :2]), xp.linalg.eigvalsh(square)
        return solved, values, xp.linalg.cholesky(square), xp.linalg.svdvals(a[..., :20])

    program = compiled(lambda a, square: routines(jnp, a, square))
    # The matrices are well conditioned, so the two libraries differ by rounding.
    for own, theirs in zip(program(a, square), routines(np, a, square), strict=True):
        np.testing.assert_allclose(own, theirs, rtol=0, atol=1e-11)
    if jax.__version_info__ < (0, 11, 2):
        assert "scan" in str(jax.make_jaxpr(program)(a, square))


FORKS = """
import os, sys, jax.numpy as jnp, numpy as np

def attempt(action):
    if not os.fork():
        try:
            print(action(), flush=True)
        except ValueError as error:
            print("spawn" in str(error) and "refused", flush=True)
        os._exit(0)
    os.wait()

def fitted():
    import jaxsim
    from every_model import choices, survey
    return jaxsim.fit(jaxsim.Logit("x"), choices(survey()))

if sys.argv[1] == "imported first":
    import jaxsim
    attempt(lambda: fitted().converged)
    result = fitted()
    for action in (fitted, result.predict, result.shares, result.bootstrap):
        attempt(action)
    attempt(lambda: len(result.summary()) > 0)
else:
    attempt(lambda: bool(jnp.ones(1)[0]) and fitted().converged)
    np.asarray(jnp.ones(3) + 1)
    attempt(fitted)
"""


@needs_fork
@pytest.mark.parametrize(
    ("order", "expected"),
    [("imported first", ["True", *["refused"] * 4, "True"]), ("never", ["True", "refused"])],
)
def test_only_a_fork_after_jax_has_started_is_refused(order, expected):
    assert output_of(FORKS, order) == expected


ABANDONED = """
import _thread, signal, time, jaxsim
from every_model import choices, survey
from jaxsim.runtime import _pieces, _runner
from jaxsim.runtime._room import n_cores

signal.signal(signal.SIGINT, signal.default_int_handler)
in_threads, begun = _runner.in_threads, {}

def watched(task, pieces, n_threads):
    def counted(piece):
        if piece == 0:
            # Like a signal that comes just before the caller's wait, this one does not wake it.
            time.sleep(0.2)
            _thread.interrupt_main()
        return task(piece)
    return in_threads(counted if len(pieces) > 50 else task, pieces, n_threads)

def counted_units(plan, piece, units=_pieces.Plan.units):
    found = units(plan, piece)
    if len(plan.n_filled) > 50:
        begun[piece] = int((found >= 0).sum())
    return found

_runner.in_threads, _pieces.Plan.units = watched, counted_units
data = choices(survey(n_persons=2000))
try:
    jaxsim.fit(jaxsim.MixedLogit("x", random={"x": "normal"}), data, n_draws=2**23, adapt=False)
except KeyboardInterrupt:
    print(jaxsim.fit(jaxsim.Logit("x"), data).converged, sum(begun.values()) // n_cores())
"""


@needs_fork
def test_ctrl_c_leaves_only_a_few_units_running():
    converged, units_for_each_core = output_of(ABANDONED)
    assert converged == "True" and int(units_for_each_core) <= 4
