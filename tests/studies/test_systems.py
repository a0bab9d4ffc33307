"""The intervals of a six-equation system cover the truth."""

import pandas as pd
import pytest
import six_outcomes

import jaxsim

pytestmark = pytest.mark.study


def test_coverage():
    rows = []
    for seed in range(500):
        result = jaxsim.fit(
            six_outcomes.MODEL, six_outcomes.sample(seed, 600), seed=seed, n_draws=16
        )
        rows.append(
            result.converged & ((result.params - six_outcomes.TRUTH).abs() < 1.96 * result.bse)
        )
    coverage = pd.DataFrame(rows).mean()
    print(coverage.round(3).to_string(), f"\nmean {coverage.mean():.3f}")
    assert coverage.between(0.91, 0.98).all()
