"""Wald, likelihood ratio and mixing tests."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from samples import choice_data, choice_frame, panel_frame
from scipy import special, stats

import jaxsim
from jaxsim import ModelError

DATA = choice_data(choice_frame(0, 400, 4, sd=(1.0, 0.3, 0)))


def mixed(**random):
    return jaxsim.fit(jaxsim.MixedLogit("a + b + c", random=random), DATA, n_draws=128)


def test_wald_and_likelihood_ratio_are_those_of_statsmodels():
    frame = panel_frame(0, 200, 3).astype({"up": int})
    data = jaxsim.PanelData(frame, unit="unit")
    large, small = (
        jaxsim.fit(jaxsim.PanelProbit(formula, errors="independent"), data, cov="hessian")
        for formula in ("up ~ x + time", "up ~ 1")
    )
    theirs = smf.probit("up ~ x + time", frame).fit(disp=0)
    for ours, text in [
        ({"x": 0.7, "time": 0}, "x = 0.7, time = 0"),
        (lambda p: p["x"] - p["time"], "x = time"),
    ]:
        found, expected = large.wald_test(ours), theirs.wald_test(text, scalar=True)
        np.testing.assert_allclose(
            [found.statistic, found.pvalue], [expected.statistic, expected.pvalue], rtol=1e-5
        )
    found = large.lr_test(small)
    np.testing.assert_allclose(
        [found.statistic, found.pvalue], [theirs.llr, theirs.llr_pvalue], rtol=1e-5
    )
    with pytest.raises(ModelError, match="larger.lr_test"):
        small.lr_test(large)


@pytest.mark.parametrize(
    "model",
    [lambda f: jaxsim.PanelProbit(f, errors="independent"), lambda f: jaxsim.System({f: "binary"})],
)
def test_a_likelihood_ratio_says_when_rows_are_dependent(model):
    frame = panel_frame(0, 600, 1).astype({"up": int})

    def note(n_copies):
        data = jaxsim.PanelData(pd.concat([frame] * n_copies, ignore_index=True), unit="unit")
        large, small = (jaxsim.fit(model(formula), data) for formula in ("up ~ x", "up ~ 1"))
        held = large.refit(fixed={large.params.index[-1]: 0.5})
        assert large.lr_test(held).note == large.lr_test(small).note
        return large.lr_test(small).note

    # Copies divide the Hessian's variance by their number, and leave the sandwich as it was.
    probit = smf.probit("up ~ x", frame)
    robust, plain = (probit.fit(disp=0, cov_type=kind).bse["x"] for kind in ("HC0", "nonrobust"))
    assert note(1) == ""
    assert f"is {4 * (robust / plain) ** 2:.1f} times" in note(4)


def test_variances_on_their_boundary_give_a_mixture():
    logit, one, two = (
        jaxsim.fit(jaxsim.Logit("a + b + c"), DATA),
        mixed(a="normal"),
        mixed(a="normal", b="normal"),
    )
    test = two.lr_test(one)
    np.testing.assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, 1) / 2)
    test, cov = two.lr_test(logit), two.with_cov("hessian").cov_params().iloc[3:, 3:]
    both = stats.multivariate_normal.cdf([0, 0], cov=cov)
    expected = stats.chi2.sf(test.statistic, [1, 2]) @ [0.5, both]
    np.testing.assert_allclose(test.pvalue, expected, rtol=1e-3)
    with pytest.raises(ModelError, match="boundary of sd"):
        two.wald_test("sd(b)")


def test_three_independent_variances_have_binomial_weights():
    from jaxsim.fitting.inference._hypotheses import _positive_counts

    # 20,000 projections leave an error of 0.0035.
    np.testing.assert_allclose(
        _positive_counts(np.eye(3)), [1 / 8, 3 / 8, 3 / 8, 1 / 8], atol=0.012
    )


def test_the_vehicles_need_mixing(data_file, reference):
    exact, frame = reference("vehicles_mixing_test"), pd.read_csv(data_file("vehicles.csv"))
    names = list(exact["estimate"])
    data = jaxsim.ChoiceData.from_long(frame, case="person", alternative="alt", choice="chosen")
    result = jaxsim.fit(jaxsim.Logit(" + ".join(names[:21])), data)
    test = result.mixing_test([name[11:-1] for name in names[21:]])
    assert test.df == exact["degrees_of_freedom"]
    np.testing.assert_allclose(test.statistic, exact["likelihood_ratio"], atol=1e-5)
    np.testing.assert_allclose(
        test.result.params[names], list(exact["estimate"].values()), atol=1e-6
    )
    np.testing.assert_allclose(test.result.bse[names], list(exact["se_robust"].values()), rtol=1e-6)


def test_further_mixing_is_the_score_test_of_a_variance():
    result = mixed(a="normal")
    x = np.stack([DATA.column(name) for name in "abc"], axis=2)
    z, weights = np.polynomial.hermite_e.hermegauss(80)

    def log_likelihoods(a, b, c, sd, variance):
        total = 0
        for shift in np.sqrt(variance) * np.array([-1, 1]):
            p = special.softmax(
                x[:, :, :1] * (a + sd * z) + (x[:, :, 1:] @ [b + shift, c])[..., None], 1
            )
            total += p[np.arange(len(p)), DATA.choice].reshape(400, 4, -1).prod(axis=1) @ weights
        return np.log(total)

    at = np.append(result.params, 0)
    scores = np.column_stack(
        [log_likelihoods(*(at + h)) - log_likelihoods(*at) for h in 1e-6 * np.eye(5)]
    )
    explained = scores.sum(axis=0) @ np.linalg.lstsq(scores, np.ones(400))[0]
    test = result.mixing_test("b")
    # The fit's own scores are simulated on 128 draws.
    np.testing.assert_allclose(test.statistic, explained, rtol=0.02)
    assert test.df == 1
