"""Fixed parameters, bounds and clusters still count in what follows a fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import choice_data, choice_frame

import jaxsim
from jaxsim import MSM, DataError, FitWarning, Logit, ModelError, fit

FRAME = choice_frame(0, 120, 4, sd=(1, 1, 0)).assign(town=lambda frame: frame.person % 30)
DATA = choice_data(FRAME)


@pytest.fixture(scope="module")
def logit():
    return fit(Logit("a + b + c"), DATA)


@pytest.fixture(scope="module")
def mixed():
    model = jaxsim.MixedLogit("a + b", random={"a": "normal", "b": "normal"}, correlated=True)
    return fit(model, DATA, n_draws=32, adapt=False, fixed={"sd(b)": 1.0})


def test_a_fixed_part_of_a_covariance_has_no_error(mixed):
    for errors in ("delta", "krinsky_robb"):
        found = mixed.derive(lambda p: [p["sd(b)"], p["sd(a)"]], errors=errors).bse
        # A standard deviation of 1,000 draws is right to 2%.
        assert_allclose(found, [0, mixed.bse["sd(a)"]], rtol=0.1, atol=1e-12)
    with pytest.raises(ModelError, match="no variance"):
        mixed.wald_test({"sd(b)": 0.9})


def test_a_fixed_parameter_has_no_coverage(logit):
    table = logit.refit(fixed={"c": 0}).bootstrap(4).summary()
    assert table.coverage.isna().tolist() == [False, False, True]


def test_a_likelihood_ratio_needs_nested_fits_of_one_sample(logit):
    held = fit(Logit("a + b + c", constants=True), DATA, fixed={"c": 0})
    with pytest.raises(ModelError, match="holds c at 0"):
        held.lr_test(held.refit(fixed={"const": 0}))
    backwards = FRAME.assign(alt=pd.Categorical(FRAME.alt, sorted(set(FRAME.alt), reverse=True)))
    same, expected = (logit.lr_test(fit(Logit("a"), d)) for d in (choice_data(backwards), DATA))
    assert_allclose(same.statistic, expected.statistic, rtol=1e-9)
    with pytest.raises(DataError, match="different data"):
        logit.lr_test(fit(Logit("a"), choice_data(FRAME[(FRAME.alt != "x") | FRAME.chosen])))


def test_clusters_carry_into_refits_and_tests(logit, mixed):
    clustered = logit.with_cov("robust", "town")
    assert_allclose(clustered.refit().bse, clustered.bse, rtol=1e-6)
    assert "clusters" in clustered.lr_test(fit(Logit("a"), DATA)).note
    test = clustered.mixing_test("a")
    z = test.result.with_cov("robust", "town").tvalues["artificial(a)"]
    assert_allclose(test.statistic, z**2, rtol=1e-9)
    plain, by_person, by_town = (
        mixed.with_cov("robust", one).mixing_test("c", n_draws=32).statistic
        for one in (None, "person", "town")
    )
    assert_allclose(by_person, plain, rtol=1e-9)
    assert abs(by_town / plain - 1) > 1e-3


def test_a_wald_test_drops_only_restrictions_that_follow_from_the_rest(logit):
    assert logit.wald_test(lambda p: [p["a"], p["b"], p["a"] + p["b"]]).df == 2
    assert logit.wald_test(pd.Series({"a": 1.0})) == logit.wald_test({"a": 1.0})
    with pytest.raises(ModelError, match="contradict"):
        logit.wald_test(lambda p: [p["a"], p["a"] - 1])
    with pytest.raises(ModelError, match="too few clusters"):
        logit.with_cov("robust", np.arange(120) % 3).wald_test(["a", "b", "c"])


def test_moments_report_a_bound_that_the_likelihood_does_not_reach(logit):
    method = MSM(extra="I(a**3) + I(b * c)")
    free = logit.refit(method=method)
    assert free.j_test.df == 2 and free.with_cov("robust", "town").j_test is None
    middle, is_above = (free.params.a + logit.params.a) / 2, free.params.a > logit.params.a
    bounds = {"a": (None, middle) if is_above else (middle, None)}
    result = fit(Logit("a + b + c"), DATA, method=method, bounds=bounds)
    assert result.on_boundary == ["a"] and np.isnan(result.bse.a) and result.j_test.df == 3


def test_money_needs_a_price_with_one_term_and_an_effect(logit):
    with pytest.warns(FitWarning, match="leave out a:c"):
        fit(Logit("a + b + a:c"), DATA).willingness_to_pay("a", "b")
    with pytest.raises(ModelError, match="coefficient of a is zero"):
        logit.refit(fixed={"a": 0}).surplus_change("a", DATA)


def test_requests_of_the_wrong_form(logit):
    for call, message in (
        (lambda: logit.wald_test(np.eye(3)), "A hypothesis is"),
        (lambda: logit.derive(lambda p: pd.Series(p, dtype=object)), "dict in place of a Series"),
        (lambda: logit.mixing_test([]), "empty"),
        (lambda: logit.derive(lambda p: p["a"], index=[1, 2]), "index has 2"),
    ):
        with pytest.raises(ModelError, match=message):
            call()
    assert logit.wtp_distribution("a", "b", quantiles=0.5).params.index[-1] == ("b", "50%")


def test_the_bootstrap_follows_a_later_covariance(logit):
    later = logit.with_cov("robust", cluster="town").bootstrap(2)
    direct = fit(Logit("a + b + c"), DATA, cluster="town").bootstrap(2)
    assert_allclose(later.standard_errors, direct.standard_errors, rtol=1e-6)
    assert not np.allclose(later.standard_errors, logit.bootstrap(2).standard_errors, rtol=1e-2)


def test_fewer_clusters_than_moments(logit):
    options = {"cluster": np.arange(120) % 3}
    with pytest.raises(ModelError, match="5 moments needs more clusters.*gives 3"):
        fit(Logit("a + b + c"), DATA, method=MSM(extra="I(a**3) + I(b * c)"), **options)
    # A logit's own moments are its scores, and their root is found to 3e-4 standard errors.
    found = fit(Logit("a + b + c"), DATA, method="msm", **options)
    assert ((found.params - logit.params).abs() / logit.bse).max() < 1e-3
