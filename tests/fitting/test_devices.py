"""Devices must be set up before JAX starts, so these fits run in processes of their own."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from samples import electricity, probit_reference, study

import jaxsim

SETUP = """
import json, sys, jax
jax.config.update("jax_num_cpu_devices", {n_devices})
{distribute}
import jaxsim
from samples import choice_data, choice_frame
frame = choice_frame(0, 203, 5, sd=(1, 0.5, 0), ragged=True)
model = jaxsim.MixedLogit("a + b + c", random={{"a": "normal", "b": "normal"}})
def figures(frame, devices):
    result = jaxsim.fit(model, choice_data(frame), devices=devices)
    tables = result.params, result.bse, result.with_cov("opg").bse, result.simulation_error
    return [result.llf, result.nobs, result.n_draws, *(x for table in tables for x in table)]
"""

SEVERAL_DEVICES = """
jax.config.update("jax_enable_x64", True)
problem = model.bind(choice_data(frame))
stream = jaxsim.draws.Stream(jax.random.key(0), 203, 32, 2)
def slope(weights, devices):
    parts = problem.log_likelihood, problem.start, problem.data, stream
    return jaxsim.estimators.msl(*parts, weights=weights, devices=devices).params["mean"][0]
slopes = [jax.grad(slope)(problem.weights, n).tolist() for n in (None, 4)]
print(json.dumps([[figures(frame, n) for n in (1, 2, 4)], slopes]))
"""

# Gloo would listen on the host's own address, so its collectives are bound to loopback too.
DISTRIBUTE = """
from jax._src import xla_bridge
from jax._src.lib import _jax
original = _jax.make_gloo_tcp_collectives
_jax.make_gloo_tcp_collectives = lambda **options: original(**options, hostname="127.0.0.1")
rank, address = int(sys.argv[1]), sys.argv[2]
jax.distributed.initialize(
    address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
)
"""


def start(script, *args):
    tests = Path(__file__).parents[1]
    paths = os.pathsep.join([str(tests), str(tests.parent)])
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    return subprocess.Popen(
        [sys.executable, "-c", script, *args],
        env=environment
        | {"PYTHONPATH": paths, "JAX_PLATFORMS": "cpu", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"},
        stdout=subprocess.PIPE,
        text=True,
    )


def answers(*children):
    try:
        return [
            json.loads(child.communicate(timeout=400)[0].splitlines()[-1]) for child in children
        ]
    finally:
        for child in children:
            child.kill()


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


# Each fit takes a function that keeps a process's share of 121 units, given their numbers.
EVERY_METHOD = """
import warnings, numpy as np, simulated as s
from samples import panel_frame
from jaxsim import estimators, runtime
warnings.simplefilter("ignore", jaxsim.SimulationWarning)
# Units of different lengths then form two groups.
runtime._lengths._SLOTS_WORTH_A_GROUP = 50
frame = frame[frame.person < 124].assign(person=lambda f: f.person.clip(lower=3))
rows, units = panel_frame(0, 121, 3), s.lognormal_data(np.random.default_rng(0), 121)

def shared_fits(is_own, devices):
    choices = choice_data(frame[is_own(frame.person - 3)])
    panel = jaxsim.PanelData(rows[is_own(rows.unit)], unit="unit", time="time")
    own = {name: values[is_own(np.arange(121))] for name, values in units.items()}
    mixed, few = jaxsim.MixedLogit("a + b", random={"a": "normal"}), {"n_draws": 16}
    jobs = [(mixed, choices, {"method": method, **few}) for method in ("msl", "msm")]
    probit = jaxsim.PanelProbit("up ~ x")
    jobs += [(probit, panel, {"method": method, **few}) for method in ("mss", "sem", "mass")]
    jobs += [(s.CROSS_SECTION, own, {"start": s.LOGNORMAL})]
    return [jaxsim.fit(model, data, devices=devices, **options) for model, data, options in jobs]

def numbers(results):
    assert all(result.converged for result in results)
    return [x for r in results for table in (r.params, r.bse, r.simulation_error) for x in table]
"""

IN_ONE_PROCESS = """
jax.config.update("jax_enable_x64", True)
y, rng = s.ma_data(np.random.default_rng(0), 20_000), np.random.default_rng(1)
series, auxiliary = rng.random((5, 20_001)), estimators.Autoregression(2)
simulation = jaxsim.Simulation(s.ma_simulate, auxiliary, shape=20_001)
few, uniforms = {"n_replications": 32}, rng.random((121, 4, 1))

def others(devices):
    method = jaxsim.Indirect(**few)
    result = jaxsim.fit(simulation, y, start=s.MA, n_draws=4, method=method, devices=devices)
    parts = s.ma_simulate, auxiliary, s.MA, y, series
    estimates = [
        estimators.msm(s.lognormal_moments, s.LOGNORMAL, units, uniforms, devices=devices),
        estimators.indirect_inference(*parts, devices=devices, **few),
    ]
    values = [float(x) for one in estimates for x in (*one.params.values(), *one.cov[0])]
    return numbers([result]) + values

devices = json.loads(sys.argv[1])
print(json.dumps([numbers(shared_fits(lambda unit: unit >= 0, devices)), others(devices)]))
"""

IN_TWO_PROCESSES = """
try:
    jaxsim.fit(jaxsim.Simulation(s.ma_simulate, s.autocovariances, shape=9), np.arange(8.0),
               start=s.MA, devices=jax.devices())
except jaxsim.ModelError as error:
    refusal = str(error)
print(json.dumps([numbers(shared_fits(lambda unit: (unit >= 50) == rank, jax.devices())), refusal]))
"""


def test_every_method_gives_one_answer_on_two_devices_and_in_two_processes():
    script = SETUP.format(n_devices=2, distribute="") + EVERY_METHOD + IN_ONE_PROCESS
    alone, on_two = answers(start(script, "null"), start(script, "2"))
    script = SETUP.format(n_devices=1, distribute=DISTRIBUTE) + EVERY_METHOD + IN_TWO_PROCESSES
    address = free_address()
    by_processes = answers(*(start(script, str(rank), address) for rank in range(2)))
    # Only the order of sums differs.
    np.testing.assert_allclose(on_two[1], alone[1], rtol=0, atol=1e-7)
    for figures, _ in (on_two, *by_processes):
        np.testing.assert_allclose(figures, alone[0], rtol=0, atol=1e-7)
    assert all("all its data in one process" in refusal for _, refusal in by_processes)


@pytest.mark.study
def test_devices_and_processes_agree():
    [(by_devices, slopes)] = answers(
        start(SETUP.format(n_devices=4, distribute="") + SEVERAL_DEVICES)
    )
    address = free_address()
    script = SETUP.format(n_devices=2, distribute=DISTRIBUTE)
    script += "print(json.dumps(figures(frame[(frame.person >= 90) == rank], jax.devices())))"
    by_processes = answers(*(start(script, str(rank), address) for rank in range(2)))
    for other in by_devices[1:] + by_processes:
        np.testing.assert_allclose(other, by_devices[0], rtol=0, atol=1e-8)
    np.testing.assert_allclose(*slopes, rtol=0, atol=1e-10)


def test_too_many_devices_are_refused():
    with pytest.raises(jaxsim.ModelError, match="jax_num_cpu_devices"):
        jaxsim.fit(jaxsim.Logit("a"), None, devices=999)


@pytest.mark.parametrize("name", ["electricity", "random_effect", study("random_effect_ar1")])
def test_float32_lands_beside_float64(reference, data_file, name):
    case = (
        electricity(data_file)
        if name == "electricity"
        else probit_reference(reference, "union_probit", name)[:2]
    )
    double, single = (jaxsim.fit(*case, n_draws=256, dtype=dtype) for dtype in (None, "float32"))
    assert single.converged and single.llf != double.llf
    assert (np.abs(single.params - double.params) < 0.02 * double.bse).all()
    np.testing.assert_allclose(single.bse, double.bse, rtol=0.01)
