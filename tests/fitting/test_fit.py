import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from samples import choice_data, choice_frame
from scipy import special

import jaxsim
from jaxsim import FitWarning, Logit, MixedLogit, ModelError, normal

FRAME = choice_frame(0, 200, 6, sd=(0.8, 0.6, 0), ragged=True, gaps=True)
MODEL = MixedLogit("a + b + c", random={"a": "normal", "b": "normal"})


def fit(frame=FRAME, model=MODEL, **options):
    return jaxsim.fit(model, choice_data(frame), **{"n_draws": 128, "adapt": False, **options})


@pytest.fixture(scope="module")
def result():
    return fit()


def test_the_order_of_rows_changes_nothing(result):
    pd.testing.assert_series_equal(fit(FRAME.sample(frac=1, random_state=0)).params, result.params)


@pytest.mark.parametrize("factor", [1e6, 1e-6])
@pytest.mark.parametrize("column", ["a", "c"])
def test_a_column_in_other_units_changes_only_its_coefficient(result, column, factor):
    scaled = fit(FRAME.assign(**{column: FRAME[column] * factor}))
    units = np.where(result.params.index.isin([column, f"sd({column})"]), factor, 1)
    # The search takes the same steps, so only rounding differs.
    np.testing.assert_allclose(scaled.params * units, result.params, rtol=1e-9)
    np.testing.assert_allclose(scaled.bse * units, result.bse, rtol=1e-9)


@pytest.mark.parametrize(
    ("random", "options"),
    [(None, {}), ({"a": "normal"}, {}), ({"a": "normal"}, {"adapt": None, "n_draws": None})],
    ids=["logit", "textbook", "default"],
)
@pytest.mark.parametrize(
    ("column", "words"),
    [
        (2 * FRAME.c, "Not identified: c, d"),
        (FRAME.person + 0.1, "d does not vary"),
        (FRAME.chosen * 1.0, r"\bd\b.*separation"),
        (FRAME.chosen * (FRAME.person < 5), r"\bd\b.*separation"),
    ],
    ids=["duplicate", "level", "separation", "partial separation"],
)
def test_a_column_that_cannot_be_estimated_is_named(random, options, column, words):
    with pytest.warns(FitWarning, match=words):
        failed = fit(
            FRAME.assign(d=column * 1.0), MixedLogit("a + b + c + d", random=random), **options
        )
    assert not failed.converged and failed.bse.isna().all()
    assert "NO" in failed.summary()


def test_error_components_that_only_count_as_a_sum_are_named():
    frame = FRAME.assign(d=(FRAME.alt < "y") * 1.0, e=(FRAME.alt >= "y") * 1.0)
    model = MixedLogit("a", error_components=["d", "e"])
    with pytest.warns(FitWarning, match=r"Not identified: sd\(d\), sd\(e\)"):
        assert not fit(frame, model).converged
    assert fit(frame, model, fixed={"sd(e)": 0}).converged


def test_a_series_of_clusters_is_matched_by_its_index(result):
    groups = pd.Series(np.arange(200) % 7)
    shuffled = result.with_cov("robust", groups.sample(frac=1, random_state=0))
    pd.testing.assert_series_equal(shuffled.bse, result.with_cov("robust", groups.to_numpy()).bse)
    with pytest.raises(jaxsim.DataError, match="index"):
        result.with_cov("robust", groups.rename(index=str))


def test_a_spread_is_flagged_just_when_the_likelihood_ratio_cannot_reject_zero():
    model = MixedLogit("a + b + c", random={"a": "normal", "c": "normal"})
    flags = []
    for seed in range(12):
        frame = choice_frame(seed, 100, 5, sd=(1, 0, 0.3 * (seed % 2)))
        free, held = fit(frame, model), fit(frame, model, fixed={"sd(c)": 0})
        assert free.converged and free.params["sd(c)"] >= 0
        flags.append("sd(c)" in free.on_boundary)
        assert flags[-1] == (2 * (free.llf - held.llf) < 2.706)
    assert any(flags) and not all(flags)


def test_fixing_a_parameter_at_its_estimate_leaves_the_rest():
    model = MixedLogit("a + b + c", random={"a": "normal", "b": "normal"}, correlated=True)
    free = fit(model=model)
    for name in ("c", "corr(a, b)", "sd(b)"):
        held = fit(model=model, fixed={name: free.params[name]})
        np.testing.assert_allclose(held.params, free.params, atol=1e-6)
        assert np.isnan(held.bse[name]) and held.aic == pytest.approx(free.aic - 2)
    # Bounds on a correlation move the search to the reported scale, which needs no delta method.
    direct = fit(model=model, bounds={"corr(a, b)": (-0.99, 0.99)})
    np.testing.assert_allclose(direct.bse, free.bse, rtol=1e-5)


def test_a_bound_that_binds_is_reported():
    bounded = fit(bounds={"c": (None, 0.1)})
    assert bounded.params["c"] == 0.1 and bounded.on_boundary == ["c"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"start": {"sd(aa)": 1}}, r"sd\(a\)"),
        ({"fixed": {"sd(a)": -1}}, "must lie between"),
        ({"n_draws": 0}, "n_draws"),
        ({"draws": "sobel"}, "sobol"),
        ({"cov": "hc3"}, "robust"),
        ({"method": "gmm"}, "msl"),
    ],
)
def test_a_bad_option_is_named(options, words):
    with pytest.raises(ModelError, match=words):
        fit(**options)


def test_weights_count_as_repeated_people():
    copies = FRAME[FRAME.person < 50].eval("person = person + 1000").eval("case = case + 10000")
    both = pd.concat([FRAME, copies]).assign(origin=lambda f: f.person % 1000)
    weighted = FRAME.assign(w=1.0 + (FRAME.person < 50))
    ours = jaxsim.fit(Logit("a + b"), choice_data(weighted, weight="w"))
    repeated = jaxsim.fit(Logit("a + b"), choice_data(both), cluster="origin")
    np.testing.assert_allclose(ours.llf, repeated.llf, rtol=1e-12)
    np.testing.assert_allclose(ours.bse, repeated.bse, rtol=1e-6)


def test_predictions_match_quadrature(result):
    cases = FRAME[FRAME.case < 5]
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    first, second = (grid.ravel() for grid in np.meshgrid(nodes, nodes))
    p = result.params
    tastes = [p["a"] + p["sd(a)"] * first, p["b"] + p["sd(b)"] * second, p["c"] + 0 * first]
    utility = np.where(cases[["offered"]], cases[list("abc")].to_numpy() @ tastes, -np.inf)
    shares = special.softmax(utility.reshape(5, 4, -1), axis=1)
    expected = shares @ np.outer(weights, weights).ravel() / (2 * np.pi)
    # 4,096 Sobol draws integrate a smooth function of two normals to about 1e-4.
    np.testing.assert_allclose(result.predict(choice_data(cases, choice=None)), expected, atol=5e-4)


def test_the_summary_is_text_and_escaped_html():
    frame = FRAME.assign(alt=FRAME.alt.replace("x", "x<b>"))
    summary = fit(frame, Logit("a", constants=True)).summary()
    assert "const[x<b>]" in str(summary) and "const[x&lt;b&gt;]" in summary._repr_html_()


def test_progress_shows_only_when_asked_outside_a_terminal(capsys):
    fit()
    assert capsys.readouterr() == ("", "")
    fit(progress=True)
    assert "Fitting" in capsys.readouterr().err


def test_a_new_seed_or_new_values_compile_nothing(result):
    from benchmarks._harness import recorded_compilations

    with recorded_compilations() as compilations:
        assert fit(seed=1).llf != result.llf
        fit(FRAME.assign(a=FRAME.a + FRAME.c))
        assert not compilations
        fit(FRAME.assign(case=FRAME.case + 10**6).pipe(lambda other: pd.concat([FRAME, other])))
        assert compilations


def test_fit_uses_float64_and_leaves_the_setting_alone(result):
    with jax.enable_x64(False):
        assert fit().llf == result.llf
        assert jnp.ones(1).dtype == jnp.float32


def test_a_users_likelihood_matches_its_closed_form():
    y = np.random.default_rng(0).normal(2, 1.5, 400)

    def log_likelihood(params, unit, uniforms):
        noise = params["sd"] * normal.quantile(uniforms[:, 0])
        return jnp.log(jnp.exp(normal.log_pdf(unit - params["mean"][0] - noise)).mean())

    model = jaxsim.Likelihood(log_likelihood, n_dims=1)
    found = jaxsim.fit(model, y, start={"mean": [0.0], "sd": 1.0}, n_draws=1024)
    again = jaxsim.fit(model, y, start=found.params, n_draws=1024)
    pd.testing.assert_series_equal(again.params, found.params, atol=1e-6)
    # A tenth of a standard error allows for simulation error.
    np.testing.assert_allclose(
        found.params[["mean[0]", "sd"]], [y.mean(), np.sqrt(y.var() - 1)], atol=0.007
    )
