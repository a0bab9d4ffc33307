import jax.numpy as jnp
import numpy as np
import pytest
from samples import (
    choice_data,
    choice_frame,
    in_reference_terms,
    logit_reference,
    panel_frame,
    probit_reference,
    study,
)

import jaxsim
from jaxsim import MASS, MSM, MSS, FitWarning, ModelError, SimulationWarning

pytestmark = pytest.mark.usefixtures("brief_compiling")

WHEEZE, UNION = ("wheeze_probit", "ar1"), ("union_probit", "random_effect_ar1")
TRAVEL, YOGURT = ("travel_probit", None), ("yogurt", "")
GIBBS, REJECT = MSS(simulator="gibbs"), MSS(simulator="accept_reject")


@pytest.mark.parametrize(
    ("case", "method", "n_draws"),
    [
        (WHEEZE, "mss", 512),
        (WHEEZE, "sem", 512),
        (WHEEZE, "mass", 256),
        (WHEEZE, REJECT, 1024),
        study(TRAVEL, "msm", 256),
        study(YOGURT, "sem", 512),
        (("training_tobit", "random_effect"), "mss", 512),
        study(WHEEZE, GIBBS, 512),
        study(WHEEZE, MSS(simulator="accept_reject", bound="independent"), 1024),
        study(UNION, "mss", 2048),
        study(UNION, "sem", 2048),
        study(UNION, GIBBS, 1024),
        study(UNION, "mass", 512),
        study(TRAVEL, "mss", 2048),
        study(TRAVEL, "sem", 2048),
        study(YOGURT, "mss", 1024),
    ],
    ids=str,
)
def test_many_draws_reach_the_exact_maximum(reference, data_file, case, method, n_draws):
    name, key = case
    found = logit_reference(reference, data_file, name) if key == "" else None
    model, data, exact, _ = found or probit_reference(reference, name, key)
    result = jaxsim.fit(model, data, method=method, n_draws=n_draws)
    params, errors = in_reference_terms(result, key, "robust")
    gaps = np.abs(params - exact.estimate) / exact.se_hessian
    print(f"largest gap {gaps.max():.3f}")
    assert result.converged and (gaps < 0.25).all()
    # The simulation term adds at most a few per cent with this many draws.
    np.testing.assert_allclose(errors[exact.index], exact.se_robust, rtol=0.06)


def test_finer_cells_bring_a_tobit_to_its_maximum_likelihood():
    data = jaxsim.PanelData(panel_frame(0, 500, 2, gaps=True), unit="unit", time="time")
    model = jaxsim.PanelTobit("I(np.clip(y, -1, 2)) ~ x", lower=-1, upper=2)
    exact = jaxsim.fit(model, data)
    result = jaxsim.fit(model, data, method=MASS(depth=5), n_draws=64)
    assert (np.abs(result.params - exact.params) < 0.25 * exact.bse).all()
    np.testing.assert_allclose(result.bse, exact.bse, rtol=0.03)


LOGIT = jaxsim.MixedLogit("a + b + c", random={"a": "normal"})
FRAME = choice_frame(0, 3000, 1, sd=(1.5, 0, 0), gaps=True)


@pytest.mark.parametrize("instruments", ["crude", "two_step"])
def test_two_draws_of_moments_recover_a_mixed_logit(instruments):
    result = jaxsim.fit(LOGIT, choice_data(FRAME), method=MSM(instruments=instruments), n_draws=2)
    assert result.with_cov("hessian").bse.equals(result.bse)
    assert result.method == "msm" and result.j_test is None
    assert (np.abs(result.params - [1, -0.5, 0.5, 1.5]) < 3.5 * result.bse).all()


def test_the_j_test_finds_an_omitted_regressor_and_no_other():
    frame = FRAME.assign(noise=np.random.default_rng(1).normal(size=len(FRAME)))
    data, options = choice_data(frame), {"n_draws": 32, "method": MSM(extra="c + noise")}
    omitted = jaxsim.fit(jaxsim.MixedLogit("a + b", random={"a": "normal"}), data, **options)
    assert omitted.j_test.df == 2 and omitted.j_test.pvalue < 1e-6 and "J test" in omitted.summary()
    sound = jaxsim.fit(LOGIT, data, n_draws=32, method=MSM(extra="noise"), fixed={"c": 0.5})
    assert sound.j_test.df == 1 and sound.j_test.pvalue > 1e-3


PANEL = jaxsim.PanelData(panel_frame(0, 400, 5, sd=2), unit="unit", time="time")


def test_too_few_accepted_proposals_are_reported():
    method = MSS(simulator="accept_reject", bound="independent", n_proposals=8)
    with pytest.warns(FitWarning, match="accepted none of its 8 proposals"):
        assert not jaxsim.fit(
            jaxsim.PanelProbit("up ~ x"), PANEL, method=method, n_draws=1
        ).converged


def test_a_score_with_too_few_draws_warns_of_its_bias():
    with pytest.warns(SimulationWarning, match="more than noise"):
        jaxsim.fit(jaxsim.PanelProbit("up ~ x"), PANEL, method="mss", n_draws=1, adapt=False)


@pytest.mark.parametrize(
    ("model", "data", "method", "words"),
    [
        (LOGIT, choice_data(FRAME), "mass", "'msl', 'mss', 'msm', 'sem', but not 'mass'"),
        (jaxsim.PanelProbit("up ~ x"), PANEL, "msm", "'msl', 'mss', 'sem', 'mass', but not"),
        (LOGIT, choice_data(FRAME), GIBBS, "'ratio'"),
        (jaxsim.MixedLogit("a", random={"a": "uniform"}), choice_data(FRAME), "sem", "uniform"),
    ],
)
def test_a_method_that_a_model_lacks_lists_those_it_has(model, data, method, words):
    with pytest.raises(ModelError, match=words):
        jaxsim.fit(model, data, method=method)


def test_limits_that_move_are_refused_by_the_latent_score():
    model = jaxsim.LatentNormal(
        lambda p, y: jnp.zeros(2), lambda p, y: jnp.eye(2), lambda p, y: (y + p["cut"], y + jnp.inf)
    )
    with pytest.raises(ModelError, match="limits depend"):
        jaxsim.fit(model, np.zeros((5, 2)), start={"cut": 0.0}, method="sem")
