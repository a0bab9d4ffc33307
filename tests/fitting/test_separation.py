"""Outcomes that a term predicts perfectly are named alike, whatever the data and the draws."""

import jax.numpy as jnp
import numpy as np
import pytest
from samples import choice_data, choice_frame, panel_frame, study
from scipy import optimize

import jaxsim
from jaxsim import FitWarning, MixedLogit, PanelData, fit
from jaxsim.models import Comparisons, separating

RANDOM = {"a": "normal"}


def choices(seed):
    frame = choice_frame(seed, 60, 4, sd=(0.8, 0.6, 0))
    few = frame.chosen * (frame.person < 3) * 1.0
    return choice_data(frame.assign(d=few, e=frame.c + few, every=frame.chosen * 1e-3))


def panel(seed):
    frame = panel_frame(seed, 80, 4)
    few = ~frame.up & ((~frame.up).cumsum() <= 5)
    return PanelData(frame.assign(d=few * 1.0, y=frame.y.clip(0)), unit="unit", time="time")


def own_logit(params, unit, uniforms):
    index = params["a"] + params["b"] * unit["x"] + params["d"] * unit["d"]
    return -jnp.logaddexp(0, jnp.where(unit["up"], -index, index)).sum()


CASES = {
    "some choices": (MixedLogit("a + b + c + d", random=RANDOM), choices, {}, "d"),
    "every choice": (MixedLogit("a + b + c + every", random=RANDOM), choices, {}, "every"),
    "a difference": (MixedLogit("a + b + c + e", random=RANDOM), choices, {}, "c, e"),
    "logit": (jaxsim.Logit("a + b + c + d"), choices, {}, "d"),
    "probit": (
        jaxsim.MultinomialProbit("a + d", errors="independent"),
        choices,
        {"n_draws": 16},
        "d",
    ),
    "panel probit": (jaxsim.PanelProbit("up ~ x + d"), panel, {}, "d"),
    "Tobit": (jaxsim.PanelTobit("y ~ x + d", errors="independent"), panel, {}, "d"),
    "own": (
        jaxsim.Likelihood(own_logit, n_dims=0),
        panel,
        {"start": dict.fromkeys("abd", 0.0)},
        "d",
    ),
}


@pytest.mark.parametrize("n_seeds", [4, study(100)])
@pytest.mark.parametrize("name", CASES)
def test_the_same_terms_are_blamed_on_every_seed(name, n_seeds):
    model, make, options, blamed = CASES[name]
    for seed in range(n_seeds):
        with pytest.warns(FitWarning, match=f"No finite maximum.* as {blamed} run off"):
            result = fit(model, make(seed), seed=seed, **options)
        assert not result.converged and result.bse.isna().all()


def test_the_bound_that_the_message_offers_gives_a_maximum():
    result = fit(CASES["some choices"][0], choices(0), bounds={"d": (None, 5)})
    assert result.converged and "d" in result.on_boundary


@pytest.mark.parametrize("kind", ["lognormal", "censored_normal"])
def test_a_coefficient_that_cannot_have_the_datas_sign(kind):
    with pytest.warns(FitWarning, match="that of b is about -.*'negative_lognormal'"):
        fit(MixedLogit("a + b + c", random={"b": kind}), choices(0), n_draws=64, adapt=False)


@pytest.mark.parametrize("seed", range(40))
def test_separation_exists_unless_positive_weights_balance_the_rows(seed):
    """Stiemke's theorem gives the other side of the same question."""
    rng = np.random.default_rng(seed)
    rows = (rng.integers(-3, 5, (rng.integers(4, 14), 3))).astype(float)
    balance = optimize.linprog(np.ones(len(rows)), A_eq=rows.T, b_eq=np.zeros(3), bounds=(1, None))
    free = np.ones(3, dtype=bool)
    blamed = separating(Comparisons(rows * 10.0 ** rng.integers(-6, 7, 3)), free, free)
    assert blamed.any() == (not balance.success)
