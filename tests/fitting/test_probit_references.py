import numpy as np
import pytest
from samples import PROBIT_REFERENCES, in_reference_terms, probit_reference, study

import jaxsim

QUICK = [("travel_probit", None), ("training_tobit", "random_effect")]


@pytest.mark.parametrize(
    ("name", "key"), [case if case in QUICK else study(*case) for case in PROBIT_REFERENCES]
)
def test_many_textbook_draws_reach_the_exact_maximum(reference, name, key):
    model, data, exact, log_likelihood = probit_reference(reference, name, key)
    # The error in the union panel's log-likelihood is about 0.015 with this many.
    n_draws = 8192 if name == "union_probit" else 2048
    result = jaxsim.fit(model, data, n_draws=n_draws, adapt=False)
    assert result.converged and result.llf == pytest.approx(log_likelihood, abs=0.05)
    for kind in ("hessian", "robust", "opg"):
        params, errors = in_reference_terms(result, key, kind)
        assert (np.abs(params - exact.estimate) / exact.se_hessian < 0.05).all()
        np.testing.assert_allclose(errors[exact.index], exact[f"se_{kind}"], rtol=0.02)
