"""Utility functions, held to formulas, to NumPy and to Biogeme's Box-Cox logit."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from derivative_checks import check_derivatives
from numpy.testing import assert_allclose
from samples import choice_data, choice_frame, swissmetro

import jaxsim
from jaxsim import DataError, FitWarning, LatentClassLogit, Logit, MixedLogit, ModelError, fit

pytestmark = pytest.mark.usefixtures("brief_compiling")

FRAME = choice_frame(0, 150, 5, sd=(0.8, 0.3, 0), ragged=True, gaps=True)
FRAME = FRAME.assign(
    time=np.exp(FRAME.a / 2),
    kind=np.array(["old", "new", "used"])[FRAME.index % 3],
    age=np.sin(FRAME.person),
)
DATA = choice_data(FRAME)
DEARER = choice_data(FRAME.assign(b=FRAME.b + (FRAME.alt == "w")))
ZEROS = dict.fromkeys("abc", 0.0)
BOX_COX = {"time": 1.0, "power": 0.8, "b": -0.3}


def linear(params, case):
    return sum(params[name] * case[name] for name in "abc")


def box_cox(params, case):
    time = (case["time"] ** params["power"] - 1) / params["power"]
    return params["time"] * time + params["b"] * case["b"]


def assert_same_table(ours, theirs, tolerance=1e-8):
    assert ours.params.index.equals(theirs.params.index)
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], atol=tolerance, rtol=0)


@pytest.mark.filterwarnings("ignore:.*Fieller")
@pytest.mark.parametrize(
    ("kind", "options", "how"),
    [
        (Logit, {}, {}),
        (
            MixedLogit,
            {"random": {"a": "normal"}, "shifts": {"a": "age"}},
            {"adapt": False, "n_draws": 64},
        ),
        (LatentClassLogit, {"n_classes": 2, "membership": "age"}, {"n_starts": 3}),
    ],
)
def test_a_linear_function_is_the_formula(kind, options, how):
    ours = fit(kind(linear, **options), DATA, start=ZEROS, **how)
    theirs = fit(kind("a + b + c", **options), DATA, **how)
    assert ours.params.index.equals(theirs.params.index)
    # Both are Newton's last step from the same maximum.
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], atol=1e-8, rtol=0)
    assert_allclose(ours.predict(DEARER), theirs.predict(DEARER), atol=1e-8)
    few = {"n_draws": 64}
    for ask in (
        lambda r: r.marginal_effects("a", **few),
        lambda r: r.surplus_change("b", DEARER, **few),
    ):
        assert_same_table(ask(ours), ask(theirs))
    # A mean over random tastes is simulated here, and exact there.
    money = (result.willingness_to_pay("b") for result in (ours, theirs))
    assert_same_table(*money, 1e-3 if kind is MixedLogit else 1e-8)
    assert ours.simulate(seed=1).choice.tolist() == theirs.simulate(seed=1).choice.tolist()
    if kind is MixedLogit:
        # These two take different draws round each posterior.
        own = [r.individual_coefficients().mean for r in (ours, theirs)]
        assert_allclose(*own, atol=0.01)
        tests = [r.mixing_test(["c", "time"]).statistic for r in (ours, theirs)]
        assert_allclose(*tests, atol=0.02)


def test_the_box_cox_logit_on_swissmetro(data_file, reference):
    def utility(params, case):
        time = (case["time"] ** params["boxcox[time]"] - 1) / params["boxcox[time]"]
        constants = sum(
            params[f"const[{m}]"] * (case["alternative"] == m) for m in ("TRAIN", "CAR")
        )
        return params["time"] * time + params["cost"] * case["cost"] + constants

    exact = reference("swissmetro_gev")["box_cox"]
    start = dict.fromkeys(exact["estimate"], 0.0) | {"boxcox[time]": 1.0}
    result = fit(Logit(utility), swissmetro(data_file), start=start)
    # The reference has ten digits, and a gradient of 6e-9.
    assert_allclose(result.llf, exact["log_likelihood"], atol=1e-7, rtol=0)
    assert_allclose(result.params, pd.Series(exact["estimate"]), atol=1e-7)
    assert_allclose(result.bse, pd.Series(exact["se_robust"]), atol=1e-7)


@pytest.fixture(scope="module")
def curved():
    return fit(Logit(box_cox), DATA, start=BOX_COX)


def test_willingness_to_pay_is_a_ratio_of_derivatives(curved):
    p, offered = curved.params, FRAME[FRAME.offered]
    ratios = -p["time"] * offered.time ** (p["power"] - 1) / p["b"]
    expected = ratios.groupby(offered.person).mean().mean()
    assert_allclose(curved.willingness_to_pay("b").params, [expected], rtol=1e-10)
    with pytest.raises(ModelError, match="no numeric column"):
        curved.willingness_to_pay("b", "power")
    with pytest.raises(ModelError, match="one marginal utility"):
        curved.surplus_change("time", DEARER)


def test_the_mean_over_a_wide_lognormal_price_is_its_closed_form():
    held = {"a": 1.0, "b": -1.0, "sd(b)": 2.0}
    options = {"start": ZEROS, "fixed": held, "adapt": False, "n_draws": 4096}
    result = fit(MixedLogit(linear, random={"b": "negative_lognormal"}), DATA, **options)
    assert_allclose(result.willingness_to_pay("b", "a").params, np.exp(1 + 2), rtol=1e-3)


def test_a_saved_result_opens_with_its_model(curved, tmp_path):
    curved.save(path := tmp_path / "fit.jaxsim")
    with pytest.raises(ModelError, match="model="):
        jaxsim.load(path).predict()
    for copy in (jaxsim.load(path, model=Logit(box_cox)), pickle.loads(pickle.dumps(curved))):
        assert copy.predict().equals(curved.predict())


def test_derivatives_are_exact_and_ignore_what_is_not_on_offer():
    def spoilt(params, case):
        bad = jnp.log(params["b"] ** 2 * case["available"] - ~case["available"])
        return box_cox(params, case) + 0.1 * bad * case["c"] + params["xi"] * case["a"]

    random = {"time": "lognormal", "xi": "standard_normal"}
    model = MixedLogit(spoilt, random=random, error_components={"pair": ["w", "x"]})
    long = choice_frame(1, 6, 20, ragged=True, gaps=True).assign(time=lambda f: np.exp(f.a / 2))
    problem = model.bind(choice_data(long), start=BOX_COX)
    check_derivatives(problem.adapt(problem.start))


def test_text_columns_are_compared_with_their_labels():
    def coded(params, case):
        flags = case["kind"] == "new", case["kind"] != "old", case["alternative"].isin(["w", "x"])
        return jnp.stack(flags, axis=1) @ params["beta"]

    model = Logit(coded, labels={"beta": ["new", "recent", "first"]})
    ours = fit(model, DATA, start={"beta": np.zeros(3)})
    flags = {"p": FRAME.kind == "new", "q": FRAME.kind != "old", "r": FRAME.alt.isin(["w", "x"])}
    theirs = fit(
        Logit("p + q + r"), choice_data(FRAME.assign(**{k: 1.0 * x for k, x in flags.items()}))
    )
    assert ours.params.index[0] == "beta[new]"
    assert_allclose(ours.params, theirs.params, atol=1e-8)
    with pytest.raises(DataError, match="'kind' holds 'hired'"):
        ours.predict(choice_data(FRAME.replace("used", "hired")))


def test_other_alternatives_need_a_function_that_ignores_positions(curved):
    fewer = choice_data(FRAME[FRAME.alt != "w"], choice=None)
    assert curved.predict(fewer).columns.tolist() == list("xyz")
    placed = Logit(lambda p, case: p["a"] * case["a"] + p["w"] * (jnp.arange(4) == 0))
    with pytest.raises(DataError, match="positions"):
        fit(placed, DATA, start={"a": 0.0, "w": 0.0}).predict(choice_data(FRAME.replace("w", "zz")))


@pytest.mark.parametrize(
    ("function", "error", "words"),
    [
        (lambda p, c: (p["a"] * c["a"]).sum(), ModelError, r"shape \(4,\).*gave shape \(\)"),
        (lambda p, c: p["a"] * c["tim"], DataError, "no column 'tim'. Did you mean 'time'"),
        (lambda p, c: p["aa"] * c["a"], ModelError, "'aa', which is not in start"),
        (lambda p, c: p["a"] * (c["kind"] == "New"), ModelError, "no label 'New'"),
        (lambda p, c: p["a"] * c["kind"], ModelError, "'kind' holds labels"),
        (lambda p, c: p["a"] * np.log(c["time"]), ModelError, "cannot trace"),
    ],
)
def test_a_faulty_function_is_explained(function, error, words):
    with pytest.raises(error, match=words):
        fit(Logit(function), DATA, start={"a": 0.0})


def test_nan_names_the_function_and_the_unit():
    def logged(params, case):
        return params["a"] * jnp.log(case["time"])

    frame = FRAME.assign(time=FRAME.time.mask(FRAME.person == 7, -1))
    with pytest.warns(FitWarning, match=r"'logged' gives NaN.*person 7 \(time = -1\)"):
        assert not fit(Logit(logged), choice_data(frame), start={"a": 1.0}).converged


@pytest.mark.parametrize("option", [{"constants": True}, {"base": "w"}, {"wtp": "b"}])
def test_the_options_of_a_formula_are_refused(option):
    with pytest.raises(ModelError, match=f"takes no {next(iter(option))}"):
        Logit(linear, **option)


def test_a_function_of_the_rivals_must_mask_them_and_has_no_single_slope():
    def relative(where):
        return Logit(lambda p, c: p["a"] * c["a"] + p["b"] * (c["b"] - c["b"].mean(where=where(c))))

    start = {"a": 0.0, "b": 0.0}
    with pytest.warns(FitWarning, match="not on offer"):
        relative(lambda case: None).bind(DATA, start=start)
    result = fit(relative(lambda case: case["available"]), DATA, start=start)
    with pytest.raises(ModelError, match="moves the utility of others"):
        result.willingness_to_pay("b")


def test_a_dummy_is_worth_its_step_and_a_changed_global_is_refused():
    factor = [1.0]
    model = Logit(lambda p, c: factor[0] * p["flag"] * c["flag"] + p["b"] * c["b"])
    data = choice_data(FRAME.assign(flag=FRAME.a > 0))
    result = fit(model, data, start={"flag": 0.0, "b": 0.0})
    assert_allclose(result.willingness_to_pay("b").params, -result.params.flag / result.params.b)
    with pytest.raises(DataError, match="boolean"):
        result.predict(data.with_columns({"flag": 0.4}))
    factor[0] = 3.0
    with pytest.raises(ModelError, match="has changed"):
        result.predict()


def test_a_price_whose_slope_changes_sign_gives_medians():
    model = Logit(lambda p, c: p["a"] * c["a"] + p["b"] * c["b"] + 0.1 * c["b"] ** 2)
    with pytest.warns(FitWarning, match="medians"):
        fit(model, DATA, start={"a": 0.0, "b": 0.0}).willingness_to_pay("b")
