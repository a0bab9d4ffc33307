"""Misspelt names, requests beyond a limit, and a fit that the user interrupts."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from every_model import MODELS, START, choices, panel, survey

import jaxsim
from jaxsim import DataError, MixedLogit, ModelError, fit, structural
from jaxsim.data import ChoiceDesign

FRAME = survey().assign(price=lambda frame: frame.x)
DATA, MIXED = choices(FRAME), MixedLogit("price", random={"price": "normal"})


@pytest.mark.parametrize(
    ("call", "meant"),
    [
        (lambda: fit(MixedLogit("prise"), DATA), "price"),
        (lambda: fit(MixedLogit("np.log(Price)"), DATA), "price"),
        (lambda: fit(MixedLogit("price", random={"PRICE": "normal"}), DATA), "price"),
        (lambda: MixedLogit("price", random={"price": "log-normal"}), "lognormal"),
        (lambda: fit(MixedLogit("price", base="Train"), DATA), "train"),
        (lambda: fit(MixedLogit("x", error_components={"a": ["buss"]}), DATA), "bus"),
        (lambda: fit(jaxsim.MultinomialProbit("x", scale="trian"), DATA), "train"),
        (lambda: jaxsim.MultinomialProbit("x", errors="heteroscedastic"), "heteroskedastic"),
        (lambda: jaxsim.PanelProbit("y ~ x", errors="random_effects"), "random_effect"),
        (lambda: structural.Entry("y ~ x", market="id", order="profits"), "profit"),
        (lambda: fit(MIXED, DATA, start={"sd(prise)": 1}), r"sd\(price\)"),
        (lambda: fit(MIXED, DATA, fixed={"Price": 1}), "price"),
        (lambda: fit(MIXED, DATA, draws="Halton"), "halton"),
        (lambda: fit(MIXED, DATA, method="MSL"), "msl"),
        (lambda: fit(MIXED, DATA, cov="hesian"), "hessian"),
        (lambda: fit(MIXED, DATA, cluster="towns"), "town"),
        (lambda: jaxsim.MSS(simulator="gibs"), "gibbs"),
    ],
)
def test_a_misspelt_name_gets_the_nearest(call, meant):
    with pytest.raises((DataError, ModelError), match=rf"(Did you mean '|Try |can use: ){meant}"):
        call()


@pytest.mark.parametrize(
    ("call", "meant"),
    [
        (lambda: fit(MIXED, DATA, ndraws=8), "n_draws"),
        (lambda: choices(FRAME, availability="y"), "available"),
        (lambda: panel(FRAME, weights="w"), "weight"),
        (lambda: jaxsim.Logit("x", constant=True), "constants"),
        (lambda: jaxsim.RankOrderedProbit("x", error="general"), "errors"),
        (lambda: structural.Demand("x", instrument=["z"]), "instruments"),
        (lambda: jaxsim.MSM(weightings="optimal"), "weighting"),
        (lambda: jaxsim.AutoDraws(tolerence=0.1), "tolerance"),
    ],
)
def test_a_misspelt_keyword_gets_the_nearest(call, meant):
    with pytest.raises(TypeError, match=f"Did you mean '{meant}'"):
        call()


def never_called(*_):
    raise AssertionError("The limit should have been met first.")


def own(n_dims):
    return jaxsim.Likelihood(never_called, n_dims=n_dims)


def long_panel():
    return jaxsim.PanelData({"id": np.zeros(2001), "y": np.arange(2001) % 2}, unit="id")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(MIXED, DATA, n_draws=10**10), "1,073,741,824.*10,000,000,000"),
        (lambda: fit(MIXED, DATA, n_draws=jaxsim.AutoDraws(limit=2**31)), "1,073,741,824"),
        (lambda: fit(own(30_000), FRAME, start=START), "21,201 dimensions.*30,000"),
        (lambda: fit(own(10), FRAME, start=START, n_draws=10**8), "memory.*268,435,456"),
        (lambda: fit(MODELS["entry"][0], FRAME, n_draws=10**7), "memory.*268,435,456"),
        (lambda: fit(own(0), FRAME, start={"b": np.zeros(6000)}), "6,000 parameters.*5,000"),
        (lambda: fit(jaxsim.PanelProbit("y ~ 1"), long_panel()), "2,001 dimensions.*2,000"),
        (lambda: fit(jaxsim.PanelProbit("y ~ 1", errors="general"), long_panel()), "2001.* 30"),
    ],
)
def test_a_request_beyond_a_limit_is_refused_with_the_figure(call, message):
    with pytest.raises(ModelError, match=message):
        call()


def test_arrays_larger_than_the_memory_are_refused_before_they_are_made(monkeypatch):
    monkeypatch.setattr(os, "sysconf", {"SC_PAGE_SIZE": 1000, "SC_PHYS_PAGES": 10**6}.get)
    n = 40_000
    rows = pd.DataFrame({"id": np.maximum(np.arange(n), n // 2), "x": np.arange(n), "y": 0})
    with pytest.raises(DataError, match="20,000 by 20,001 numbers.*3.2 GB.*has 1.0 GB.*padded"):
        jaxsim.PanelData(rows, unit="id")
    data = jaxsim.ChoiceData.from_wide(rows, alternatives=[0, 1], varying=[], choice="y")
    with pytest.raises(DataError, match="dummies of 'x'.*25.6 GB"):
        ChoiceDesign("0 | C(x)", data)


LONG_FIT = """
import os, signal, threading, jaxsim
from every_model import choices, survey
from jaxsim.runtime import _runner

# A test runner may have told its children to ignore the signal.
signal.signal(signal.SIGINT, signal.default_int_handler)
in_threads = _runner.in_threads

def announced(*args):
    timer = threading.Timer(0.5, print, ["in a long step"], {"flush": True})
    timer.start()
    found = in_threads(*args)
    timer.cancel()
    return found

_runner.in_threads = announced
model = jaxsim.MixedLogit("x", random={"x": "normal"})
try:
    jaxsim.fit(model, choices(survey(n_persons=500)), n_draws=2**28, adapt=False)
except KeyboardInterrupt:
    print("stopped", flush=True)
    os._exit(0)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_a_fit_in_a_step_that_would_take_hours():
    tests = Path(__file__).parents[1]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (tests.parent, tests)))}
    command = [sys.executable, "-c", LONG_FIT]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as child:
        try:
            assert child.stdout.readline() == "in a long step\n"
            child.send_signal(signal.SIGINT)
            # It takes a fraction of a second. The rest is for a busy machine.
            assert child.communicate(timeout=5)[0] == "stopped\n"
        finally:
            child.kill()
