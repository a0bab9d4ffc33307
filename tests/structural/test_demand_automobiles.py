"""Importance weights, a missing column of nodes and price over income, against pyblp."""

import pickle

import numpy as np
import pytest
from automobiles import CARS, MODEL, NONLINEAR, in_our_order, ours, own_and_cross, theirs

# At one point the two differ only through their contractions, which stop at 1e-14, and through
# a Jacobian whose condition number is in the thousands.
SAME_POINT = 1e-6


@pytest.fixture(scope="module")
def result():
    return ours([1.0, 0, 1.37, 3.17, 0.183, 0.528, -15.0])


@pytest.fixture(scope="module")
def peer(result):
    return theirs(result.params[NONLINEAR])


def test_the_estimates_are_a_minimum_of_pyblp_s_objective(result, peer):
    assert result.converged
    np.testing.assert_allclose(result.objective, peer.objective.item(), rtol=SAME_POINT)
    # pyblp finds the linear coefficients for itself.
    np.testing.assert_allclose(result.params, in_our_order(peer), rtol=SAME_POINT)
    np.testing.assert_allclose(result.bse, in_our_order(peer, "_se"), rtol=SAME_POINT)
    # An error of 2e-5 in one sigma gives a gradient of 1e-3.
    assert np.abs(peer.gradient).max() < 1e-4


def test_the_message_tells_of_the_weights_and_the_nodes(result, reloaded):
    message = reloaded(result).message
    assert "'weights' sum to 0.154" in message
    assert "nodes0 for Intercept, nodes1 for hpwt" in message


def test_elasticities_are_pyblp_s_after_saving_and_pickling(result, peer, reloaded):
    actual = MODEL.elasticities(pickle.loads(pickle.dumps(reloaded(result))), market=1990)
    np.testing.assert_allclose(actual.params, own_and_cross(peer, 1990), rtol=SAME_POINT)
    assert (actual.bse > 0).all()


def test_clustering_ids_cluster_only_when_asked(result):
    clustered = theirs(result.params[NONLINEAR], se_type="clustered")
    actual = result.with_cov("robust", cluster="clustering_ids").bse
    np.testing.assert_allclose(actual, in_our_order(clustered, "_se"), rtol=SAME_POINT)


@pytest.mark.study
def test_markups_and_a_merger_are_pyblp_s(result, peer):
    markups = MODEL.markups(result).params
    np.testing.assert_allclose(markups, peer.compute_markups().ravel(), rtol=SAME_POINT)
    owners = CARS.firm_ids.replace(16, 18)
    prices = peer.compute_prices(firm_ids=owners, costs=peer.compute_costs()).ravel()
    np.testing.assert_allclose(MODEL.merger(result, owners).params, prices, rtol=SAME_POINT)
