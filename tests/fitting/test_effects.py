"""What follows from a fit, against closed forms, differences of predict and quadrature."""

import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from samples import choice_data, choice_frame, panel_frame
from scipy import special, stats

import jaxsim
from jaxsim import FitWarning, KrinskyRobb, ModelError

pytestmark = pytest.mark.usefixtures("brief_compiling")

FRAME = choice_frame(0, 300, 4, sd=(1.0, 0, 0), ragged=True, gaps=True)
FRAME["rich"] = FRAME.person % 2
DATA = choice_data(FRAME)
X = np.stack([DATA.column(name) for name in "abc"], axis=2)
MODELS = {
    "logit": jaxsim.Logit("a + b + c"),
    "mixed": jaxsim.MixedLogit("a + b + c", random={"a": "normal"}),
    "terms": jaxsim.MixedLogit("a + I(a ** 2) + a:b + b | rich", random={"a": "normal"}),
    "probit": jaxsim.MultinomialProbit("a + b", errors="independent"),
}


@functools.cache
def fitted(name):
    return jaxsim.fit(MODELS[name], DATA, n_draws=64, adapt=False)


def test_a_ratio_has_its_textbook_error_by_both_methods():
    result = fitted("logit")
    (a, b), cov = result.params[["a", "b"]], result.cov_params().loc[["a", "b"], ["a", "b"]]
    slope = np.array([-1 / b, a / b**2])
    for found in (result.derive(lambda p: -p["a"] / p["b"]), result.willingness_to_pay("b", "a")):
        np.testing.assert_allclose(found.params, -a / b, rtol=1e-12)
        np.testing.assert_allclose(found.bse, np.sqrt(slope @ cov @ slope), rtol=1e-10)
    drawn = result.derive(
        lambda p: {"e": jnp.exp(p["a"])}, errors=KrinskyRobb(n_simulations=20_000)
    )
    # A tail quantile of 20,000 draws has an error of 0.02 standard errors.
    ends = np.log(drawn.conf_int().loc["e"])
    np.testing.assert_allclose(ends, result.conf_int().loc["a"], atol=0.08 * result.bse["a"])
    with pytest.raises(ModelError, match="jax.numpy"):
        result.derive(lambda p: np.exp(p["a"]))


def test_logit_elasticities_and_surplus_equal_their_closed_forms():
    result = fitted("logit")
    p, beta = result.predict().to_numpy(), result.params["a"]
    each = beta * X[:, :, :1] * (np.eye(4) - p[:, :, None])
    offered = DATA.available[:, None, :]
    for aggregate, weights in ((True, p[:, None, :]), (False, offered)):
        found = result.elasticities("a", aggregate=aggregate).params.to_numpy().reshape(4, 4)
        np.testing.assert_allclose(found, (weights * each).sum(0) / weights.sum(0), atol=1e-9)

    kept = FRAME.offered & (
        (FRAME.alt != "z") | (FRAME.groupby("case").offered.transform("sum") < 2)
    )
    fewer = choice_data(FRAME[kept], choice=None)
    utility = np.where(DATA.available, X @ result.params.to_numpy(), -np.inf)
    loss = special.logsumexp(utility[:, :3], axis=1) - special.logsumexp(utility, axis=1)
    found = result.surplus_change("b", fewer).params["surplus"]
    np.testing.assert_allclose(found, loss.mean() / -result.params["b"], rtol=1e-10)
    change = result.shares(fewer, relative_to=DATA).params
    np.testing.assert_allclose([change.sum(), change["z"]], [0, -p[:, 3].mean()], atol=1e-12)


@pytest.mark.parametrize("name", ["terms", "probit"])
def test_effects_on_choices_are_differences_of_predict_and_sum_to_zero(name):
    result, draws = fitted(name), {"n_draws": 64}
    effects = result.marginal_effects("a", **draws).params["a"].unstack()

    def mean_with(**columns):
        return result.predict(choice_data(FRAME.assign(**columns)), **draws).mean()

    for alt in "wz":
        up, down = (mean_with(a=FRAME.a + h * (FRAME.alt == alt)) for h in (1e-4, -1e-4))
        np.testing.assert_allclose(effects.loc[alt], (up - down) / 2e-4, atol=1e-8)
    np.testing.assert_allclose(effects.sum(axis=1), 0, atol=1e-12)
    if name == "terms":
        discrete = result.marginal_effects("rich", **draws).params["rich", "all"]
        np.testing.assert_allclose(discrete, mean_with(rich=1) - mean_with(rich=0), atol=1e-12)


PANEL = panel_frame(0, 300, 3, gaps=True)
PANEL = PANEL.assign(
    kind=np.array(["p", "q", "r"])[PANEL.unit % 3], z=np.exp(PANEL.x), hours=PANEL.y.clip(lower=0)
)


def panel(frame):
    return jaxsim.PanelData(frame, unit="unit", time="time")


def test_a_tobit_s_effects_are_those_on_its_censored_mean():
    model = jaxsim.PanelTobit("hours ~ np.log(z) + I(z > 1) + kind")
    result = jaxsim.fit(model, panel(PANEL), n_draws=16)
    effects = result.marginal_effects().params

    def mean_with(**columns):
        return result.predict(panel(PANEL.assign(**columns))).mean()

    slope = (mean_with(z=PANEL.z + 1e-6) - mean_with(z=PANEL.z - 1e-6)) / 2e-6
    np.testing.assert_allclose(effects["z"], slope, rtol=1e-7)
    np.testing.assert_allclose(effects["kind[r]"], mean_with(kind="r") - mean_with(kind="p"))


def test_a_probit_s_effect_and_its_error_are_those_of_statsmodels():
    result = jaxsim.fit(
        jaxsim.PanelProbit("up ~ x", errors="independent"), panel(PANEL), cov="hessian"
    )
    theirs = smf.probit("up ~ x", PANEL.astype({"up": int})).fit(disp=0).get_margeff()
    ours = result.marginal_effects()
    np.testing.assert_allclose(
        [ours.params, ours.bse], [theirs.margeff, theirs.margeff_se], rtol=1e-6
    )


def by_quadrature(result):
    """The nodes of the coefficient of a, each case's probabilities, and each person's joint."""
    z, weights = np.polynomial.hermite_e.hermegauss(120)
    nodes = result.params["a"] + result.params["sd(a)"] * z
    utility = X[:, :, :1] * nodes + (X[:, :, 1:] @ result.params[["b", "c"]].to_numpy())[:, :, None]
    p = special.softmax(np.where(DATA.available[:, :, None], utility, -np.inf), axis=1)
    chosen = pd.DataFrame(p[np.arange(len(p)), DATA.choice]).groupby(DATA.unit_of_case).prod()
    return nodes, p, chosen.to_numpy() * weights / weights.sum()


def test_each_person_s_coefficients_predictions_and_likelihood_match_quadrature():
    result = fitted("mixed")
    nodes, p, joint = by_quadrature(result)
    posterior = joint / joint.sum(axis=1, keepdims=True)
    mean, own = posterior @ nodes, result.individual_coefficients()
    # 4,096 Sobol draws in one dimension leave errors of about 1e-4.
    np.testing.assert_allclose(own.mean["a"], mean, atol=1e-3)
    np.testing.assert_allclose(own.std["a"], np.sqrt(posterior @ nodes**2 - mean**2), atol=1e-3)
    assert (own.std["b"] == 0).all()
    np.testing.assert_allclose(result.log_likelihoods().sum(), result.llf, rtol=1e-12)
    held_out = result.log_likelihoods(choice_data(FRAME[FRAME.person >= 250]))
    np.testing.assert_allclose(held_out, np.log(joint.sum(axis=1))[250:], atol=1e-3)

    strangers = FRAME.person.where(FRAME.person < 200, FRAME.person + 1000)
    found = result.predict(choice_data(FRAME.assign(person=strangers)), conditional=True)
    expected = np.einsum("tjr,tr->tj", p, posterior[DATA.unit_of_case])
    known = DATA.unit_of_case[:, None] < 200
    np.testing.assert_allclose(found, np.where(known, expected, result.predict()), atol=1e-3)


@pytest.mark.study
def test_a_probit_s_own_coefficients_and_surplus_match_quadrature():
    frame = FRAME[FRAME.alt.isin(["w", "x"])].assign(offered=True)
    frame = frame[frame.groupby("case").chosen.transform("any")]
    data = choice_data(frame)
    model = jaxsim.MultinomialProbit("a + b", errors="independent", random={"a": "normal"})
    result = jaxsim.fit(model, data, n_draws=64)
    z, weights = np.polynomial.hermite_e.hermegauss(120)
    nodes, b = result.params["a"] + result.params["sd(a)"] * z, result.params["b"]
    a_gap, b_gap = (np.diff(data.column(name)) for name in "ab")
    index = (a_gap * nodes + b_gap * b) / np.sqrt(2)
    chosen = pd.DataFrame(stats.norm.cdf((2 * data.choice[:, None] - 1) * index))
    joint = chosen.groupby(data.unit_of_case).prod().to_numpy() * weights
    mean, square = (joint @ nodes**k / joint.sum(axis=1) for k in (1, 2))
    own = result.individual_coefficients()
    np.testing.assert_allclose(own.mean["a"], mean, atol=3e-3)
    np.testing.assert_allclose(own.std["a"], np.sqrt(square - mean**2), atol=3e-3)

    def best(index):
        return np.sqrt(2) * (index * stats.norm.cdf(index) + stats.norm.pdf(index)) @ weights

    dearer = choice_data(frame.assign(b=frame.b + (frame.alt == "x")))
    gain = (best(index + b / np.sqrt(2)) - best(index)).mean() / weights.sum() / -b
    np.testing.assert_allclose(result.surplus_change("b", dearer).params, gain, rtol=2e-3)


def test_willingness_to_pay_has_its_distribution_and_no_mean_for_a_normal_price():
    result = fitted("mixed")
    a, b, sd = result.params[["a", "b", "sd(a)"]]
    found = result.wtp_distribution("b", "a", quantiles=[0.1, 0.5])
    exact = result.derive(
        lambda p: jnp.array([p["a"], p["sd(a)"], p["a"] - 1.28155 * p["sd(a)"], p["a"]]) / -p["b"]
    )
    # The band of ranks behind a quantile biases it by 3e-4 standard deviations.
    np.testing.assert_allclose(found.params, exact.params, atol=2e-3)
    np.testing.assert_allclose(found.bse, exact.bse, rtol=2e-3)
    with pytest.warns(FitWarning, match="medians.*has no mean"):
        median = result.willingness_to_pay("a", "b")
    # The ratio is below its median for the negative prices, and for the largest positive ones.
    expected = -b / stats.norm.ppf(0.5 + stats.norm.cdf(-a / sd), a, sd)
    np.testing.assert_allclose(median.params, expected, rtol=1e-3)
    assert "has no mean" in repr(median)
    assert "mean" not in result.wtp_distribution("a", "b").params["b"]


def test_requests_that_mean_nothing_are_refused():
    with pytest.raises(ModelError, match="does not use a column 'aa'. Try a"):
        fitted("logit").marginal_effects("aa")
    with pytest.raises(ModelError, match="no elasticity"):
        fitted("terms").elasticities("rich")
    with pytest.raises(ModelError, match="also enters a:b"):
        fitted("terms").surplus_change("b", DATA)


def test_every_plot_draws_on_the_axes_that_it_is_given():
    from matplotlib import pyplot

    result, plots = fitted("mixed"), jaxsim.plots
    axes = pyplot.subplots(5)[1]
    assert plots.coefficients({"$1": result, "$2": fitted("logit")}, ax=axes[0]) is axes[0]
    np.testing.assert_allclose(axes[0].lines[1].get_xdata(), result.params)
    grid, density = plots.tastes(result, "a", ax=axes[1]).lines[0].get_data()
    np.testing.assert_allclose(
        density, stats.norm.pdf(grid, *result.params[["a", "sd(a)"]]), atol=2e-3
    )
    lines = plots.shares(fitted("logit"), "a", "w", [-1, 0, 1], ax=axes[2]).lines
    assert (np.diff(lines[0].get_ydata()) > 0).all()
    np.testing.assert_allclose(sum(line.get_ydata() for line in lines), 1)
    logit = fitted("logit").with_cov("hessian")
    ends = logit.params["b"] + np.array([-1, 1]) * logit.bse["b"]
    levels = plots.profile(logit, "b", ends, ax=axes[3]).lines[0].get_ydata()
    np.testing.assert_allclose(logit.llf - levels, 0.5, atol=0.02)
    gaps = plots.draws(result, [64, 128], ["a"], ax=axes[4]).lines[-1].get_ydata()
    assert abs(gaps[0]) < 1e-3 < abs(gaps[1])
    pyplot.close("all")
