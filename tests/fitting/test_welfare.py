"""Tastes in money, against closed forms and quadrature, and what is said when they mislead."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from samples import choice_data, choice_frame
from scipy import integrate, special, stats

import jaxsim
from jaxsim import FitWarning, KrinskyRobb, LatentClassLogit, Logit, MixedLogit, fit
from jaxsim.fitting import taste_sample
from jaxsim.fitting.inference._shared_terms import SharedTerms
from jaxsim.models import Marginal, ratio_moments


def sample(n_people, n_cases, **options):
    frame = choice_frame(0, n_people, n_cases, **options)
    rng = np.random.default_rng(1)
    return frame.assign(
        male=(frame.person % 4 > 0) * 1,
        income=1 + frame.person % 5,
        brand=rng.choice(list("pqr"), len(frame)),
        count=rng.integers(0, 3, len(frame)),
        noise=rng.normal(size=len(frame)),
    )


FRAME, FEW = sample(200, 4, sd=(0.7, 0.25, 0)), sample(4, 1)
DATA = choice_data(FRAME)
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(80)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def held(model, values, frame=FEW, **free):
    """A result at known values. Those in ``free`` are estimated."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxsim.SimulationWarning)
        fixed = {name: value for name, value in values.items() if name not in free}
        return fit(model, choice_data(frame), fixed=fixed, start=free, n_draws=32, adapt=False)


@functools.cache
def logit():
    return fit(Logit("a + b + noise + a:male"), DATA)


LINKS = {
    "normal": lambda y: y,
    "lognormal": np.exp,
    "negative_lognormal": lambda y: -np.exp(y),
    "censored_normal": lambda y: np.maximum(y, 0),
}
BOUNDED = {"uniform": stats.uniform(-1, 2), "triangular": stats.triang(0.5, -1, 2)}


def moments_of(numerator, denominator):
    with jax.enable_x64(True):
        parts = [Marginal(k, jnp.array([m]), jnp.array(s)) for k, m, s in (numerator, denominator)]
        return np.ravel(ratio_moments(*parts))


@pytest.mark.parametrize("kind", LINKS)
def test_a_ratio_to_a_wide_correlated_lognormal_matches_quadrature(kind):
    # The trapezoid rule over the numerator's normal, and Gauss-Hermite over the rest of the price.
    z = np.linspace(-20, 20, 40_001)
    inverse = -np.exp(-(0.3 + 1.5 * z[:, None] + 2.6 * NODES))
    mean, square = (
        integrate.trapezoid(
            LINKS[kind](0.4 - 2 * z) ** k * (inverse**k @ WEIGHTS) * stats.norm.pdf(z), z
        )
        for k in (1, 2)
    )
    found = moments_of((kind, 0.4, [-2.0, 0.0]), ("negative_lognormal", 0.3, [1.5, 2.6]))
    # The censored kink leaves an error of the order of the step's square.
    np.testing.assert_allclose(found, [mean, square - mean**2], rtol=1e-6)


@pytest.mark.parametrize("spread", [0.0, 0.019, 0.021, 1.0, 1.999])
@pytest.mark.parametrize("kind", BOUNDED)
def test_a_ratio_of_bounded_coefficients_matches_quadrature(kind, spread):
    def mean_of(function):
        density = BOUNDED[kind].pdf
        return integrate.quad(lambda u: function(u) * density(u), -1, 1, points=[0, 0.999])[0]

    mean, square = (
        mean_of(lambda u, k=k: (1 + 3 * u) ** k) * mean_of(lambda u, k=k: (spread * u - 2) ** -k)
        for k in (1, 2)
    )
    found = moments_of((kind, 1.0, [3.0, 0.0]), (kind, -2.0, [0.0, spread]))
    # This is quad's own tolerance.
    np.testing.assert_allclose(found, [mean, square - mean**2], rtol=2e-8)


WIDE = {"a": -0.5, "b": 0.2, "c": 0.5, "b:male": -0.4, "sd(a)": 2.0, "sd(b)": 3.0}
WIDE["corr(a, b)"] = 0.3


@functools.cache
def wide():
    random = {"a": "lognormal", "b": "negative_lognormal"}
    model = MixedLogit("a + b + c", random=random, correlated=True, shifts={"b": "male"})
    return held(model, WIDE, FRAME, a=0.0, b=0.0)


@pytest.mark.parametrize("errors", ["delta", KrinskyRobb(n_simulations=50)])
def test_wide_lognormal_moments_and_their_errors_have_closed_forms(errors):
    def exact(p):
        variance = p["sd(a)"] ** 2 + p["sd(b)"] ** 2 - 2 * p["corr(a, b)"] * p["sd(a)"] * p["sd(b)"]
        mean, square = (
            jnp.exp(k * (p["a"] - p["b"]) + k**2 * variance / 2)
            * (0.25 + 0.75 * jnp.exp(-k * p["b:male"]))
            for k in (1, 2)
        )
        return jnp.array([mean, jnp.sqrt(square - mean**2)])

    found = wide().wtp_distribution("b", "a", quantiles=[0.5], errors=errors)
    expected = wide().derive(exact, errors=errors)
    # Both are exact, and Krinsky and Robb's draws are the same.
    np.testing.assert_allclose(found.params[:2], expected.params, rtol=1e-10)
    np.testing.assert_allclose(found.bse[:2], expected.bse, rtol=1e-8)
    assert not found.note


def surplus_by_quadrature(frame, scenario, coefficients):
    """``coefficients(z, w, male)`` gives those of a, b and c. Each normal has a trapezoid rule."""
    grid = np.linspace(-10, 10, 161)
    z, w = (one.ravel() for one in np.meshgrid(grid, grid))
    weights = stats.norm.pdf(z) * stats.norm.pdf(w) * (grid[1] - grid[0]) ** 2
    gains = []
    for (_, old), (_, new) in zip(frame.groupby("case"), scenario.groupby("case"), strict=True):
        beta = np.array(np.broadcast_arrays(*coefficients(z, w, old.male.iloc[0])))
        after, before = (
            special.logsumexp(one.loc[one.offered, list("abc")].to_numpy() @ beta, axis=0)
            for one in (new, old)
        )
        gains.append((after - before) / -beta[1] @ weights)
    return np.mean(gains)


def scenarios(frame):
    is_first = frame.alt == "w"
    return frame.assign(a=frame.a + is_first), frame.assign(offered=~is_first)


def test_surplus_and_its_error_count_wide_lognormal_tails():
    result, before = wide(), choice_data(FEW, choice=None)

    def exact(after, a=0.0, b=0.0):
        def coefficients(z, w, male):
            log_price = result.params["b"] + b - 0.4 * male + 3 * (0.3 * z + 0.91**0.5 * w)
            return np.exp(result.params["a"] + a + 2 * z), -np.exp(log_price), 0.5

        return surplus_by_quadrature(FEW, after, coefficients)

    cov = result.cov_params().loc[["a", "b"], ["a", "b"]].to_numpy()
    for after in scenarios(FEW):
        found = result.surplus_change("b", choice_data(after, choice=None), relative_to=before)
        slope = np.array([exact(after, *h) - exact(after, *-h) for h in 1e-4 * np.eye(2)]) / 2e-4
        # 4,096 Sobol points leave about 1e-4 of a bounded integrand in two dimensions.
        np.testing.assert_allclose(found.params, exact(after), rtol=1e-3)
        np.testing.assert_allclose(found.bse, np.sqrt(slope @ cov @ slope), rtol=1e-3)


def test_willingness_to_pay_space_divides_by_the_scale_only_for_surplus():
    values = {"a": -0.5, "scale": 0.2, "c": 0.5, "sd(a)": 2.0, "sd(scale)": 3.0}

    def at(kind):
        random = {"a": "lognormal", "scale": kind}
        return held(MixedLogit("a + b + c", wtp="b", random=random), values)

    def coefficients(z, w, male):
        scale = np.exp(0.2 + 3 * w)
        return scale * np.exp(-0.5 + 2 * z), -scale, scale * 0.5

    after = scenarios(FEW)[1]
    found = at("lognormal").surplus_change("b", choice_data(after, choice=None))
    # The tolerance is that of the test above.
    expected = surplus_by_quadrature(FEW, after, coefficients)
    np.testing.assert_allclose(found.params, expected, rtol=1e-3)
    # A normal scale nears zero, and cancels.
    found = at("normal").willingness_to_pay("b")
    np.testing.assert_allclose(found.params, [np.exp(1.5), 0.5], rtol=1e-12)


@pytest.mark.parametrize(
    ("formula", "name", "others"),
    [
        ("a + b + a:male + I(a ** 2)", "a", "I(a ** 2), a:male"),
        ("a + b + a:male", "a:male", ""),
        ("a + b + a:male", "b", ""),
        ("I(a / income) + np.exp(a) | income", "I(a / income)", "np.exp(a)"),
        ("count + I(count == 0)", "count", "I(count == 0)"),
        ("I(count == 1) + I(count == 2)", "I(count == 1)", ""),
        ("b | income + I(income ** 2)", "income[x]", "I(income ** 2)[x]"),
        ("b | income", "income[x]", ""),
        ("b | 0 | a", "a[x]", ""),
        ("np.exp(a) | 0 | a", "a[x]", "np.exp(a)"),
        ("np.exp(a) | 0 | a", "np.exp(a)", "a[w], a[x], a[y], a[z]"),
        ("brand", "brand[T.q]", ""),
        ("C(brand, contr.sum)", "C(brand, contr.sum)[S.p]", ""),
        ("brand * male", "brand[T.q]", "brand[T.q]:male"),
        ("brand + I(brand == 'p'):male", "brand[T.q]", "I(brand == 'p'):male"),
        ("a:brand", "a:brand[q]", ""),
        ("a:brand + I(a**2)", "a:brand[q]", "I(a ** 2)"),
        ("poly(a, 2)", "poly(a, 2)[1]", "poly(a, 2)[2]"),
        ("b + c", "c", "the error component c"),
        ("b", "const[x]", "the error component only_x"),
        ("b", "const[y]", ""),
    ],
)
def test_which_terms_share_an_attribute(formula, name, others):
    model = MixedLogit(formula, constants=True, error_components=["c", {"only_x": ["x"]}])
    spec = model.specify(DATA)
    terms = SharedTerms(spec, DATA, spec.arrays(DATA)["x"])
    assert terms.named(terms.beside_attribute(spec.design.names.index(name))) == others


def test_a_ratio_names_the_terms_that_it_leaves_out_and_the_cure_works():
    result, p = logit(), logit().params
    for call in (
        lambda: result.wtp_distribution("b", "a", quantiles=[0.5]),
        lambda: taste_sample(result, "a", "b"),
    ):
        with pytest.warns(FitWarning, match="a leaves out a:male"):
            call()
    with pytest.warns(FitWarning, match="a leaves out a:male.*surplus_change") as caught:
        found = result.willingness_to_pay("b")
    assert caught[0].filename == __file__ and found.note == str(caught[0].message)
    np.testing.assert_allclose(found.params, p[["a", "noise", "a:male"]] / -p["b"], rtol=1e-12)
    assert not result.willingness_to_pay("b", ["noise", "a:male"]).note
    total = result.surplus_change("b", DATA.with_columns({"a": DATA.column("a") + 1}))
    np.testing.assert_allclose(total.params, (p["a"] + 0.75 * p["a:male"]) / -p["b"], rtol=1e-10)


def test_an_error_component_is_named_where_it_matters():
    result = held(MixedLogit("a + b", error_components=["a"]), {"a": 1, "b": -0.5, "sd(a)": 1})
    assert result.willingness_to_pay("b").params["a"] == 2
    for call in (
        lambda: result.wtp_distribution("b", quantiles=[0.5]),
        lambda: result.willingness_to_pay("a"),
        lambda: result.surplus_change("a", result.data),
    ):
        with pytest.warns(FitWarning, match="out the error component a.*random="):
            call()


def test_a_price_that_may_be_zero_has_an_unbounded_confidence_set():
    result = logit()
    z = abs(result.tvalues["noise"])
    for call in (
        lambda: result.willingness_to_pay("noise", "b", errors=KrinskyRobb(n_simulations=50)),
        lambda: result.wtp_distribution("noise", "b", quantiles=[0.5]),
        lambda: result.surplus_change("noise", DATA),
    ):
        with pytest.warns(FitWarning, match=rf"noise cannot be told from zero.*{z:.2f}.*Fieller"):
            assert "unbounded" in call().note
    assert not result.refit(fixed={"noise": -0.01}).willingness_to_pay("noise", "b").note


def test_the_test_of_the_price_follows_the_covariance():
    # Weights count as repeats in the Hessian, and leave the sandwich as it is.
    heavy = choice_data(FRAME.assign(weight=1e6), weight="weight")
    result = fit(Logit("a + b + noise + a:male"), heavy)
    with pytest.warns(FitWarning, match="Fieller"):
        result.willingness_to_pay("noise", "b")
    assert not result.with_cov("hessian").willingness_to_pay("noise", "b").note


def test_a_price_may_be_zero_for_some_people():
    # Women get columns that played no part in their choices.
    idle = FRAME.assign(a=FRAME["count"] * 1.0, b=FRAME.noise)
    data = choice_data(FRAME.where(FRAME.male == 1, idle))
    with pytest.warns(FitWarning, match="for 50 of 200 units"):
        fit(MixedLogit("a + b", shifts={"b": "male"}), data).willingness_to_pay("b")
    result = fit(MixedLogit("a + b", wtp="b", shifts={"scale": "male"}), data)
    assert "scale cannot be told from zero" in result.willingness_to_pay("b").note
    with pytest.warns(FitWarning, match="scale cannot be told from zero.*50 of 200"):
        result.surplus_change("b", data)


def test_a_bounded_price_may_reach_zero():
    model = MixedLogit("a + b + c", random={"b": "uniform"})
    result = held(model, {"a": 1, "c": 0.5, "spread(b)": 0.42}, FRAME, b=-0.5)
    assert 0 < -result.params["b"] - 0.42 < 1.96 * result.bse["b"]
    with pytest.warns(FitWarning, match="end of the range.*no mean"):
        result.willingness_to_pay("b", "a")
    assert not result.willingness_to_pay("b", "a", statistic="median").note


def test_each_latent_class_needs_a_price():
    model = LatentClassLogit("a + noise", n_classes=2)
    values = {"a[class 1]": 1.0, "a[class 2]": 0.8, "membership(Intercept)[class 2]": -1.0}

    def at(prices):
        return fit(model, DATA, fixed=values | prices, n_starts=1)

    with pytest.warns(FitWarning, match="told from zero at the 5% level in class 1 "):
        at({"noise[class 2]": -0.05}).willingness_to_pay("noise")
    found = at({"noise[class 1]": -1.0, "noise[class 2]": 0.5}).willingness_to_pay("noise")
    assert "positive in class 2 and negative in class 1" in found.note
    with pytest.warns(FitWarning, match="medians.*zero in a class"):
        found = at({"noise[class 1]": -0.5, "noise[class 2]": 0.0}).willingness_to_pay("noise")
    np.testing.assert_allclose(found.params, 2, rtol=1e-12)


@pytest.mark.parametrize(("spread", "n_warnings"), [(0.5, 0), (2.8, 1)])
def test_individual_coefficients_say_when_the_tail_is_beyond_the_draws(spread, n_warnings):
    model = MixedLogit("a + b", random={"a": "lognormal"})
    result = held(model, {"a": 0.0, "b": -0.5, "sd(a)": spread})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result.individual_coefficients(n_draws=64)
    assert sum("sd(a) at 2.8" in str(w.message) for w in caught) == len(caught) == n_warnings
