"""Whole searches on the automobile data, beside pyblp's.

The objective has several minima, and from the published estimates each search finds another. So
each package is also started from the other's answer, rounded to two digits.
"""

import numpy as np
import pytest
from automobiles import (
    MODEL,
    NONLINEAR,
    PUBLISHED,
    SIGMAS,
    in_our_order,
    ours,
    own_and_cross,
    theirs,
)

pytestmark = pytest.mark.study
STEPS = pytest.mark.parametrize(("weighting", "method"), [("one_step", "1s"), ("optimal", "2s")])


def rounded(values):
    return [float(f"{value:.2g}") for value in values]


def assert_four_digits(result, peer, *, errors=True):
    pairs = {
        "objective": (result.objective, peer.objective.item()),
        "estimates": (result.params, in_our_order(peer)),
        "elasticities": (MODEL.elasticities(result).params, own_and_cross(peer)),
    }
    if errors:
        pairs["standard errors"] = result.bse, in_our_order(peer, "_se")
    print(f"\nobjective {result.objective:.4f}")
    for name, (actual, expected) in pairs.items():
        gaps = np.abs(actual - expected) / np.maximum(np.abs(expected), 1e-300)
        print(f"{name}: largest relative gap {np.nanmax(gaps):.1e}")
        np.testing.assert_allclose(actual, expected, rtol=5e-5, err_msg=name)


@STEPS
def test_pyblp_confirms_our_minimum(weighting, method):
    result = ours(PUBLISHED, weighting)
    assert_four_digits(result, theirs(rounded(result.params[NONLINEAR]), "bfgs", method))
    assert_four_digits(again := result.refit(), theirs(again.params[NONLINEAR], "bfgs", method))


@STEPS
def test_we_confirm_pyblp_s_minimum(weighting, method):
    peer = theirs(PUBLISHED, "bfgs", method)
    assert_four_digits(ours(rounded(in_our_order(peer)[5:]), weighting), peer)


def test_clusters_weight_the_second_step():
    result = ours(PUBLISHED, "optimal", cluster="clustering_ids")
    options = {"W_type": "clustered", "se_type": "clustered"}
    assert_four_digits(result, theirs(rounded(result.params[NONLINEAR]), "bfgs", "2s", **options))


def test_a_sigma_that_rests_at_zero_keeps_its_nodes():
    peer = theirs(PUBLISHED, "l-bfgs-b")
    result = ours(rounded(in_our_order(peer)[5:]), bounds=dict.fromkeys(SIGMAS, (0, None)))
    assert result.on_boundary == ["sigma(air)"]
    # Our errors take a parameter on a bound as known, and pyblp's do not.
    assert_four_digits(result, peer, errors=False)
