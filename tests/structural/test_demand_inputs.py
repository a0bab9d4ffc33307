"""What demand says of its input. Warnings fail the tests, so a bare call shows that none came."""

import numpy as np
import pandas as pd
import pyblp
import pytest

import jaxsim
from jaxsim import DataError, FitWarning, ModelError
from jaxsim.structural import Demand

pyblp.options.verbose = False
N_MARKETS, N_PRODUCTS, N_AGENTS = 12, 4, 6


def made_up():
    rng, n = np.random.default_rng(0), N_MARKETS * N_PRODUCTS
    products = pd.DataFrame(rng.normal(size=(n, 6))).add_prefix("demand_instruments")
    products = products.assign(
        market_ids=np.arange(n) // N_PRODUCTS,
        firm_ids=np.arange(n) % 2,
        shares=rng.uniform(0.02, 0.1, n),
        prices=3 + products.demand_instruments0 / 2,
        x=rng.normal(size=n),
    )
    n = N_MARKETS * N_AGENTS
    agents = pd.DataFrame(rng.normal(size=(n, 3))).add_prefix("nodes")
    weights = np.tile(rng.dirichlet(np.ones(N_AGENTS)), N_MARKETS)
    income = rng.uniform(1, 2, n)
    return products, agents.assign(market_ids=np.arange(n) // N_AGENTS, weights=weights, y=income)


PRODUCTS, AGENTS = made_up()
NODES = ["nodes0", "nodes1", "nodes2"]
LOGIT = Demand("prices + x")


def mixed(agents=AGENTS, **options):
    return Demand("prices + x", "prices + x", agents=agents, **options)


def fit_at(model, sigma, **options):
    names = "sigma(Intercept)", "sigma(prices)", "sigma(x)"
    fixed = dict(zip(names, sigma, strict=True))
    method = jaxsim.MSM(weighting="one_step")
    return jaxsim.fit(model, PRODUCTS, fixed=fixed, method=method, **options)


def peer_at(agents, sigma):
    formula = pyblp.Formulation("prices + x")
    problem = pyblp.Problem((formula, formula), PRODUCTS, agent_data=agents)
    return problem.solve(np.diag(sigma), optimization=pyblp.Optimization("return"), method="1s")


@pytest.mark.filterwarnings("ignore:Integration weights")
@pytest.mark.parametrize("n_nodes", [2, 3, 4])
def test_nodes_and_weights_are_used_as_in_pyblp(n_nodes):
    agents = AGENTS.assign(nodes3=AGENTS.y, weights=0.6 * AGENTS.weights)
    agents = agents.drop(columns=[f"nodes{k}" for k in range(n_nodes, 4)])
    model, sigma = mixed(agents), [0, 0.2, 0.7]
    result, peer = fit_at(model, sigma), peer_at(agents, sigma)
    assert "sum to 0.6" in result.message
    assert ("takes no nodes" in result.message) == (n_nodes == 2)
    # Both solve the same linear problem, after contractions that stop at 1e-14.
    np.testing.assert_allclose(result.params[:3], peer.beta.ravel(), rtol=1e-8)
    actual = model.elasticities(result.refit()).params
    np.testing.assert_allclose(actual, peer.compute_elasticities().ravel(), rtol=1e-8)


def test_each_cure_for_too_few_nodes_works():
    short = AGENTS.drop(columns="nodes2")
    with pytest.raises(ModelError, match=r"has 2 .* 3 sigmas.*Add 'nodes2', or drop.*for 1 of"):
        fit_at(mixed(short), [0.1, 0.2, 0.7])
    with pytest.raises(ModelError, match="Add 'nodes1', or"):
        mixed(AGENTS.drop(columns="nodes1")).bind(PRODUCTS)
    mixed(AGENTS).bind(PRODUCTS)
    assert mixed(short.drop(columns=NODES[:2])).bind(PRODUCTS).n_dims == 3
    by_bounds = {"fixed": {"sigma(Intercept)": 0.1, "sigma(x)": 0.7}}
    result = jaxsim.fit(mixed(short), PRODUCTS, **by_bounds, bounds={"sigma(prices)": (0, 0)})
    assert result.converged and "nodes1 for x" in result.message


@pytest.mark.parametrize(
    "agents",
    [
        AGENTS.assign(weights=1000 * AGENTS.weights),
        AGENTS.assign(weights=0.1),
        AGENTS.assign(weights=0.6 * AGENTS.weights).drop(columns=NODES),
    ],
)
def test_weights_that_are_unlike_importance_weights_warn(agents):
    spec = mixed(agents).specify(PRODUCTS)
    assert "used as given" in spec.doubts(PRODUCTS)[0] and not spec.notes
    sums = agents.groupby("market_ids").weights.transform("sum")
    mixed(agents.assign(weights=agents.weights / sums)).bind(PRODUCTS)


def test_weights_too_small_for_the_shares_are_refused():
    with pytest.raises(DataError, match="sum to no more than the products' shares in 12 of 12"):
        mixed(AGENTS.assign(weights=AGENTS.weights / 100)).bind(PRODUCTS)


def test_negative_weights_need_nodes_only_if_agents_are_drawn():
    agents = AGENTS.assign(weights=np.tile([-0.25, 0.25, 0.25, 0.25, 0.25, 0.25], N_MARKETS))
    with pytest.raises(DataError, match="negative.*give nodes0"):
        mixed(agents.drop(columns=NODES)).bind(PRODUCTS)
    mixed(agents).bind(PRODUCTS)
    Demand("prices", agents=agents).bind(PRODUCTS)


def test_nests_warn_once_and_leave_the_estimates_alone():
    nested = PRODUCTS.assign(nesting_ids=PRODUCTS.firm_ids)
    with pytest.warns(FitWarning, match="'nesting_ids' makes no nests") as caught:
        result = jaxsim.fit(LOGIT, nested)
    assert [warning.filename for warning in caught] == [__file__]
    assert "nesting_ids" in result.message
    LOGIT.elasticities(result)
    renamed = nested.rename(columns={"nesting_ids": "group"})
    pd.testing.assert_series_equal(result.params, jaxsim.fit(LOGIT, renamed).params)
    Demand("prices + x", "0 + C(group)").bind(renamed)


def availability(first):
    return {f"availability{k}": 1 if k else first for k in range(N_PRODUCTS)}


@pytest.mark.parametrize(
    ("products", "agents", "words"),
    [
        (PRODUCTS.assign(lag_indices=np.maximum(PRODUCTS.index - 1, 0)), AGENTS, "lag_indices"),
        (PRODUCTS.drop(columns="demand_instruments4").assign(w=1), AGENTS, "demand_instruments5"),
        (PRODUCTS, AGENTS.assign(**availability(AGENTS.y > 1.5)), "availability0"),
        (PRODUCTS, AGENTS.drop(columns="nodes0"), "'nodes1', 'nodes2' are ignored"),
        (PRODUCTS, AGENTS.drop(columns=NODES).assign(nodes=AGENTS.nodes0), "'nodes' are ignored"),
        (PRODUCTS, AGENTS.rename(columns={"weights": "weights0"}), "weights0"),
    ],
)
def test_columns_that_part_us_from_pyblp_are_named(products, agents, words):
    with pytest.warns(FitWarning, match=words):
        mixed(agents).bind(products)


def test_columns_that_change_nothing_pass_in_silence():
    rows = PRODUCTS.index
    products = PRODUCTS.assign(nesting_ids=rows % N_PRODUCTS, lag_indices=rows, product_ids=rows)
    products = products.assign(clustering_ids=rows // 2, supply_instruments0=rows)
    agents = AGENTS.assign(**availability(1), availability4=0, agent_ids=1, nodes3=np.nan)
    mixed(agents).bind(products)
    gapped = PRODUCTS.drop(columns="demand_instruments0")
    Demand("prices", instruments=["demand_instruments1"]).bind(gapped)


def test_demographics_by_product_are_refused_by_name():
    agents = AGENTS.assign(distance0=1.0, distance1=2.0)
    with pytest.raises(DataError, match="frame of agents.*'distance0'.*vary by product"):
        mixed(agents, demographics={"x": "distance"}).bind(PRODUCTS)


def test_an_ownership_matrix_warns_only_where_it_would_matter():
    implied = {f"ownership{k}": 1.0 * (PRODUCTS.firm_ids == k % 2) for k in range(N_PRODUCTS)}
    LOGIT.markups(jaxsim.fit(LOGIT, PRODUCTS.assign(**implied)))
    result = jaxsim.fit(LOGIT, PRODUCTS.assign(**implied).assign(ownership0=1.0))
    with pytest.warns(FitWarning, match="'ownership0'.* are ignored"):
        LOGIT.markups(result)


def test_a_term_made_from_the_shares_warns():
    model = Demand("prices + np.log(shares / 0.5)")
    with pytest.warns(FitWarning, match="made from 'shares'.*instrument"):
        model.bind(PRODUCTS)


def test_an_instrument_that_copies_a_term_takes_the_blame():
    with pytest.raises(ModelError, match="^'demand_instruments6' repeat.*Drop those columns"):
        LOGIT.bind(PRODUCTS.assign(demand_instruments6=2 * PRODUCTS.x))
    with pytest.raises(ModelError, match="^'x' repeat.*out of instruments="):
        Demand("prices + x", instruments=["demand_instruments0", "x"]).bind(PRODUCTS)
    with pytest.raises(ModelError, match="^'firm_ids' repeat.*out of linear"):
        Demand("prices + firm_ids", absorb="firm_ids").bind(PRODUCTS)
    with pytest.raises(ModelError, match="Too few instruments.*Name more columns in instruments="):
        Demand("prices", instruments=[]).bind(PRODUCTS)


def test_the_cure_for_effects_that_barely_overlap_works(monkeypatch):
    # Each brand links only two neighbouring markets, so the projections crawl.
    monkeypatch.setattr("jaxsim.structural._demand_data._MOST_SWEEPS", 50)
    chain = PRODUCTS.assign(brand=PRODUCTS.market_ids + PRODUCTS.firm_ids)
    with pytest.raises(DataError, match=r"overlap too little.*C\(column\)"):
        Demand("prices", absorb=["brand", "market_ids"]).bind(chain)
    Demand("prices + C(market_ids)", absorb="brand").bind(chain)


@pytest.mark.parametrize(
    ("linear", "random"),
    [
        ("np.log(prices)", "0"),
        ("prices + prices:x", "0"),
        ("prices + I(prices**2)", "0"),
        ("I(prices / (5 + x))", "0"),
        ("center(prices)", "0"),
        ("prices", "0 + np.log(prices)"),
        ("x", "0"),
    ],
)
def test_price_in_any_other_form_is_not_taken_as_linear(linear, random):
    with pytest.raises(ModelError, match="linear in prices"):
        Demand(linear, random).specify(PRODUCTS).require_linear_price()


def test_price_in_logs_has_no_elasticities():
    model = Demand("np.log(prices) + x")
    result = jaxsim.fit(model, PRODUCTS)
    for quantity in (model.elasticities, model.markups):
        with pytest.raises(ModelError, match="linear in prices.*plain term prices"):
            quantity(result)


def test_elasticities_in_price_over_income_match_finite_differences():
    agents = AGENTS.assign(weights=0.6 * AGENTS.weights, inverse=1 / AGENTS.y)
    agents = agents.drop(columns=NODES[1:])
    model = Demand("x", "0 + prices + x", agents=agents, demographics={"prices": "inverse"})
    fixed = {"sigma(prices)": 0, "sigma(x)": 0.7, "prices:inverse": -2.0}
    actual = model.elasticities(jaxsim.fit(model, PRODUCTS, fixed=fixed), market=0).params
    own, people = PRODUCTS[:N_PRODUCTS], agents[:N_AGENTS]

    def log_shares(delta, prices):
        tastes = 0.7 * np.outer(own.x, people.nodes0) - 2 * np.outer(prices, people.inverse)
        odds = np.exp(delta[:, None] + tastes)
        return np.log(odds / (1 + odds.sum(axis=0)) @ people.weights.to_numpy())

    delta = np.zeros(N_PRODUCTS)
    for _ in range(500):
        delta += np.log(own.shares.to_numpy()) - log_shares(delta, own.prices)
    columns = [
        log_shares(delta, own.prices * np.exp(step)) - log_shares(delta, own.prices / np.exp(step))
        for step in 1e-5 * np.eye(N_PRODUCTS)
    ]
    # Central differences of this width are right to about 1e-9.
    np.testing.assert_allclose(actual, np.transpose(columns).ravel() / 2e-5, rtol=1e-7)
