"""What follows a fit reads new data as the fit read its own, and keeps its own unchanged."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from every_model import MODELS, START, choices, panel, survey
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxsim
from jaxsim import DataError, ModelError, structural

pytestmark = pytest.mark.usefixtures("brief_compiling")

FRAME = survey(n_persons=60).assign(
    seat=lambda f: np.array(["a", "b", "c"])[f.state],
    is_new=lambda f: f.z > 0,
    x=lambda f: f.x / 30,
)


def test_a_cluster_series_may_label_the_rows_or_the_units():
    by_person = FRAME.groupby("id").town.first()
    for data in (choices(FRAME), panel(FRAME), choices(FRAME.sample(frac=1, random_state=0))):
        for labels in (FRAME.town, FRAME.town[::-1], by_person, by_person.rename_axis(None)):
            assert_array_equal(data.cluster_codes(labels), by_person)
        with pytest.raises(DataError, match="'trip' varies within"):
            data.cluster_codes(FRAME.trip)
        with pytest.raises(DataError, match="rows or the units"):
            data.cluster_codes(FRAME.town[:100])


def test_a_cluster_series_that_fits_both_rows_and_units_must_say_which():
    frame = pd.DataFrame({"id": [2, 0, 1], "town": [0, 1, 1]})
    data = jaxsim.PanelData(frame, unit="id")
    assert_array_equal(data.cluster_codes(frame.groupby("id").town.first()), [1, 1, 0])
    with pytest.raises(DataError, match="rows or the units"):
        data.cluster_codes(frame.town)


@pytest.mark.parametrize("form", [pd.DataFrame, lambda f: {k: np.array(x) for k, x in f.items()}])
def test_later_edits_of_the_data_do_not_reach_a_result(form):
    data = form(FRAME[["x", "town"]].copy())
    model = jaxsim.Likelihood(lambda p, unit, _: -((unit["x"] - p["beta"]) ** 2), n_dims=0)
    result = jaxsim.fit(model, data, start=START)
    before = result.with_cov("robust", "town").bse
    for own in (data, result.data):
        own["town"] %= 2
    assert result.with_cov("robust", "town").bse.equals(before)


def waves(times):
    frame = pd.DataFrame({"id": np.arange(80) // 2, "year": list(times) * 40, "w": 1})
    return panel(frame.assign(y=np.random.default_rng(0).normal(size=80)))


def months(*numbers):
    return pd.Timestamp("2001-01-01") + pd.Series([pd.DateOffset(months=k) for k in numbers])


@pytest.mark.filterwarnings("ignore::pandas.errors.PerformanceWarning")
def test_an_autocorrelation_keeps_its_step_in_new_data():
    model, fixed = jaxsim.PanelTobit("y ~ 1", errors="ar1", lower=None), {"rho": 0.7, "sigma": 1}
    result = jaxsim.fit(model, waves(months(0, 3)), fixed=fixed)
    years = pd.period_range("2001", periods=2, freq="Y")
    for times, gap in ((months(0, 12), 4), (years, 4), (["2001H1", "2001H2"], 2)):
        data, cov = waves(times), 0.7 ** (gap - gap * np.eye(2))
        exact = stats.multivariate_normal([result.params["Intercept"]] * 2, cov)
        # Nothing is censored, so nothing is simulated.
        assert_allclose(result.log_likelihoods(data), exact.logpdf(data.column("y")), rtol=1e-10)
    for call in (result.log_likelihoods, result.simulate):
        with pytest.raises(DataError, match="fractions of a step"):
            call(waves(months(0, 1)))
        with pytest.raises(DataError, match="a date in one"):
            call(waves([1, 2]))


def test_a_multinomial_autocorrelation_keeps_its_step_too():
    def read(days):
        return choices(
            FRAME.assign(day=pd.to_datetime(days * (FRAME.trip % 3), unit="D")), time="day"
        )

    spec = jaxsim.MultinomialProbit("x", errors="independent+ar1").specify(read(1))
    assert_allclose(spec.arrays(read(7))["time"][0], [0, 7, 14], rtol=1e-15)
    for data, message in ((read(0.5), "fractions"), (choices(FRAME), "time=")):
        with pytest.raises(DataError, match=message):
            spec.function_for(data)


def test_periods_without_correlations_have_predictions_but_no_likelihood():
    frame = FRAME[FRAME.year < 2003]
    spec = jaxsim.PanelProbit("y ~ x", errors="general").specify(panel(frame))
    later = panel(frame.assign(year=frame.year + 1))
    assert_array_equal(spec.arrays(later)["x"], spec.arrays(panel(frame))["x"])
    with pytest.raises(DataError, match="2000, 2001, 2002 have correlations"):
        spec.function_for(later)


def probit_of(formula, frame=FRAME):
    return jaxsim.fit(jaxsim.PanelProbit(formula, errors="independent"), panel(frame, weight=None))


@pytest.fixture(scope="module")
def probit():
    return probit_of("y ~ x + seat + is_new")


@pytest.mark.parametrize("x", [0.0, 1.0])
def test_effects_at_one_point_keep_each_column_s_kind(probit, x):
    point, b = panel(FRAME.assign(x=x, seat="b", is_new=True)), probit.params
    base = b["Intercept"] + b["x"] * x + b["is_new"]
    index, cdf = base + b["seat[T.b]"], stats.norm.cdf
    expected = {
        "x": b["x"] * stats.norm.pdf(index),
        "seat[b]": cdf(index) - cdf(base),
        "seat[c]": cdf(base + b["seat[T.c]"]) - cdf(base),
        "is_new": cdf(index) - cdf(index - b["is_new"]),
    }
    found = probit.marginal_effects(data=point).params
    # The slope of the regressors is a central difference.
    assert_allclose(found[list(expected)], list(expected.values()), rtol=1e-7)
    elasticity = probit.elasticities("x", data=point).params.item()
    assert_allclose(elasticity, x * expected["x"] / cdf(index), rtol=1e-7)


def test_equal_attributes_still_move_one_alternative_at_a_time():
    result = jaxsim.fit(jaxsim.Logit("x"), choices(FRAME))
    found = result.marginal_effects("x", data=choices(FRAME.assign(x=2.0))).params
    assert_allclose(found, result.params["x"] * (np.eye(3) / 3 - 1 / 9).ravel(), rtol=1e-7)


def test_a_likelihood_ratio_needs_one_outcome_and_one_set_of_weights(probit):
    assert probit.lr_test(probit_of("y ~ x")).df == 3
    weighted = jaxsim.fit(jaxsim.PanelProbit("y ~ x", errors="independent"), panel(FRAME))
    for other in (probit_of("y ~ x", FRAME.assign(y=FRAME.z > 0)), weighted):
        with pytest.raises(DataError, match="different data"):
            probit.lr_test(other)


def test_a_plain_frame_or_an_empty_request_gets_its_cure(probit):
    for call in (probit.log_likelihoods, probit.shares, probit.simulate):
        with pytest.raises(DataError, match="needs PanelData"):
            call(FRAME)
    with pytest.raises(ModelError, match="empty"):
        probit.marginal_effects([])
    with pytest.raises(ModelError, match="values="):
        jaxsim.plots.shares(probit, "seat")
    for name, values in (("seat", ["a", "c"]), ("is_new", [0, 1])):
        line = (
            jaxsim.plots.shares(probit, name, values=values, ax=Figure().subplots())
            .lines[0]
            .get_ydata()
        )
        assert_allclose(np.diff(line), probit.marginal_effects(name).params.iloc[-1], rtol=1e-10)


def test_a_column_that_is_only_named_like_the_price_is_another_column():
    frame = FRAME.assign(**{"gas x": FRAME.z**2})
    options = {"market": "id", "share": "share", "price": "x", "instruments": ["z", "state"]}
    model = structural.Demand("x + `gas x`", **options)
    assert "gas x" in model.specify(frame).moments.names
    assert (
        "I(x ** 2)"
        not in structural.Demand("x + I(x ** 2)", **options).specify(frame).moments.names
    )
    result = jaxsim.fit(model, frame)
    with pytest.raises(ModelError, match="model that was fitted"):
        structural.Demand("`gas x` + x", **options).elasticities(result)
    with pytest.raises(ModelError, match="cannot make data"):
        result.simulate()

    design = jaxsim.data.ChoiceDesign("I(x / 2) + `gas x` + z | 0 | np.log(x)", choices(frame))
    assert design.terms_like("I(x / 2)") == ["np.log(x)"] and design.terms_like("z") == []


def test_patents_are_predicted_from_their_first_age():
    spec = MODELS["patents"][0].specify(FRAME)
    with pytest.raises(DataError, match="'year' have no row"):
        spec.arrays(FRAME[FRAME.year > 2001], outcomes=False)


def test_a_dynamic_model_checks_a_counterfactual_and_is_needed_to_group_rows(tmp_path):
    model = structural.DynamicChoice(
        lambda p: p["beta"] * jnp.eye(3, 2),
        np.full((2, 3, 3), 1 / 3),
        discount=0.9,
        choice="y",
        unit="id",
    )
    result, path = jaxsim.fit(model, FRAME, start=START), tmp_path / "fit"
    with pytest.raises(ModelError, match="discount must be"):
        model.policy(result, discount=95)
    result.save(path)
    with pytest.raises(ModelError, match="model="):
        jaxsim.load(path).with_cov("robust", "town")
    clustered = jaxsim.load(path, model=model).with_cov("robust", "town")
    assert clustered.bse.equals(result.with_cov("robust", FRAME.town).bse)
