"""The hybrid choice model, against quadrature, a known truth and a reference."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from derivative_checks import check_derivatives
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from samples import assert_matches, choice_data, choice_frame
from scipy import special, stats

import jaxsim
from benchmarks import _swiss
from benchmarks.nested_and_hybrid import _optima
from jaxsim import DataError, HybridChoice, Logit, MixedLogit, ModelError, draws, fit

LATENT = {"green": "age", "haste": "male"}
INDICATORS = {
    "green": {"q1": "ordered", "q2": "ordered", "score": "continuous"},
    "haste": {"hours": "continuous", "q3": "ordered", "q2": "ordered"},
}
FORMULA = "a + b + c:green + a:haste"
TRUTH = pd.Series(
    {"a": 1, "b": -0.5, "c:green": 0.8, "a:haste": 0.4, "green:age": 0.05, "haste:male": -0.6}
    | {"q1:green": 1.2, "q1:cut[1|2]": 1, "q1:cut[2|3]": 2.5, "q1:cut[3|4]": 3.5}
    | {"q2:green": -0.7, "q2:haste": 0.5, "q2:cut[1|2]": -2, "q2:cut[2|3]": -1}
    | {"score:green": 20, "score:Intercept": 100, "sigma[score]": 15}
    | {"hours:haste": 0.9, "hours:Intercept": 7, "sigma[hours]": 0.6}
    | {"q3:haste": -1, "q3:cut[1|2]": 0.2}
)


def cuts(b, item):
    return b[b.index.str.startswith(f"{item}:cut")].to_numpy()


def means(b, green, haste):
    return {
        q: b.get(f"{q}:green", 0) * green + b.get(f"{q}:haste", 0) * haste
        for q in "q1 q2 q3 score hours".split()
    }


def utility(b, rows, green, haste):
    return (
        (b["a"] + b["a:haste"] * haste) * rows.a + b["b"] * rows.b + b["c:green"] * green * rows.c
    )


def survey(n=700):
    rng, frame = np.random.default_rng(3), choice_frame(0, n, 3, ragged=True, gaps=True)
    people = pd.DataFrame({"age": rng.uniform(20, 70, n), "male": rng.integers(2, size=n)})
    green, haste = (people * [0.05, -0.6] + rng.normal(size=(n, 2))).to_numpy().T
    for name, mean in means(TRUTH, green, haste).items():
        value, is_missing = (
            mean + TRUTH.get(f"sigma[{name}]", 1) * rng.normal(size=n),
            rng.random(n) < 0.15,
        )
        if name.startswith("q"):
            people[name] = np.where(is_missing, -1, 1 + np.searchsorted(cuts(TRUTH, name), value))
        else:
            people[name] = np.where(is_missing, np.nan, value + TRUTH[f"{name}:Intercept"])
    noisy = utility(TRUTH, frame, green[frame.person], haste[frame.person]) + rng.gumbel(
        size=len(frame)
    )
    best = noisy.where(frame.offered).groupby(frame.case).transform("max")
    return frame.assign(chosen=noisy == best).join(people, on="person")


def hybrid(choice=None, **options):
    usual = {"latent": LATENT, "indicators": INDICATORS, "missing": [-1]}
    return HybridChoice(choice or Logit(FORMULA), **usual | options)


@pytest.fixture(scope="module")
def frame():
    return survey()


@pytest.fixture(scope="module")
def result(frame):
    return fit(hybrid(), choice_data(frame))


def quadrature(b, rows):
    """One person's latent values and weights, choice probabilities, and the two likelihoods."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(48)
    z, weights = np.array([*itertools.product(nodes, nodes)]).T, np.outer(weights, weights).ravel()
    own = rows.iloc[0]
    green, haste = z + [[b["green:age"] * own.age], [b["haste:male"] * own.male]]
    columns = rows[["a", "b", "c"]].to_records(index=False).reshape(-1, 4, 1)
    offered = rows.offered.to_numpy().reshape(-1, 4, 1)
    p = special.softmax(np.where(offered, utility(b, columns, green, haste), -np.inf), axis=1)
    answers = 1
    for name, mean in means(b, green, haste).items():
        if name.startswith("q") and own[name] > 0:
            limits = np.r_[-np.inf, cuts(b, name), np.inf][own[name] - 1 :][:2]
            answers *= np.diff(stats.norm.cdf(limits[:, None] - mean), axis=0)[0]
        elif not name.startswith("q") and np.isfinite(own[name]):
            answers *= stats.norm.pdf(own[name], b[f"{name}:Intercept"] + mean, b[f"sigma[{name}]"])
    choices = p[rows.chosen.to_numpy().reshape(-1, 4)].prod(axis=0)
    return np.stack([green, haste]), weights / weights.sum(), p, choices, answers


def test_optima(data_file, reference):
    model, data = _optima(_swiss.read("hybrid", data_file("optima.dat")))
    exact = reference("optima_hybrid")
    for key in ("estimate", "se_hessian", "se_robust", "se_opg"):
        exact[key]["km"] = exact[key].pop("distance")
    assert_matches(fit(model, data, fixed={"attitude[SLOW]": 0}), exact)


def test_two_attitudes_recover_the_truth(result):
    assert list(result.params.index) == list(TRUTH.index)
    gaps = result.params - TRUTH
    assert stats.chi2.sf(gaps @ np.linalg.solve(result.cov_params(), gaps), len(gaps)) > 0.001
    assert result.bse["c:green"] < 0.1 and result.bse["a:haste"] < 0.15


def test_likelihoods_predictions_and_attitudes_match_quadrature(result, frame):
    logs, posterior, predicted, of_choices = [], [], [], 0
    for _, rows in frame.groupby("person"):
        latent, weights, p, choices, answers = quadrature(result.params, rows)
        logs.append(np.log(weights @ (choices * answers)))
        posterior.append(np.average(latent, axis=1, weights=weights * choices * answers))
        predicted += list(p @ weights)
        of_choices += np.log(weights @ choices)
    # These are the errors of 4,096 draws in two dimensions, with a margin of about three.
    assert_allclose(result.log_likelihoods(result.data), logs, atol=3e-3)
    assert_allclose(result.individual_coefficients().mean[list(LATENT)], posterior, atol=5e-3)
    unasked = choice_data(frame.drop(columns=["q1", "q2", "q3", "score", "hours"]), choice=None)
    assert_allclose(result.predict(unasked), predicted, atol=2e-3)
    assert_allclose((1 - result.rho_squared) * result.llzero, of_choices, atol=0.05)
    assert_allclose((1 - result.prsquared) * result.llnull, of_choices, atol=0.05)


def test_a_trait_moves_the_shares_through_the_attitude(result):
    data, step = result.data, 1e-4
    up, down = (
        result.predict(data.with_columns({"age": data.column("age") + s}), n_draws=64)
        for s in (step, -step)
    )
    effects = result.marginal_effects("age", n_draws=64).params
    assert_allclose(effects, (up - down).mean() / (2 * step), atol=1e-9)
    assert "green" not in result.marginal_effects(n_draws=64).params.index.get_level_values(0)


def test_simulated_data_keep_the_gaps_and_give_the_estimates_back(result):
    data = result.simulate(seed=1)
    old, new = result.data.to_frame(), data.to_frame()
    assert (new.q1 == -1).equals(old.q1 == -1) and new.score.isna().equals(old.score.isna())
    assert (new.q1 != old.q1).mean() > 0.3
    gaps = fit(hybrid(), data).params - result.params
    assert stats.chi2.sf(gaps @ np.linalg.solve(result.cov_params(), gaps), len(gaps)) > 0.001


def test_answers_as_people_save_them_give_the_same_fit(result, frame):
    words = pd.Categorical.from_codes(
        frame.q2.replace(-1, 0), ["unsure", "no", "maybe", "yes"], True
    )
    is_first = frame.case == frame.groupby("person").case.transform("min")
    saved = frame.assign(
        q1=frame.q1.where(is_first & (frame.q1 > 0)),
        q2=words,
        q3=frame.q3.replace(-1, None).astype("Int64"),
        score=frame.score.fillna(-99),
    )
    other = fit(hybrid(missing={"q2": "unsure", "score": [-99]}), choice_data(saved))
    assert {"q1:cut[1|2]", "q2:cut[no|maybe]"} < set(other.params.index)
    assert_allclose(other.params, result.params, rtol=1e-9)
    assert other.simulate().to_frame().q2.dtype == words.dtype


def test_the_first_loading_sets_the_sign(result):
    turned = INDICATORS | {"haste": {"q3": "ordered", "hours": "continuous", "q2": "ordered"}}
    other = fit(hybrid(indicators=turned), result.data)
    signs = np.where(TRUTH.index.str.contains("haste"), -1, 1)
    # Each fit has a simulation error of up to 0.02 standard errors.
    assert_allclose((other.params[TRUTH.index] * signs - result.params) / result.bse, 0, atol=0.08)


def products(params, case):
    slope = params["a"] + params["a:haste"] * case["haste"]
    return slope * case["a"] + params["b"] * case["b"] + params["green"] * case["green"] * case["c"]


def test_a_utility_function_gives_the_formulas_fit(result):
    start = dict.fromkeys(["a", "b", "green", "a:haste"], 0.0)
    other = fit(hybrid(Logit(products)), result.data, start=start)
    assert_allclose((other.params.to_numpy() - result.params) / result.bse, 0, atol=0.08)
    assert_allclose(other.bse, result.bse, rtol=0.02)
    assert list(other.individual_coefficients(n_draws=8).mean)[2:] == [
        "coefficient(green)",
        "a:haste",
        *LATENT,
    ]


CHOICES = {
    "plain": Logit(FORMULA),
    "rich": MixedLogit(
        "a + b + c:I(green**2) + a:haste:green",
        random={"b": "negative_lognormal"},
        nests={"n": ["w", "x"]},
    ),
    "money": Logit(FORMULA, wtp="b"),
}


@pytest.mark.parametrize("name", CHOICES)
def test_derivatives(frame, name):
    problem = hybrid(CHOICES[name]).bind(choice_data(frame[frame.person < 60]))
    check_derivatives(problem.adapt(problem.start) if name == "plain" else problem, n_draws=8)


def test_money_and_powers_give_the_likelihood_of_a_function_that_spells_them(frame):
    def spelt(params, case):
        terms = (
            params["a"] * case["a"] + params["s"] * case["c"] * case["green"] ** 2 * case["haste"]
        )
        return params["scale"] * (terms - case["b"])

    data = choice_data(frame[frame.person < 60])
    formula = hybrid(Logit("a + b + c:I(green**2):haste", wtp="b")).bind(data)
    function = hybrid(Logit(spelt)).bind(data, start={"a": 0.0, "scale": 0.0, "s": 0.0})
    uniforms = draws.uniforms(jax.random.key(0), 60, 8, 2)
    assert_allclose(*(p.total(formula.start, uniforms) for p in (formula, function)), rtol=1e-12)


def test_second_derivatives_hold_inside_a_scan(frame):
    problem = hybrid().bind(choice_data(frame[frame.person < 60]))
    (x, unravel), uniforms = (
        ravel_pytree(problem.start),
        draws.uniforms(jax.random.key(0), 60, 8, 2),
    )
    slopes = jax.jit(jax.grad(lambda x: problem.total(unravel(x), uniforms)))
    step = 1e-6 * jnp.cos(jnp.arange(len(x)))
    change = jax.jvp(slopes, (x,), (step,))[1]
    assert_allclose(
        change, (slopes(x + step) - slopes(x - step)) / 2, atol=1e-6 * np.abs(change).max()
    )


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({"q1": lambda f: f.q1.replace(2, 1)}, {}, "'q1' has an empty category, 2"),
        ({}, {"missing": ()}, "'q1' has an empty category, 0.* List in missing="),
        (
            {"q3": lambda f: pd.Categorical(f.q3, [-1, 1, 2, 3], True)},
            {},
            "'q3' has an empty category, 3",
        ),
        (
            {"q3": lambda f: f.q3.map({1: "no", 2: "yes"})},
            {},
            "'q3' holds labels.*order is unknown",
        ),
        ({"q3": 1}, {}, "'q3' has only the answer 1"),
        ({"q3": lambda f: f.case % 2}, {}, "'q3' must hold one answer for each person"),
        ({"q3": lambda f: f.age}, {}, "'q3' has 700 different values"),
        ({}, {"indicators": {"green": INDICATORS["green"]}}, "'haste' has no indicator"),
        ({}, {"indicators": INDICATORS | {"gren": {}}}, "'gren', which is not in latent"),
        ({}, {"latent": {"green": "age", "haste": "green"}}, "'haste' reads 'green'"),
        ({}, {"choice": Logit("a + b:np.exp(green)")}, r"np.exp\(green\) does not"),
        ({}, {"choice": Logit("a + b:I(green > 0)")}, "may only multiply"),
        (
            {},
            {"choice": Logit("a"), "indicators": INDICATORS | {"haste": {"q3": "ordered"}}},
            "'haste' is not identified",
        ),
    ],
)
def test_faults_are_named_before_the_search(frame, change, options, words):
    with pytest.raises((DataError, ModelError), match=words):
        hybrid(**options).bind(choice_data(frame.assign(**change)))


def test_a_code_in_a_continuous_indicator_warns(frame):
    with pytest.warns(jaxsim.FitWarning, match="continuous indicator 'hours' holds -1"):
        hybrid().bind(choice_data(frame.fillna({"hours": -1})))


def test_a_likelihood_of_other_outcomes_is_not_compared(result):
    with pytest.raises(DataError, match="different data"):
        result.lr_test(fit(Logit("a + b"), result.data))


def test_cuts_stay_in_order_round_given_ones_and_in_random_starts(frame):
    own = {"green": {"q1": "ordered", "score": "continuous"}}
    model = hybrid(Logit("a + b + c:green"), latent={"green": "age"}, indicators=own)
    data = choice_data(frame[frame.person < 150])
    result = fit(model, data, n_starts=3, n_draws=32)
    assert result.maxima.index.get_level_values("starts").tolist() == [3]
    moved = fit(model, data, start={"q1:cut[1|2]": 6}, n_draws=32)
    assert_allclose((moved.params - result.params) / result.bse, 0, atol=0.05)
    with pytest.raises(ModelError, match="Cuts must rise"):
        fit(model, data, fixed={"q1:cut[1|2]": 1, "q1:cut[3|4]": 0})
    assert jaxsim.plots.tastes(result, "green").get_xlabel().endswith("green")


def test_a_precise_indicator_needs_no_more_draws_and_may_have_no_error(frame):
    """The errors of the other two are opposite, so the best fit leaves the first with none."""
    frame = frame[frame.person < 150]
    exact = frame.assign(score=frame.age / 20 + frame.q1 - frame.q2)
    exact = exact.assign(
        near=exact.score + np.sin(exact.person), far=exact.score - np.sin(exact.person)
    )
    own = {"green": dict.fromkeys(["score", "near", "far"], "continuous")}
    model = hybrid(Logit("a + b + c:green"), latent={"green": "age"}, indicators=own, missing=())
    result = fit(model, choice_data(exact))
    assert result.on_boundary == ["sigma[score]"] and result.n_draws == 64
    assert_allclose(result.params["sigma[near]"], np.sin(np.arange(150)).std(), rtol=0.02)
