"""The latent class logit, against a likelihood written directly on the frame."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from derivative_checks import check_derivatives
from samples import SUPPLIER, choice_data, choice_frame, electricity, package_data
from scipy.special import logsumexp, softmax

import jaxsim
from jaxsim import estimators

TASTES = np.array([[1.0, -0.5], [-1.0, -1.5], [0.0, 1.5]])
MEMBERSHIP = np.array([[-0.6, 0.8], [-1.2, -0.5]])
TRUTH = np.append(TASTES, MEMBERSHIP)
MODEL = jaxsim.LatentClassLogit("a + b", n_classes=3, membership="age")
TWO = jaxsim.LatentClassLogit("a + b", n_classes=2, membership="age")


def priors(membership, age):
    return softmax(np.column_stack([0 * age, *(a + b * age for a, b in membership)]), axis=1)


def choosing(frame, utility):
    utility = np.where(frame.offered, utility, -np.inf).reshape(-1, 4)
    return frame.assign(chosen=(utility == utility.max(axis=1, keepdims=True)).ravel())


def class_frame(n_people):
    """A ragged, weighted panel with gaps in availability, drawn at the truth."""
    frame, rng = choice_frame(0, n_people, 10, ragged=True, gaps=True), np.random.default_rng(1)
    age, weight = rng.normal(size=n_people), rng.uniform(0.5, 1.5, n_people)
    own = np.array([rng.choice(3, p=p) for p in priors(MEMBERSHIP, age)])[frame.person]
    frame = frame.assign(age=age[frame.person], weight=weight[frame.person], own=own)
    index = (frame[["a", "b"]].to_numpy() * TASTES[own]).sum(axis=1)
    return choosing(frame, index + rng.gumbel(size=len(frame)))


def by_hand(frame, params):
    """Each person's log joint probability with each class, and each case's probabilities."""
    tastes, membership = np.reshape(params[:6], (3, 2)), np.reshape(params[6:], (2, 2))
    odds = np.exp(frame[["a", "b"]].to_numpy() @ tastes.T) * frame[["offered"]].to_numpy()
    p = odds / odds.reshape(-1, 4, 3).sum(axis=1).repeat(4, axis=0)
    prior = priors(membership, frame.groupby("person").age.first().to_numpy())
    joint = np.log(prior)
    np.add.at(joint, frame.person[frame.chosen], np.log(p[frame.chosen]))
    return joint, prior, (p * prior[frame.person]).sum(axis=1).reshape(-1, 4)


def failed(model, data, match, **options):
    with pytest.warns(jaxsim.FitWarning, match=match):
        result = jaxsim.fit(model, data, **{"n_starts": 2, **options})
    assert not result.converged
    assert result.bse.isna().all()
    return result


@pytest.fixture(scope="module")
def frame():
    return class_frame(500)


@pytest.fixture(scope="module")
def data(frame):
    return choice_data(frame, weight="weight")


@pytest.fixture(scope="module")
def result(data):
    return jaxsim.fit(MODEL, data)


@pytest.fixture(scope="module")
def small():
    return class_frame(40)


def test_a_default_fit_recovers_the_truth(result):
    assert result.converged
    assert "Of 50 starts" in result.message
    gap = result.params - TRUTH
    # The 99.9% point of a chi-squared with ten degrees of freedom.
    assert gap @ np.linalg.solve(result.cov_params(), gap) < 29.6


def test_the_fit_maximises_an_independent_likelihood(frame, data, result):
    def llf(params):
        return data.weights @ logsumexp(by_hand(frame, params)[0], axis=1)

    x, steps = result.params.to_numpy(), 1e-3 * np.eye(10)
    # The last Newton step is not evaluated, and gains less than 1e-12.
    assert result.llf == pytest.approx(llf(x), abs=1e-8)
    above, below = (np.array([llf(x + sign * step) for step in steps]) for sign in (1, -1))
    # Central differences err by the squared step, 1e-6, times higher derivatives below 1e3.
    np.testing.assert_allclose((above - below) / 2e-3, 0, atol=1e-3)
    information = np.linalg.inv(result.with_cov("hessian").cov_params())
    np.testing.assert_allclose((2 * llf(x) - above - below) / 1e-6, np.diag(information), rtol=1e-4)


def test_tuned_derivatives_match_autodiff_and_differences(small):
    check_derivatives(MODEL.bind(choice_data(small)), n_draws=1)


def test_membership_predictions_and_shares_match_the_independent_ones(frame, data, result):
    joint, prior, predicted = by_hand(frame, result.params.to_numpy())
    # The two routes differ by rounding alone.
    np.testing.assert_allclose(result.membership(), softmax(joint, axis=1), atol=1e-12)
    np.testing.assert_allclose(result.predict(), predicted, atol=1e-12)
    unchosen = choice_data(frame, choice=None)
    table = result.membership(unchosen, posterior=False)
    np.testing.assert_allclose(table, prior, atol=1e-12)
    assert table.index.equals(data.units)
    assert list(table) == ["class 1", "class 2", "class 3"]
    shares = np.average(prior, axis=0, weights=data.weights)
    assert (np.diff(shares) < 0).all()
    (line,) = (line for line in result.summary().splitlines() if line.startswith("class share"))
    assert line.split()[2:] == [f"{share:.4f}" for share in shares]
    with pytest.raises(jaxsim.DataError, match="posterior=False"):
        result.membership(unchosen)


def test_the_order_of_classes_does_not_depend_on_the_seed(data, result):
    for seed in (1, 2, 3):
        other = jaxsim.fit(MODEL, data, seed=seed, n_starts=3)
        # Each search stops within 1e-6 standard errors.
        np.testing.assert_allclose(other.params, result.params, atol=1e-6)
        np.testing.assert_allclose(other.maxima.iloc[0], result.params, atol=1e-6)


@pytest.mark.parametrize("option", ["start", "bounds", "fixed"])
def test_classes_that_the_user_names_keep_their_numbers(data, result, option):
    smallest = result.params["b[class 3]"]
    value = (0.5, None) if option == "bounds" else smallest
    options: dict = {option: {"b[class 1]": value}}
    named = jaxsim.fit(MODEL, data, n_starts=6, **options)
    # Each search stops within 1e-6 standard errors.
    assert named.llf == pytest.approx(result.llf, abs=1e-6)
    assert named.params["b[class 1]"] == pytest.approx(smallest, abs=1e-6)


def test_a_complete_start_is_the_only_one(data, result):
    assert jaxsim.fit(MODEL, data, start=result.params).message == "Converged."


def test_simulated_choices_have_scores_of_mean_zero(result):
    problem = MODEL.bind(result.simulate())
    x = result.params.to_numpy()
    params = {"mean": x[:6].reshape(3, 2), "membership": x[6:].reshape(2, 2)}
    score = jax.jit(jax.vmap(jax.grad(problem.log_likelihood), (None, 0, None)))
    scores = np.hstack([s.reshape(500, -1) for s in score(params, problem.data, None).values()])
    total = scores.sum(axis=0)
    # The 99.9% point of a chi-squared with ten degrees of freedom.
    assert total @ np.linalg.solve(scores.T @ scores, total) < 29.6


def test_effects_and_willingness_to_pay_match_the_independent_ones(frame, result):
    weights = frame.weight.to_numpy()[::4]

    def shares(step):
        moved = by_hand(frame.assign(age=frame.age + step), result.params.to_numpy())[2]
        return np.average(moved, axis=0, weights=weights)

    # A central difference over 1e-4 is good to about 1e-8.
    slope = (shares(1e-4) - shares(-1e-4)) / 2e-4
    np.testing.assert_allclose(result.marginal_effects("age").params, slope, atol=1e-7)
    prior, tastes = by_hand(frame, result.params.to_numpy())[1], result.params.to_numpy()[:6]
    classes = np.average(prior, axis=0, weights=frame.groupby("person").weight.first())
    mean = classes @ (-tastes[::2] / tastes[1::2])
    np.testing.assert_allclose(result.willingness_to_pay("b").params["a"], mean, rtol=1e-9)


def test_a_bound_problem_goes_into_an_estimator(data, result):
    problem = MODEL.bind(data)
    with pytest.raises(jaxsim.ModelError, match="Each latent class"):
        problem.with_mean(lambda mean, unit: unit["x"] @ mean)
    arguments = problem.log_likelihood, problem.start, problem.data, jnp.zeros((500, 1, 0))
    estimate = estimators.msl(*arguments, weights=problem.weights, cov=None)
    found = pd.Series(problem.report(estimate.params), dtype=float)
    # Each search stops within 1e-6 standard errors.
    pd.testing.assert_series_equal(found, result.params, atol=1e-6)


def test_one_class_is_the_logit(small):
    data = choice_data(small)
    one = jaxsim.fit(jaxsim.LatentClassLogit("a + b", n_classes=1), data)
    logit = jaxsim.fit(jaxsim.Logit("a + b"), data)
    # Each search stops within 1e-6 standard errors.
    np.testing.assert_allclose([one.params, one.bse], [logit.params, logit.bse], atol=1e-6)
    assert "class share" in one.summary()
    with pytest.raises(jaxsim.ModelError, match="Only a LatentClassLogit"):
        logit.membership()


def test_coinciding_classes_are_named(small):
    # Everyone makes the same choices among the same alternatives.
    first = small[small.person == 0]
    first = choosing(first, first.c)
    ages = small.groupby("person").age.first()
    clones = pd.concat(first.assign(person=k, age=age) for k, age in ages.items())
    failed(TWO, choice_data(clones), "Too many classes")
    never_empty = {"membership(Intercept)": (-1, 1), "membership(age)": (-1, 1)}
    failed(TWO, choice_data(clones), "class 1 and class 2 coincide", bounds=never_empty)


def test_an_empty_class_is_named(small):
    fixed = {"membership(Intercept)": -60.0, "membership(age)": 0.0}
    failed(TWO, choice_data(small), "Too many classes: class 2 is empty", fixed=fixed)


def test_a_class_of_perfectly_predicted_choices_is_named(small):
    strict = choosing(small, np.where(small.person % 4 == 0, small.a, small.c))
    failed(TWO, choice_data(strict), r"in class 2 .*\(separation\), so .*a\[class 2\]")


def test_a_covariate_that_decides_the_class_is_named(small):
    side = np.where(small.person < 25, 1.0, -1.0)
    split = choosing(small.assign(age=side), side * small.a + small.c / 2)
    failed(TWO, choice_data(split), r"rule some units out .*membership\(age\)\[class 2\]")


def test_columns_without_variation_are_named(small):
    failed(TWO, choice_data(small.assign(age=2.0)), "age is the same for every unit")
    failed(TWO, choice_data(small.assign(b=1.0)), "b does not vary across the alternatives")


def test_bad_input_is_refused(small):
    for n_classes in (0, -1, 2.5, True, "2"):
        with pytest.raises(jaxsim.ModelError, match="n_classes must be"):
            jaxsim.LatentClassLogit("a", n_classes=n_classes)  # type: ignore
    with pytest.raises(jaxsim.ModelError, match="membership must be a formula"):
        jaxsim.LatentClassLogit("a", n_classes=2, membership=["age"])  # type: ignore
    with pytest.raises(jaxsim.ModelError, match="41 cannot be filled by 40 units"):
        jaxsim.fit(jaxsim.LatentClassLogit("a", n_classes=41), choice_data(small))
    with pytest.raises(jaxsim.ModelError, match="several parts"):
        jaxsim.LatentClassLogit("a", n_classes=2, membership="age | own").bind(choice_data(small))
    with pytest.raises(jaxsim.DataError, match=r"'age' varies within 1 of 40 persons \(person 0\)"):
        TWO.bind(choice_data(small.assign(age=small.age + (small.case == 0))))


def test_the_model_is_rebuilt_from_its_attributes():
    options = {"n_classes": np.int64(2), "constants": np.True_, "base": np.int64(3)}
    model = jaxsim.LatentClassLogit("a", membership="age", **options)
    assert vars(jaxsim.LatentClassLogit(**json.loads(json.dumps(vars(model))))) == vars(model)


@pytest.mark.study
@pytest.mark.parametrize(("n_classes", "llf"), [(2, -4526.83), (3, -4298.03), (4, -4138.64)])
def test_five_seeds_reach_the_same_maximum_on_electricity(data_file, n_classes, llf):
    model = jaxsim.LatentClassLogit(" + ".join(SUPPLIER), n_classes=n_classes)
    first, *others = (jaxsim.fit(model, electricity(data_file)[1], seed=s) for s in range(5))
    print(*(f"{result.llf:.6f} {result.message}" for result in (first, *others)), sep="\n")
    # The highest maximum known, to two decimals.
    assert first.llf == pytest.approx(llf, abs=0.005)
    for other in others:
        # Each search stops within 1e-6 standard errors, and those are below ten.
        np.testing.assert_allclose(other.params, first.params, atol=1e-5)


@pytest.mark.study
def test_starts_go_on_while_the_best_maximum_is_rarely_reached():
    brands, frame = ["dannon", "hiland", "weight", "yoplait"], package_data("Ecdat", "Yogurt")
    data = jaxsim.ChoiceData.from_wide(
        frame, alternatives=brands, varying=["price", "feat"], choice="choice", person="id"
    )
    model = jaxsim.LatentClassLogit("price + feat", n_classes=2, constants=True)
    # The first forty starts of seed 0 all miss the highest maximum known, given to two decimals.
    assert jaxsim.fit(model, data).llf == pytest.approx(-1915.10, abs=0.005)


@pytest.mark.parametrize("seed", range(3))
def test_a_class_that_has_run_off_is_no_maximum(data_file, seed):
    frame, terms = pd.read_csv(data_file("electricity.csv")), ["pf", "tod", "seas"]
    offers = frame.groupby("situation")[terms].agg(tuple).groupby(terms).ngroup()
    frame["market"] = frame.situation.map(offers)
    frame = frame.groupby(["market", "alt", *terms], as_index=False).chosen.sum()
    data = jaxsim.ChoiceData.from_long(frame, case="market", alternative="alt", count="chosen")
    with pytest.warns(jaxsim.FitWarning, match="No finite maximum.*(tod|seas)"):
        result = jaxsim.fit(
            jaxsim.LatentClassLogit("pf + tod + seas", n_classes=2), data, seed=seed
        )
    assert not result.converged
