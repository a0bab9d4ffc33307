import numpy as np
import pandas as pd
import pytest
from samples import choice_data, electricity, swissmetro
from scipy.stats import qmc

import jaxsim


def assert_matches(result, expected, rtol):
    assert result.converged
    assert result.llf == pytest.approx(expected["log_likelihood"], abs=1e-6)
    names = list(expected["estimate"])
    np.testing.assert_allclose(result.params[names], list(expected["estimate"].values()), rtol=rtol)
    for kind in ("hessian", "robust", "opg"):
        errors = pd.Series(expected[f"se_{kind}"])
        np.testing.assert_allclose(result.with_cov(kind).bse[errors.index], errors, rtol=rtol)


def test_vehicles_logit_to_five_digits(data_file, reference):
    frame = pd.read_csv(data_file("vehicles.csv"))
    data = choice_data(frame, case="person", person=None, available=None)
    result = jaxsim.fit(jaxsim.Logit(" + ".join(frame.columns[3:24])), data)
    assert_matches(result, reference("vehicles_logit"), rtol=5e-6)


def test_swissmetro_logit_to_five_digits(data_file, reference):
    model = jaxsim.Logit("time + cost", constants=True, base="SM")
    result = jaxsim.fit(model, swissmetro(data_file))
    assert_matches(result, reference("swissmetro")["logit"], rtol=5e-6)


def test_no_seed_leaves_a_clear_spread_at_zero(data_file):
    case = electricity(data_file)
    for seed in range(12):
        assert not jaxsim.fit(*case, n_draws=512, adapt=False, seed=seed).on_boundary


def test_electricity_on_given_halton_draws_to_four_digits(data_file, reference):
    halton = qmc.Halton(6, scramble=False).random(100 + 361 * 500)[100:].reshape(361, 500, 6)
    result = jaxsim.fit(*electricity(data_file), draws=halton)
    assert_matches(result, reference("electricity")["halton_500"], rtol=5e-5)
