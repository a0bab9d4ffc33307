"""Willingness-to-pay space, and locations that shift with a person's characteristics."""

import inspect
import json
from typing import Any

import jax
import numpy as np
import pandas as pd
import pytest
from derivative_checks import check_derivatives
from samples import choice_data, choice_frame, study
from scipy import special

import jaxsim
from jaxsim import DataError, Logit, MixedLogit, ModelError, draws

TRUTH = {
    "a": 1.0,
    "scale": 0.2,
    "c": -0.5,
    "a:income": 0.4,
    "scale:income": -0.3,
    "c:income": 0.2,
    "sd(scale)": 0.5,
    "sd(a)": 0.7,
    "corr(scale, a)": 0.4,
}
BOTH = MixedLogit(
    "a + price + c",
    wtp="price",
    random={"scale": "lognormal", "a": "normal"},
    correlated=True,
    shifts=dict.fromkeys(["a", "scale", "c"], "income"),
)


def true_coefficients(income, z):
    """Those on a, price and c, from standard normals that lead with an axis of two."""
    t, rho = TRUTH, TRUTH["corr(scale, a)"]
    scale = np.exp(t["scale"] + t["scale:income"] * income + t["sd(scale)"] * z[0])
    a = t["a"] + t["a:income"] * income + t["sd(a)"] * (rho * z[0] + np.sqrt(1 - rho**2) * z[1])
    return np.stack([scale * a, -scale, scale * (t["c"] + t["c:income"] * income)])


def sample(n_people, n_cases, **options):
    frame = choice_frame(0, n_people, n_cases, **options).rename(columns={"b": "price"})
    rng = np.random.default_rng(1)
    income, group = rng.normal(size=n_people), rng.choice(["old", "young"], n_people)
    frame = frame.assign(income=income[frame.person], group=group[frame.person])
    tastes = true_coefficients(income, rng.normal(size=(2, n_people))).T[frame.person]
    utility = (frame[["a", "price", "c"]] * tastes).sum(axis=1) + rng.gumbel(size=len(frame))
    utility = utility.where(frame.offered, -np.inf)
    return frame.assign(chosen=utility == utility.groupby(frame.case).transform("max"))


def at(model, data, values):
    """A model's function, its stored parameters for these reported values, and its arrays."""
    spec = model.specify(data)
    function = spec.function
    stored = function.store(jax.numpy.array([values[p.name] for p in function.parameters]))
    params = {"mean": stored[: function.n_means], "scale": stored[function.n_means :]}
    return function, params, spec.arrays(data)


def quadrature(person):
    """One person's log-likelihood, probabilities, and prior and posterior mean coefficients."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    z = np.stack(np.meshgrid(nodes, nodes)).reshape(2, -1)
    prior = np.outer(weights, weights).ravel() / weights.sum() ** 2
    coefficients = true_coefficients(person.income.iloc[0], z)
    utility = person[["a", "price", "c"]].to_numpy() @ coefficients
    utility = np.where(person.offered.to_numpy()[:, None], utility, -np.inf)
    p = special.softmax(utility.reshape(-1, 4, len(prior)), axis=1).reshape(utility.shape)
    joint = prior * p[person.chosen.to_numpy()].prod(axis=0)
    return np.log(joint.sum()), p @ prior, coefficients @ prior, coefficients @ joint / joint.sum()


def test_a_plain_logit_is_the_same_in_both_spaces():
    data = choice_data(sample(150, 3, gaps=True))
    usual = jaxsim.fit(Logit("a + price + c", constants=True), data)
    money = jaxsim.fit(Logit("a + price + c", constants=True, wtp="price"), data)
    assert money.converged
    assert list(money.params.index) == [n.replace("price", "scale") for n in usual.params.index]

    beta, k = usual.params.to_numpy(), usual.params.index.get_loc("price")
    expected, jacobian = -beta / beta[k], -np.eye(len(beta)) / beta[k]
    jacobian[:, k] = beta / beta[k] ** 2
    expected[k], jacobian[k] = -beta[k], -np.eye(len(beta))[k]
    # Each search stops within about 1e-5 of the maximum, where the likelihood is flat.
    np.testing.assert_allclose(money.llf, usual.llf, rtol=0, atol=1e-7)
    np.testing.assert_allclose(money.params, expected, rtol=0, atol=1e-5)
    np.testing.assert_allclose(money.predict(), usual.predict(), rtol=0, atol=1e-5)
    for kind in ("robust", "hessian"):
        cov = jacobian @ usual.with_cov(kind).cov_params().to_numpy() @ jacobian.T
        np.testing.assert_allclose(money.with_cov(kind).bse, np.sqrt(np.diag(cov)), rtol=1e-4)


@pytest.mark.parametrize("adapt", [False, study(True)])
def test_both_options_match_quadrature(adapt):
    frame = sample(5, 6, gaps=True)
    data = choice_data(frame)
    function, params, arrays = at(BOTH, data, TRUTH)
    spec: Any = BOTH.specify(data)
    assert spec.coefficient_names == ("a", "price", "c")
    adapted = function.adapted()
    uniforms = draws.uniforms(jax.random.key(0), 1, 2**14, 2)[0]

    def mean(tastes):
        return tastes.coefficients @ jax.numpy.exp(tastes.log_weights)

    def one(unit):
        if adapt:
            fitted = jaxsim.models.Adapted(unit, adapted.propose(params, unit))
            return adapted(params, fitted, uniforms), mean(
                function.posterior(params, unit, uniforms)
            )
        return (
            function(params, unit, uniforms),
            function.predict(params, unit, uniforms).ravel(),
            mean(function.tastes(params, unit, uniforms)),
        )

    found = jax.jit(lambda arrays: jax.lax.map(one, arrays))(arrays)
    exact = [*zip(*(quadrature(person) for _, person in frame.groupby("person")), strict=True)]
    for ours, theirs in zip(found, exact[::3] if adapt else exact[:3], strict=True):
        # Sobol's error falls about as 1 / 16,384, times a factor for the lognormal's tail.
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=3e-3)


def test_effects_with_both_options_match_quadrature():
    frame = sample(12, 2)
    result = jaxsim.fit(BOTH, choice_data(frame), fixed=TRUTH, n_draws=16, adapt=False)

    def shares(step):
        people = frame.assign(income=frame.income + step).groupby("person")
        return np.concatenate([quadrature(one)[1] for _, one in people]).reshape(-1, 4).mean(axis=0)

    # 4,096 Sobol points in two dimensions are good to about 1e-4.
    slope = (shares(1e-4) - shares(-1e-4)) / 2e-4
    np.testing.assert_allclose(result.marginal_effects("income").params, slope, atol=5e-4)
    mean = TRUTH["a"] + TRUTH["a:income"] * frame.income.mean()
    np.testing.assert_allclose(result.willingness_to_pay("price").params["a"], mean, rtol=1e-12)


def test_a_shifted_normal_mean_is_an_interaction():
    data = choice_data(sample(6, 4, ragged=True))
    options: dict[str, Any] = {"random": {"a": "normal"}}
    shifted = MixedLogit("a + c", shifts={"a": "income", "c": "group"}, **options)
    young = "c:I((group == 'young') * 1)"
    written = MixedLogit(f"a + c + a:income + {young}", **options)
    values = {"a": 1, "c": -0.4, "a:income": 0.3, "c:group[T.young]": 0.5, young: 0.5, "sd(a)": 0.8}
    uniforms = draws.uniforms(jax.random.key(0), 6, 16, 1)
    found = []
    for model in (shifted, written):
        function, params, arrays = at(model, data, values)
        derivatives = jax.jit(jax.vmap(function.derivatives, (None, 0, 0)))
        found.append(derivatives(params, arrays, uniforms))
    for ours, theirs in zip(*found, strict=True):
        # On the same draws they differ by rounding alone.
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-11)


FIXED_SCALE = MixedLogit("a + price + c", wtp="price", random={"c": "triangular"})
ASSORTED = MixedLogit(
    "a + price + c",
    wtp="price",
    random={"a": "lognormal", "scale": "uniform"},
    error_components={"pair": ["w", "x"]},
    shifts={"const[x]": "income + group"},
    constants=True,
)


@pytest.mark.parametrize(
    ("model", "n_cases", "adapt"),
    [
        (MixedLogit("a + price", wtp="price", shifts={"scale": "income"}), 3, False),
        (BOTH, 3, False),
        study(BOTH, 3, True),
        study(FIXED_SCALE, 1, False),
        study(FIXED_SCALE, 3, True),
        study(ASSORTED, 3, True),
        study(ASSORTED, 20, False),
    ],
)
def test_tuned_derivatives(model, n_cases, adapt):
    problem = model.bind(choice_data(sample(30, n_cases, ragged=True, gaps=True)))
    check_derivatives(problem.adapt(problem.start) if adapt else problem)


def test_simulated_choices_have_the_predicted_shares():
    function, params, arrays = at(BOTH, choice_data(sample(2, 2)), TRUTH)
    unit, n = jax.tree.map(lambda leaf: leaf[0], arrays), 20_000
    uniforms = np.random.default_rng(0).random((n, function.n_shocks(unit)))
    utilities = jax.jit(jax.vmap(lambda u: function.simulate(params, unit, u)))(uniforms)
    shares = np.eye(4)[np.argmax(utilities, axis=2)].mean(axis=0)
    expected = jax.jit(function.predict)(params, unit, uniforms[:, :2])
    # Four standard errors of a share of one half.
    np.testing.assert_allclose(shares, expected, rtol=0, atol=2 / np.sqrt(n))


@pytest.mark.parametrize(
    ("options", "values", "expected"),
    [
        ({}, {}, [False, False]),
        ({"random": {"a": "normal"}}, {}, [True, False]),
        ({"random": {"scale": "lognormal"}}, {}, [False, False]),
        ({"random": {"scale": "normal"}}, {}, [True, True]),
        ({"shifts": {"scale": "income"}}, {"scale:income": 0.01}, [False, False]),
        ({"shifts": {"scale": "income"}}, {"scale:income": 5.0}, [True, True]),
        ({"shifts": {"a": "income"}, "random": {"a": "lognormal"}}, {"a:income": 5.0}, [False] * 2),
        ({"shifts": {"a": "income"}, "random": {"a": "uniform"}}, {"a:income": 0.0}, [False] * 2),
        ({"shifts": {"a": "income"}, "random": {"a": "uniform"}}, {"a:income": 0.3}, [True, False]),
    ],
)
def test_which_coefficients_near_zero(options, values, expected):
    values = {"a": 1.0, "scale": 1.0, "sd(a)": 1.0, "sd(scale)": 1.0, "spread(a)": 0.9, **values}
    model = MixedLogit("a + price", wtp="price", **options)
    function, params, _ = at(model, choice_data(sample(30, 1)), values)
    assert [function.nears_zero(params, column) for column in (0, 1)] == expected


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"wtp": "prise"}, ModelError, "wtp names 'prise'.*: price"),
        ({"wtp": True}, ModelError, "wtp names the price's coefficient"),
        ({"wtp": "a"}, ModelError, "its coefficient is positive"),
        ({"wtp": "income"}, ModelError, "does not vary"),
        ({"wtp": "price", "random": {"price": "lognormal"}}, ModelError, "Name 'scale'"),
        ({"wtp": "price", "shifts": {"price": "income"}}, ModelError, "Name 'scale'"),
        ({"wtp": "price", "random": {"scale": "negative_lognormal"}}, ModelError, "be positive"),
        ({"shifts": {"prise": "income"}}, ModelError, "shifts names 'prise'.*: price"),
        ({"shifts": {"a": "incme"}}, DataError, "Did you mean 'income'"),
        ({"shifts": {"a": "case"}}, DataError, "'case' varies within 40 of 40 persons"),
        ({"shifts": {"a": ""}}, ModelError, "has no terms"),
        ({"shifts": {"a": ["income"]}}, ModelError, "dict of formulas"),
    ],
)
def test_bad_input(options, error, words):
    data = choice_data(sample(40, 2))
    with pytest.raises(error, match=words):
        jaxsim.fit(MixedLogit("a + price + income", **options), data)


@pytest.mark.parametrize("model", [Logit("a + price", wtp="price"), BOTH])
def test_what_cannot_work_is_refused(model):
    data = choice_data(sample(40, 2))
    with pytest.raises(ModelError, match="but not 'sem'"):
        jaxsim.fit(model, data, method="sem")
    with pytest.raises(ModelError, match="no single linear index"):
        model.bind(data).with_mean(lambda mean, unit: unit["x"] @ mean)


@pytest.mark.parametrize(
    "model",
    [
        Logit("a + price", wtp="price", base=np.int64(2)),
        MixedLogit("a", error_components=["c", {"pair": list(np.arange(2))}]),
        BOTH,
    ],
)
def test_a_model_is_rebuilt_from_its_attributes(model):
    arguments = {name: getattr(model, name) for name in inspect.signature(type(model)).parameters}
    assert vars(type(model)(**json.loads(json.dumps(arguments)))) == vars(model)


@pytest.mark.study
@pytest.mark.parametrize("method", ["msl", "mss"])
def test_the_truth_is_recovered(method):
    options: dict[str, Any] = {} if method == "msl" else {"n_draws": 128, "adapt": False}
    result = jaxsim.fit(BOTH, choice_data(sample(500, 6)), method=method, **options)
    assert result.converged
    errors = (result.params - pd.Series(TRUTH)) / result.bse
    # The largest of nine standard normals passes 3.5 once in 240 samples.
    assert errors.abs().max(skipna=False) < 3.5
    assert "lognormal, before shifts" in str(result.summary())


@pytest.mark.study
def test_moments_with_a_fixed_scale_match_preference_space():
    data = choice_data(sample(500, 6))
    options: dict[str, Any] = {"random": {"a": "normal"}, "shifts": {"a": "income"}}
    usual, money = (
        jaxsim.fit(MixedLogit("a + price + c", wtp=wtp, **options), data, method="msm", n_draws=64)
        for wtp in (None, "price")
    )
    expected = (usual.params / -usual.params["price"]).drop("price")
    # On the same draws the two spaces' instruments span the same columns, up to their pilot fits.
    assert ((money.params - expected) / money.bse).abs().max() < 0.05
    np.testing.assert_allclose(money.bse["scale"], usual.bse["price"], rtol=0.02)


@pytest.mark.study
def test_a_fixed_scale_gives_the_fit_of_preference_space():
    data = choice_data(sample(200, 8))
    options: dict[str, Any] = {
        "random": {"a": "normal"},
        "shifts": {"a": "I(1000 * income + 5000)"},
    }
    usual = jaxsim.fit(MixedLogit("a + price + c", **options), data, n_draws=256)
    money = jaxsim.fit(MixedLogit("a + price + c", wtp="price", **options), data, n_draws=256)
    expected = (usual.params / -usual.params["price"]).drop("price")
    # Their proposals differ, so they agree to simulation error, a small part of a standard error.
    assert abs(money.llf - usual.llf) < 0.02
    assert ((money.params - expected) / money.bse).abs().max() < 0.01
