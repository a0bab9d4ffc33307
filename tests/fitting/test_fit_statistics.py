"""Null log-likelihoods and rho-squared, and derived quantities in a table."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import choice_data, choice_frame, panel_frame
from scipy import optimize, special, stats

import jaxsim
from jaxsim import Logit, fit

pytestmark = pytest.mark.usefixtures("brief_compiling")

FRAME = choice_frame(0, 200, 2, gaps=True).assign(w=lambda f: f.person % 3)


@pytest.fixture(scope="module")
def result():
    return fit(Logit("a + b + c"), choice_data(FRAME, weight="w"), fixed={"c": 0.5})


def test_they_are_the_fits_without_regressors(result):
    constants = fit(Logit("", constants=True), result.data)
    zero = -(np.log(FRAME.groupby("case").offered.sum()) @ FRAME.groupby("case").w.first())
    assert_allclose([result.llnull, result.llzero], [constants.llf, zero], rtol=1e-11)
    assert_allclose(
        [result.prsquared, result.rho_squared], 1 - result.llf / np.array([constants.llf, zero])
    )
    assert result.n_params == 2
    for shown in (f"{zero:.3f}", f"{constants.llf:.3f}", f"{result.rho_squared:.4f}"):
        assert shown in result.summary().split()
    table = jaxsim.compare([constants, result]).as_frame(numeric=True).droplevel(1)
    assert table.loc["Parameters"].tolist() == [3, 2]
    assert_allclose(table.loc["Pseudo R2"], [0, result.prsquared], atol=1e-11)


def test_counts_and_an_alternative_that_nobody_chooses():
    frame = choice_frame(0, 3, 1).assign(n=[5, 3, 0, 1, 2, 2, 0, 7, 1, 4, 0, 4])
    data = jaxsim.ChoiceData.from_long(frame, case="case", alternative="alt", count="n")
    result, counts = fit(Logit("a"), data), np.array([8, 9, 12])
    assert_allclose([result.llnull, result.llzero], [counts @ np.log(counts / 29), -29 * np.log(4)])


def test_all_rankings_are_equally_likely_under_equal_shares():
    frame = choice_frame(0, 60, 1).assign(place=lambda f: (f.a + f.c).groupby(f.case).rank())
    data = choice_data(frame, choice=None, rank="place")
    result = fit(jaxsim.RankOrderedProbit("a", errors="independent"), data)
    assert_allclose(result.llzero, -60 * np.log(24))


def test_a_probit_has_statsmodels_figures():
    from statsmodels.api import Probit

    frame = panel_frame(0, 100, 3)
    result = fit(
        jaxsim.PanelProbit("up ~ x", errors="independent"), jaxsim.PanelData(frame, unit="unit")
    )
    peer = Probit(frame.up, frame[["x"]].assign(one=1)).fit(disp=0)
    assert_allclose([result.llnull, result.prsquared], [peer.llnull, peer.prsquared], rtol=1e-7)
    assert math.isnan(result.llzero) and "Rho-squared" not in result.summary()


def test_a_tobit_has_the_likelihood_of_a_censored_normal():
    frame = panel_frame(0, 100, 3).assign(y=lambda f: 1000 * f.y.clip(0, 2))
    model = jaxsim.PanelTobit("y ~ x", errors="independent", upper=2000)

    def objective(x):
        normal = stats.norm(1000 * x[0], 1000 * special.softplus(x[1]))
        ends = np.where(frame.y == 0, normal.logcdf(0), normal.logsf(2000))
        return -np.where(frame.y.isin([0, 2000]), ends, normal.logpdf(frame.y)).sum()

    result = fit(model, jaxsim.PanelData(frame, unit="unit"))
    assert_allclose(result.llnull, -optimize.minimize(objective, [0, 1]).fun, rtol=1e-9)


def test_values_of_time_stand_side_by_side(result):
    values = {"held": result.willingness_to_pay("b", "a")}
    values["free"] = result.refit(fixed=None).wtp_distribution("b", "a", quantiles=[0.5])
    table = jaxsim.compare(values, rename={"a": "Value", "a, mean": "Value"}, stars=True)
    cells = table.as_frame(numeric=True)
    expected = pd.DataFrame({k: [one.params.iloc[0], one.bse.iloc[0]] for k, one in values.items()})
    assert_allclose(cells.loc["Value"], expected)
    assert "***" in table.as_text() and "Observations" not in table.as_latex() + table.as_html()
    assert "Observations" in jaxsim.compare([values["held"], result]).as_text()
