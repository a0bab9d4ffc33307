"""Every kind of mixing against quadrature and a known truth, through the public interface alone.

The oracle is NumPy and SciPy. It writes each model as a map from standard shocks to the
coefficients of the columns a, b, c and of a dummy for transit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxsim

ALTERNATIVES = ["bike", "bus", "car", "train"]
TRANSIT = ["bus", "train"]
FORMULA = "a + b + c"

NORMAL = stats.norm()
TRIANGULAR = stats.triang(0.5, loc=-1, scale=2)
UNIFORM = stats.uniform(loc=-1, scale=2)

# With this many scrambled Sobol points in one or two dimensions, the errors over 20 scramblings
# of SciPy's generator stay below a fifth of these tolerances. A test below shows that the
# tolerances are tight enough to expose an error of 5% in any one parameter.
N_DRAWS = 2**15
LOG_LIKELIHOOD_TOLERANCE = 1e-3
PROBABILITY_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Mixing:
    options: dict[str, Any]  # keywords of MixedLogit
    truth: dict[str, float]
    shocks: list[Any]  # independent SciPy distributions
    varying: Callable[..., dict[str, np.ndarray]]  # (params, *shocks) to the random coefficients
    kink: Callable[[dict[str, float]], float] = lambda params: 0.0  # where the integrand has one

    def coefficients(self, params, shocks):
        """Coefficients of a, b, c and transit, one row for each row of shocks."""
        values = {"transit": 0.0} | params | self.varying(params, *shocks.T)
        return np.stack(np.broadcast_arrays(*(values[k] for k in ["a", "b", "c", "transit"])), -1)


def normal_a(params, shock):
    return params["a"] + params["sd(a)"] * shock


def normal_b(params, first, second):
    """A normal whose correlation with normal_a(params, first) is corr(a, b)."""
    corr = params["corr(a, b)"]
    return params["b"] + params["sd(b)"] * (corr * first + np.sqrt(1 - corr**2) * second)


def bounded_a(params, shock):
    return {"a": params["a"] + params["spread(a)"] * shock}


FIXED = {"b": -0.7, "c": 0.5}
MIXINGS = {
    "normal": Mixing(
        {"random": {"a": "normal"}},
        {"a": 0.8, "sd(a)": 1.1} | FIXED,
        [NORMAL],
        lambda p, e: {"a": normal_a(p, e)},
    ),
    "lognormal": Mixing(
        {"random": {"a": "lognormal"}},
        {"a": -0.6, "sd(a)": 0.8} | FIXED,
        [NORMAL],
        lambda p, e: {"a": np.exp(normal_a(p, e))},
    ),
    "negative_lognormal": Mixing(
        {"random": {"a": "negative_lognormal"}},
        {"a": -0.5, "sd(a)": 0.7} | FIXED,
        [NORMAL],
        lambda p, e: {"a": -np.exp(normal_a(p, e))},
    ),
    "censored_normal": Mixing(
        {"random": {"a": "censored_normal"}},
        {"a": 0.7, "sd(a)": 1.2} | FIXED,
        [NORMAL],
        lambda p, e: {"a": np.maximum(0, normal_a(p, e))},
        kink=lambda p: -p["a"] / p["sd(a)"],
    ),
    "triangular": Mixing(
        {"random": {"a": "triangular"}},
        {"a": 0.6, "spread(a)": 2.2} | FIXED,
        [TRIANGULAR],
        bounded_a,
    ),
    "uniform": Mixing(
        {"random": {"a": "uniform"}},
        {"a": -0.6, "spread(a)": 1.7} | FIXED,
        [UNIFORM],
        bounded_a,
    ),
    "correlated_normals": Mixing(
        {"random": {"a": "normal", "b": "normal"}, "correlated": True},
        {"a": 0.8, "sd(a)": 1.1, "sd(b)": 0.8, "corr(a, b)": -0.6} | FIXED,
        [NORMAL, NORMAL],
        lambda p, e, f: {"a": normal_a(p, e), "b": normal_b(p, e, f)},
    ),
    "correlated_normal_and_lognormal": Mixing(
        {"random": {"a": "normal", "b": "lognormal"}, "correlated": True},
        {"a": 0.8, "sd(a)": 1.1, "sd(b)": 0.8, "corr(a, b)": 0.6} | FIXED,
        [NORMAL, NORMAL],
        lambda p, e, f: {"a": normal_a(p, e), "b": np.exp(normal_b(p, e, f))},
    ),
    "column_component": Mixing(
        {"error_components": ["by_transit"]},
        {"a": 0.8, "sd(by_transit)": 1.5} | FIXED,
        [NORMAL],
        lambda p, e: {"transit": p["sd(by_transit)"] * e},
    ),
    "group_component": Mixing(
        {"random": {"a": "normal"}, "error_components": [{"transit": TRANSIT}]},
        {"a": 0.8, "sd(a)": 0.7, "sd(transit)": 1.5} | FIXED,
        [NORMAL, NORMAL],
        lambda p, e, f: {"a": normal_a(p, e), "transit": p["sd(transit)"] * f},
    ),
    "factor": Mixing(
        {"factors": {"f": ["a", "b"]}},
        {"a": 0.8, "loading(a, f)": 0.9, "loading(b, f)": -0.6} | FIXED,
        [NORMAL],
        lambda p, e: {"a": p["a"] + p["loading(a, f)"] * e, "b": p["b"] + p["loading(b, f)"] * e},
    ),
}
every_mixing = pytest.mark.parametrize("mixing", MIXINGS.values(), ids=MIXINGS)


@dataclass(frozen=True)
class Sample:
    person: np.ndarray  # (case,)
    columns: np.ndarray  # (case, alternative, coefficient)
    available: np.ndarray  # (case, alternative)
    chosen: np.ndarray  # (case,)

    def to_data(self):
        case, alternative = np.indices(self.available.shape).reshape(2, -1)
        frame = pd.DataFrame(self.columns.reshape(-1, 4), columns=["a", "b", "c", "by_transit"])
        frame = frame.assign(
            person=self.person[case],
            case=case,
            mode=np.array(ALTERNATIVES)[alternative],
            offered=self.available.ravel(),
            chosen=self.chosen[case] == alternative,
        )
        return jaxsim.ChoiceData.from_long(
            frame,
            case="case",
            alternative="mode",
            choice="chosen",
            person="person",
            available="offered",
        )


def simulate(mixing, cases_per_person):
    """Choices that maximise utility, among two to four available alternatives."""
    rng = np.random.default_rng(0)
    n_people = len(cases_per_person)
    person = np.repeat(np.arange(n_people), cases_per_person)
    shape = (len(person), len(ALTERNATIVES))
    transit = np.broadcast_to(np.isin(ALTERNATIVES, TRANSIT), shape)
    columns = np.dstack([rng.normal(size=(*shape, 3)), transit])
    n_available = rng.integers(2, 5, size=(len(person), 1))
    available = rng.permuted(np.arange(shape[1]) < n_available, axis=1)

    shocks = np.column_stack([shock.rvs(n_people, random_state=rng) for shock in mixing.shocks])
    coefficients = mixing.coefficients(mixing.truth, shocks)[person]
    utility = np.einsum("cjk,ck->cj", columns, coefficients) + rng.gumbel(size=shape)
    return Sample(person, columns, available, np.where(available, utility, -np.inf).argmax(axis=1))


def small_sample(mixing):
    return simulate(mixing, [1, 4, 2, 5, 3, 1, 2, 3])


def large_sample(mixing):
    return simulate(mixing, np.tile([4, 5, 6, 7, 8], 400))


def product_rule(mixing, params, n_nodes):
    """Gauss-Legendre nodes and weights, with a separate rule on each side of the kink."""
    points, weights = special.roots_legendre(n_nodes)
    nodes, masses = [], []
    for shock in mixing.shocks:
        # A standard normal has mass 1e-15 beyond 8.
        lower, upper = np.clip(shock.support(), -8, 8)
        edges = np.array([lower, mixing.kink(params), upper])
        half_widths = np.diff(edges)[:, None] / 2
        nodes.append((edges[:-1, None] + half_widths * (points + 1)).ravel())
        masses.append((half_widths * weights).ravel() * shock.pdf(nodes[-1]))
    grid = np.stack(np.meshgrid(*nodes), axis=-1).reshape(-1, len(nodes))
    return grid, np.prod(np.meshgrid(*masses), axis=0).ravel()


def quadrature(mixing, params, sample, n_nodes=40):
    """The log-likelihood, and each case's probabilities when no choice is known."""
    nodes, weights = product_rule(mixing, params, n_nodes)
    utility = sample.columns @ mixing.coefficients(params, nodes).T
    logit = special.softmax(np.where(sample.available[..., None], utility, -np.inf), axis=1)
    of_choice = logit[np.arange(len(sample.chosen)), sample.chosen]
    people = [of_choice[sample.person == person] for person in np.unique(sample.person)]
    return sum(np.log(cases.prod(axis=0) @ weights) for cases in people), logit @ weights


@every_mixing
def test_the_quadrature_has_converged(mixing):
    sample = small_sample(mixing)
    llf, probabilities = quadrature(mixing, mixing.truth, sample)
    finer_llf, finer_probabilities = quadrature(mixing, mixing.truth, sample, n_nodes=80)
    # The oracle may use up a hundredth of each tolerance.
    assert abs(llf - finer_llf) < LOG_LIKELIHOOD_TOLERANCE / 100
    assert np.abs(probabilities - finer_probabilities).max() < PROBABILITY_TOLERANCE / 100


@every_mixing
def test_the_tolerance_would_expose_a_wrong_parameter(mixing):
    sample = small_sample(mixing)
    _, probabilities = quadrature(mixing, mixing.truth, sample)
    for name, value in mixing.truth.items():
        _, wrong = quadrature(mixing, mixing.truth | {name: 1.05 * value}, sample)
        assert np.abs(wrong - probabilities).max() > 2 * PROBABILITY_TOLERANCE, name


@every_mixing
def test_log_likelihood_and_predictions_match_quadrature(mixing):
    sample = small_sample(mixing)
    llf, probabilities = quadrature(mixing, mixing.truth, sample)

    data, model = sample.to_data(), jaxsim.MixedLogit(FORMULA, **mixing.options)
    result = jaxsim.fit(model, data, fixed=mixing.truth, n_draws=N_DRAWS, adapt=False)
    predicted = result.predict(data).sort_index()[ALTERNATIVES].to_numpy()

    np.testing.assert_allclose(result.llf, llf, rtol=0, atol=LOG_LIKELIHOOD_TOLERANCE)
    np.testing.assert_allclose(predicted, probabilities, rtol=0, atol=PROBABILITY_TOLERANCE)
    np.testing.assert_array_equal(predicted[~sample.available], 0)


@every_mixing
def test_a_known_truth_is_recovered(mixing):
    model = jaxsim.MixedLogit(FORMULA, **mixing.options)
    result = jaxsim.fit(model, large_sample(mixing).to_data(), n_draws=256, adapt=False)
    assert result.converged, result.message
    assert set(result.params.index) == set(mixing.truth)

    for name, truth in mixing.truth.items():
        error = result.bse[name]
        # A correct estimator misses by four standard errors once in 16,000 times.
        assert abs(result.params[name] - truth) < 4 * error, name
        # That interval must be narrow enough to exclude a value 40% off, such as a standard
        # deviation reported in place of a half-width.
        assert 4 * error < 0.4 * abs(truth), name
