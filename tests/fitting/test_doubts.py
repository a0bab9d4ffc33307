"""A fit says what it ignores, tests nothing that cannot be tested, and offers cures that work."""

import functools
import os
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from samples import choice_data, choice_frame, panel_frame

import jaxsim
from jaxsim import FitWarning, Likelihood, Logit, MixedLogit, ModelError, PanelData, PanelTobit, fit
from jaxsim.fitting.request._coordinates import Coordinates
from jaxsim.fitting.request._refitting import changed_options

pytestmark = pytest.mark.usefixtures("brief_compiling")

FRAME = choice_frame(0, 120, 4, sd=(0.8, 0, 0)).assign(spare=1.0)
DATA = choice_data(FRAME)
PANEL = panel_frame(0, 200, 3)


def panel(frame=PANEL, **columns):
    return PanelData(frame.assign(**columns), unit="unit", time="time")


@pytest.fixture(scope="module")
def logit():
    return fit(Logit("a + b + c"), DATA)


def tobit(y, **limits):
    return fit(PanelTobit("y ~ x", errors="independent", **limits), panel(y=y))


@pytest.mark.parametrize("limits", [(-0.7, 1.7), (-0.3, 1.1)])
def test_a_limit_holds_to_single_precision(limits):
    y, (lower, upper) = PANEL.y.clip(*limits), limits
    exact, single = tobit(y, lower=lower, upper=upper), np.float32(limits).tolist()
    # Single precision moves the other outcomes by 1e-7.
    assert_allclose(tobit(y.astype("float32"), lower=lower, upper=upper).params, exact.params, 1e-6)
    assert_allclose(tobit(y, lower=single[0], upper=single[1]).params, exact.params, 1e-6)


@pytest.mark.parametrize(("side", "limit"), [("lower", -0.66666), ("upper", 1.33333)])
def test_a_limit_that_was_rounded_on_saving_is_named(side, limit):
    y = PANEL.y.clip(**{side: limit})
    saved = np.trunc(y * 1000) / 1000
    value = float(np.trunc(limit * 1000) / 1000)
    with pytest.warns(FitWarning, match=f"tied at {value}.*pass {side}={value}"):
        tobit(saved, **{"lower": None, side: limit})
    cured, exact = (tobit(y, **{"lower": None, side: at}) for y, at in [(saved, value), (y, limit)])
    assert_allclose(cured.params, exact.params, atol=2e-3)


def test_a_heap_is_found_behind_a_stray_row_or_beside_more_censored_rows():
    y = PANEL.y.clip(-0.666).round(3)
    with pytest.warns(FitWarning, match="tied at -0.666.*clip the column"):
        tobit(y.mask(y.index == y.idxmin(), -0.68), lower=-0.7)
    merged = y.mask((y == -0.666) & (y.index % 3 == 0), -0.666 + 0.066)
    with pytest.warns(FitWarning, match="tied at -0.6,"):
        tobit(merged.clip(-0.649).mask(merged.between(-0.665, -0.6), -0.6), lower=-0.649)


def test_a_monte_carlo_study_repeats_its_fits_warnings():
    truth = {"a": 1.0, "b": -0.5}
    with pytest.warns(FitWarning, match="2 of 2 fits warn.*adapt=True is ignored"):
        jaxsim.monte_carlo(Logit("a + b"), DATA, truth, n_replications=2, adapt=True)


def test_an_outcome_that_never_changes_within_a_unit_has_no_random_effect():
    data = panel(up=PANEL.groupby("unit").up.transform("first"))
    with pytest.warns(FitWarning, match=r"never changes within a unit, so sd\(unit\)"):
        assert not fit(jaxsim.PanelProbit("up ~ x"), data, n_draws=16).converged
    assert fit(jaxsim.PanelProbit("up ~ x", errors="independent"), data).converged


def test_rounded_or_shifted_outcomes_are_no_heap():
    exact = tobit(PANEL.y.clip(0))
    assert tobit(PANEL.y.clip(0).round(1)).message == "Converged."
    assert_allclose(tobit(PANEL.y.clip(0) + 1e7, lower=1e7).params["x"], exact.params["x"], 1e-3)


def test_a_scenario_on_an_unread_column_warns(logit):
    idle = DATA.with_columns({"spare": 2.0})
    partly = DATA.with_columns({"a": 0.0, "B": 2.0})
    for action in (
        lambda: logit.predict(idle),
        lambda: logit.shares(idle, relative_to=DATA),
        lambda: logit.shares(choice_data(FRAME.assign(spare=2.0))),
        lambda: logit.marginal_effects("a", data=idle),
        lambda: logit.surplus_change("b", idle),
    ):
        with pytest.warns(FitWarning, match="changes 'spare', which the model never reads"):
            action()
    with pytest.warns(FitWarning, match="changes 'B'.*Did you mean 'b'"):
        logit.predict(partly)
    result = tobit(PANEL.y.clip(0))
    with pytest.warns(FitWarning, match="changes 'up'"):
        result.shares(result.data.with_columns({"up": True, "x": 0.0}))
    # Other outcomes, and a frame that was edited throughout, are no such mistake.
    result.predict(result.simulate())
    logit.predict(logit.simulate())
    logit.predict(choice_data(FRAME.assign(spare=2.0, a=0.0)))


def test_a_wide_frames_own_column_points_to_its_attribute():
    wide = FRAME.pivot(index="case", columns="alt", values="a").add_prefix("a.")
    wide["mode"] = FRAME.alt[FRAME.chosen].to_numpy()
    data = jaxsim.ChoiceData.from_wide(
        wide, alternatives=list("wxyz"), varying=["a"], choice="mode"
    )
    with pytest.warns(FitWarning, match="changes 'a.x'.*went into 'a'"):
        fit(Logit("a"), data).predict(data.with_columns({"a.x": 0.0}))


@pytest.mark.parametrize(
    "model",
    [Logit("a"), jaxsim.LatentClassLogit("a", n_classes=2), jaxsim.MultinomialProbit("a")],
    ids=["logit", "classes", "probit"],
)
def test_a_model_of_choices_says_that_it_ignores_later_ranks(model):
    place = (FRAME.a + 99 * FRAME.chosen).groupby(FRAME.case).rank(ascending=False)
    with pytest.warns(FitWarning, match="only each case's first rank"):
        model.bind(choice_data(FRAME.assign(place=place), rank="place"))
    model.bind(choice_data(FRAME.assign(place=FRAME.chosen * 1), rank="place"))


def test_adapt_is_not_ignored_in_silence(logit, monkeypatch):
    with pytest.warns(FitWarning, match="adapt=True is ignored.*exact"):
        assert "ignored" in logit.refit(adapt=True).message
    model = Likelihood(lambda p, y, u: -((y - p["mean"] - u.mean()) ** 2), n_dims=1)
    function = type(model.bind(np.arange(40.0), start={"mean": 0.0}).log_likelihood)
    monkeypatch.setattr(function, "adapted", lambda self: None)
    with pytest.warns(FitWarning, match="adapt=True is ignored.*cannot fit its draws"):
        fit(model, np.arange(40.0), start={"mean": 0.0}, adapt=True, n_draws=64)


def line(params, unit):
    return params["a"] + params["b"] * unit["x"]


def squares(mask):
    return Likelihood(lambda p, u, _: -(mask(u) * (u["y"] - line(p, u)) ** 2).sum(), n_dims=0)


def residuals(mask):
    def moments(p, u, _):
        return (mask(u) * (u["y"] - line(p, u))) @ jnp.column_stack([jnp.ones(3), u["x"]])

    return jaxsim.Moments(moments, n_dims=0)


def latent(mask):
    def limits(p, u):
        return jnp.where(mask(u), u["y"], -jnp.inf), jnp.where(mask(u), u["y"], jnp.inf)

    return jaxsim.LatentNormal(line, lambda p, u: jnp.eye(3), limits)


def simulation(mask):
    def statistic(data):
        return [(mask(data) * data["y"]).mean(), (data["x"] * data["y"]).mean()]

    def simulate(p, data, uniforms):
        return {"y": line(p, data) + jaxsim.normal.quantile(uniforms)}

    return jaxsim.Simulation(simulate, statistic, shape=(200, 3))


@pytest.mark.parametrize("make", [squares, residuals, latent, simulation])
def test_a_model_that_takes_padding_for_data_is_told_to_mask_it(make):
    data, start = panel(PANEL.query("time < 2 or unit % 3 > 0"), one=1), {"a": 0.1, "b": 0.5}
    with pytest.warns(FitWarning, match=r"pad 67 of 200 units \(unit 0, 3.*\['observed'\]"):
        make(lambda unit: True).bind(data, start=start)
    for mask in (lambda unit: unit["observed"], lambda unit: unit["one"] == 1):
        make(mask).bind(data, start=start)


def test_a_latent_normal_of_fixed_length_with_a_scale_must_open_its_limits():
    def limits(p, u):
        return (jnp.where(u["observed"], u["y"] - line(p, u), 0),) * 2

    model = jaxsim.LatentNormal(lambda p, u: jnp.zeros(3), lambda p, u: p["v"] * jnp.eye(3), limits)
    with pytest.warns(FitWarning, match="two infinite limits"):
        model.bind(panel(PANEL.query("time < 2 or unit > 9")), start={"a": 0, "b": 1, "v": 1})


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (FRAME.assign(person=1, w=1), {}),
        (FRAME.assign(person=FRAME.person // 60, w=FRAME.person < 60), {}),
        (FRAME.assign(town=FRAME.person // 60, w=FRAME.person < 60), {"cluster": "town"}),
        (FRAME.assign(person=FRAME.person // 60, w=1), {"cov": "opg"}),
    ],
    ids=["one unit", "one with weight", "one cluster with weight", "outer product"],
)
def test_one_unit_or_cluster_gives_no_standard_errors(frame, options, tmp_path):
    with pytest.warns(FitWarning, match="There are no standard errors"):
        result = fit(Logit("a + b + c"), choice_data(frame, weight="w"), **options)
    result.save(tmp_path / "fit")
    for one in (result, jaxsim.load(tmp_path / "fit")):
        assert one.converged and one.bse.isna().all() and "no standard errors" in one.message
    assert result.shares().bse.isna().all()
    assert (result.with_cov("hessian").bse > 0.03).all()


def test_the_array_estimators_give_no_sandwich_for_one_unit():
    y, none = np.arange(12.0).reshape(3, 4), np.zeros((3, 1, 0))
    for estimator, function in [
        (jaxsim.estimators.msl, lambda m, y, _: -((y - m) ** 2).sum()),
        (
            functools.partial(jaxsim.estimators.msm, weighting="identity"),
            lambda m, y, _: (y - m).sum(),
        ),
    ]:
        for weights, is_known in [([1.0, 0, 0], False), ([1.0, 1, 0], True)]:
            estimate = estimator(function, 0.0, y, none, weights=jnp.array(weights))
            assert estimate.converged and np.isfinite(estimate.cov).all() == is_known


def test_a_few_clusters_get_a_remark(logit):
    few = logit.with_cov("robust", np.arange(120) % 5)
    assert "only 5 clusters" in few.message and "only 5 clusters" in few.shares().note
    assert "only 5 clusters" in few.wald_test("a").note
    assert "(2): The standard errors rest on only 5" in jaxsim.compare([logit, few]).as_text()
    assert logit.with_cov("robust", np.arange(120) % 40).message == "Converged."


def test_a_correlation_of_one_has_no_test():
    rng, frame = np.random.default_rng(0), choice_frame(0, 200, 6)
    utility = (1 + rng.normal(size=200)[frame.person]) * (frame.a - frame.b) + rng.gumbel(
        size=len(frame)
    )
    data = choice_data(frame.assign(chosen=utility == utility.groupby(frame.case).transform("max")))
    model = MixedLogit("a + b", random={"a": "normal", "b": "normal"}, correlated=True)
    result = fit(model, data, n_draws=64)
    assert "corr(a, b)" in result.on_boundary and not (result.tvalues.abs() > 1e6).any()
    assert jaxsim.compare([result]).as_frame().loc["corr(a, b)", "std err"].item() == "(boundary)"
    for errors in ("delta", "krinsky_robb"):
        table = result.derive(lambda p: [p["corr(a, b)"], p["a"]], errors=errors).summary()
        assert table["z"].isna().tolist() == [True, False]
    lines = jaxsim.plots.coefficients(result, ax=Figure().subplots()).collections[0].get_segments()
    assert [len(one) > 0 for one in lines] == [
        n not in result.on_boundary for n in result.params.index
    ]


def test_the_distance_of_a_fixed_correlation_from_its_value_has_no_test():
    model = MixedLogit("a + b + c", random={"a": "normal", "b": "normal"}, correlated=True)
    data = choice_data(choice_frame(0, 200, 6, sd=(1, 1, 0)))
    result = fit(model, data, fixed={"corr(a, b)": 0.3}, n_draws=64)
    for errors in ("delta", "krinsky_robb"):
        assert result.derive(lambda p: p["corr(a, b)"] - 0.3, errors=errors).bse.item() == 0


@pytest.mark.parametrize("errors", ["delta", "krinsky_robb"])
def test_a_fixed_willingness_to_pay_has_no_test(errors):
    result = fit(Logit("a + b + c", wtp="b"), DATA, fixed={"c": 0.1})
    for statistic in ("mean", "median"):
        table = result.willingness_to_pay("b", statistic=statistic, errors=errors).summary()
        assert table.loc["c", "std err"] == 0 and table["z"].isna().tolist() == [False, True]


def test_tables_and_plots_mark_what_is_on_another_scale(logit, tmp_path):
    options = {"random": {"a": "lognormal"}, "shifts": {"a": "age"}}
    data = choice_data(FRAME.assign(age=np.sin(FRAME.person)))
    mixed = fit(MixedLogit("a + b + c", **options), data, n_draws=64, adapt=False)
    mixed.save(tmp_path / "fit", data=False)
    money = fit(Logit("a + b + c", wtp="b"), DATA)
    table = jaxsim.compare([logit, jaxsim.load(tmp_path / "fit"), money])
    marks = table.as_frame().xs("estimate", level=1).map(lambda cell: cell.lstrip("-.0123456789"))
    assert marks.loc[["a", "a:age", "sd(a)", "b", "c", "scale"]].to_numpy().tolist() == [
        ["", "†", "§"], ["", "†", ""], ["", "†", ""], ["", "", ""], ["", "", "§"], ["", "", ""],
    ]  # fmt: skip
    for text in (table.as_text(), table.as_html(), table.as_latex()):
        assert "log scale" in text and "willingness-to-pay space" in text
    assert table.as_latex().isascii() and "§" not in jaxsim.compare([money]).as_text()
    ax = jaxsim.plots.coefficients([logit, mixed], ["a", "b"], ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "a (log scale)", "b"]


def bounded(params, unit):
    return jnp.where(unit["up"], 0, -jnp.inf), jnp.where(unit["up"], jnp.inf, 0)


def scaled(params, unit):
    return tuple((limit - params["a"] - unit["x"]) / params["s"] for limit in bounded(params, unit))


def cured(params, unit):
    def scale(limit):
        finite = jnp.where(jnp.isinf(limit), 0, limit) - params["a"] - unit["x"]
        return jnp.where(jnp.isinf(limit), limit, finite / params["s"])

    return tuple(map(scale, bounded(params, unit)))


@pytest.mark.parametrize(
    ("cov", "limits", "words"),
    [
        (lambda p, u: -p["s"] * jnp.eye(1), cured, "cov is not positive definite"),
        (lambda p, u: jnp.eye(1), scaled, "an infinite limit is multiplied or divided"),
        (
            lambda p, u: jnp.eye(1),
            lambda p, u: (p["a"] + u["x"] + 1, u["x"]),
            "lower limit is above",
        ),
    ],
)
def test_a_latent_normal_that_cannot_begin_says_why(cov, limits, words):
    data, start = panel(PANEL.query("time == 0")), {"a": 0.0, "s": 1.0}
    with pytest.warns(FitWarning, match=words) as caught:
        fit(jaxsim.LatentNormal(lambda p, u: jnp.zeros(1), cov, limits), data, start=start)
    assert "missing" not in str(caught[0].message)
    model = jaxsim.LatentNormal(lambda p, u: jnp.zeros(1), lambda p, u: jnp.eye(1), cured)
    assert fit(model, data, start=start).converged


@pytest.mark.parametrize(
    ("y", "start", "words"),
    [
        ([1.0, np.nan], 1.0, "unit 1. Their data have missing values"),
        ([1.0, 2.0], -1.0, "unit 0, 1. Look for a logarithm"),
        ([1.0, np.inf], 1.0, "derivatives in s .*unit 1. An infinite limit"),
    ],
)
def test_missing_values_are_blamed_only_where_there_are_some(y, start, words):
    model = Likelihood(lambda p, y, _: jnp.log(p["s"]) + jnp.exp(-y / p["s"]), n_dims=0)
    with pytest.warns(FitWarning, match=words):
        fit(model, np.array(y), start={"s": start})


def test_refit_takes_what_fit_takes(logit):
    bound = logit.refit(bounds={"a": (None, 0.3)})
    assert bound.refit(bounds={"a": (2, 3)}).params["a"] == 2
    assert bound.refit(bounds={"a": (2, 3)}).refit(bounds={"a": (0, 0.1)}).params["a"] == 0.1
    clustered = logit.with_cov("robust", np.arange(120) // 2)
    assert_allclose(clustered.refit(cov="hessian").bse, logit.with_cov("hessian").bse, 1e-6)
    again = logit.with_cov("hessian").refit(cluster=np.arange(120) // 2)
    assert_allclose(again.bse, clustered.bse, 1e-6)


def test_a_refit_may_fix_correlations_that_contradict_the_estimates():
    model = MixedLogit("a + b + c", random=dict.fromkeys("abc", "normal"), correlated=True)
    spec, problem = model.specify(DATA), model.bind(DATA)
    start = pd.Series(0.8, [parameter.name for parameter in spec.function.parameters])
    earlier = {"start": start, "fixed": None, "bounds": None, "draws": "sobol", "cov": "robust"}
    fixed = {"corr(a, b)": -0.8}
    with pytest.raises(ModelError, match="positive definite"):
        Coordinates(problem, start, fixed, None)
    allowed = changed_options(earlier, {"fixed": fixed}, spec)["start"]
    assert Coordinates(problem, allowed, fixed, None).start[0] == 0.8


def test_labelled_arrays_work_wherever_parameters_are_named(tmp_path):
    labels = {"b": [["low", "high"], [2001, 2002, 2003]]}

    def simulate(p, data, uniforms):
        return p["b"] + jaxsim.normal.quantile(uniforms)

    def make(labels):
        options = {"n_dims": 0, "simulate": simulate, "shape": y.shape, "labels": labels}
        return Likelihood(lambda p, y, _: -((y - p["b"]) ** 2).sum() / 2, **options)

    y, start = np.random.default_rng(0).normal(size=(50, 2, 3)), {"b": np.zeros((2, 3))}
    result = fit(make(labels), y, start=start)
    assert result.params["b[high, 2001]"] == pytest.approx(y[:, 1, 0].mean())
    assert result.refit(fixed={"b[low, 2002]": 7}).params["b[low, 2002]"] == 7
    assert_allclose(result.derive(lambda p: p["b"][1]).params, y[:, 1].mean(axis=0))
    assert_allclose(fit(make(labels), y, start=result.params.to_dict()).params, result.params)
    assert_allclose(result.refit(start={"b[low, 2002]": 3}).params, result.params)
    table = pd.DataFrame(np.arange(6.0).reshape(2, 3), ["high", "low"], [2003, 2002, 2001])
    assert result.refit(fixed={"b": table.loc[["high"]]}).params["b[high, 2001]"] == 2
    assert_allclose(make(labels).bind(y, start={"b": table}).start["b"], [[5, 4, 3], [2, 1, 0]])
    with pytest.raises(ModelError, match="labelled 'top, 2003'"):
        result.refit(fixed={"b": table.rename({"high": "top"})})
    assert result.bootstrap(2).estimates.columns.equals(result.params.index)
    result.refit().save(tmp_path / "fit")
    assert_allclose(jaxsim.load(tmp_path / "fit", model=make(labels)).refit().params, result.params)
    for wrong, words in [({"b": ["one"]}, "has shape"), ({"c": ["one"]}, "not in start")]:
        with pytest.raises(ModelError, match=words):
            fit(make(wrong), y, start=start)


def test_a_series_is_matched_by_its_labels():
    model, values = Logit("a", constants=True), pd.Series({"z": 0.3, "x": 0.1})
    assert fit(model, DATA, fixed={"const": values}).params[["const[x]", "const[z]"]].tolist() == [
        0.1,
        0.3,
    ]
    capped = fit(model, DATA, bounds={"const": (None, values - 2)}).params
    assert capped[["const[x]", "const[z]"]].tolist() == [0.1 - 2, 0.3 - 2]


def test_your_own_model_skips_a_frames_empty_rows():
    frame = PANEL[["x", "y", "up"]]
    model = Likelihood(lambda p, u, _: -((u["up"] - line(p, u)) ** 2), n_dims=0)
    gappy = frame.set_axis(2 * frame.index).reindex(range(2 * len(frame)))
    clean, untidy = (fit(model, one, start={"a": 0.0, "b": 0.0}) for one in (frame, gappy))
    assert untidy.nobs == len(frame) and untidy.params.equals(clean.params)


@pytest.mark.parametrize("method", ["squarem", "newton"])
@pytest.mark.parametrize("start", [1, 1.0, np.ones((2, 2))])
def test_a_fixed_point_may_have_any_shape(start, method):
    def solve(a):
        return jaxsim.solvers.fixed_point(lambda x, a: a + x / 2, start, a, method=method).x

    assert solve(3.0).shape == np.shape(start)
    assert_allclose([solve(3.0).mean(), jax.grad(lambda a: solve(a).mean())(3.0)], [6, 2])


@pytest.mark.skipif(sys.platform == "win32", reason="needs a named pipe")
def test_save_replaces_only_a_regular_file(logit, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "link").symlink_to(tmp_path / "pipe")
    for path in (tmp_path / "pipe", tmp_path / "link", tmp_path, f"{tmp_path}/new/"):
        with pytest.raises(OSError, match="not a regular file"):
            logit.save(path)
    assert (tmp_path / "pipe").is_fifo() and len(list(tmp_path.iterdir())) == 2
