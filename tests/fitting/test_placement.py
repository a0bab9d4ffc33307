"""The user's choice of devices decides where the data go, and where every program runs."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import collections, contextlib, gc, json, warnings
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 5)
import jaxsim, simulated
from accelerators import like_a_gpu
from jaxsim.runtime import Compiling, _room
from samples import choice_data, choice_frame

warnings.simplefilter("ignore", jaxsim.SimulationWarning)
warnings.filterwarnings("ignore", "These ratios")
DEVICES, call = jax.devices(), Compiling.__call__
held, used, asked = collections.Counter(), set(), set()

def watched(program, piece):
    now = collections.Counter()
    for array in jax.live_arrays():
        for device in array.sharding.device_set:
            now[device.id] += int(np.prod(array.sharding.shard_shape(array.shape))) * array.itemsize
    held.update(now - held)
    for sharding in jax.tree.leaves(program.executable.result().output_shardings):
        used.update(device.id for device in sharding.device_set)
    return call(program, piece)

def observed(work):
    gc.collect()
    for record in held, used, asked:
        record.clear()
    work()
    return {"held": [held[k] for k in range(5)], "used": sorted(used), "asked": sorted(asked)}

Compiling.__call__, room_of = watched, _room.room_of
_room.room_of = lambda device: (asked.add(device.id), room_of(device))[1]
frame = choice_frame(0, 8000, 6, sd=(1, 0, 0))
large, small = choice_data(frame), choice_data(frame[frame.person < 200])
model = jaxsim.MixedLogit("a + b + c + I(a * b) + I(b * c) + I(a * c)", random={"a": "normal"})
series = jaxsim.Simulation(simulated.ma_simulate, simulated.autocovariances, shape=2001)
y, found = simulated.ma_data(np.random.default_rng(0)), {}

def session(**options):
    result = jaxsim.fit(model, small, n_draws=8, adapt=False, **options)
    result.shares(n_draws=8), result.willingness_to_pay("b", "c"), result.bootstrap(3)
    jaxsim.fit(series, y, start=simulated.MA, n_draws=64, draws="random", **options)

def on_arrays(device):
    with jax.default_device(device):
        problem = jaxsim.Logit("a").bind(small)
    problem = jax.device_put(problem, device)
    assert problem.total(problem.start).devices() == {device}

found["named"] = observed(lambda: session(devices=DEVICES[3:]))
with jax.default_device(DEVICES[2]):
    found["default"] = observed(session)
found["committed"] = observed(lambda: on_arrays(DEVICES[4]))
with like_a_gpu():
    for dtype in "float64", "float32":
        options = {"n_draws": 8, "devices": DEVICES[1:], "dtype": dtype}
        found[dtype] = observed(lambda: jaxsim.fit(model, large, **options))
print(json.dumps(found))
"""


def test_the_data_and_the_programs_go_where_the_user_says():
    tests = Path(__file__).parents[1]
    variables = {"PYTHONPATH": f"{tests}{os.pathsep}{tests.parent}", "JAX_PLATFORMS": "cpu"}
    environment = os.environ | variables | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    output = subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment, timeout=900)
    found = json.loads(output.splitlines()[-1])

    for name, chosen in ("named", [3, 4]), ("default", [2]):
        assert found[name]["used"] == chosen
        assert [k for k, size in enumerate(found[name]["held"]) if size] == chosen
        # Blocks are sized for the first of them, in helper threads too.
        assert found[name]["asked"] == chosen[:1]
    assert found["committed"]["asked"] == [4]

    # Beside the design lie the choices, the weights and the proposals, and a few empty slots.
    quarter = 8000 * 6 * 4 * 6 * 8 / 4
    for dtype, size in ("float64", quarter), ("float32", quarter / 2):
        assert found[dtype]["held"][0] == 0
        assert found[dtype]["held"][1:] == pytest.approx([1.1 * size] * 4, rel=0.09)
