"""What is compiled, what outlives a specification, and what a long session keeps."""

import gc
import warnings
import weakref

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import choice_data, choice_frame, panel_frame

import jaxsim
from benchmarks._harness import recorded_compilations
from jaxsim import LatentClassLogit, Logit, MixedLogit, MultinomialProbit, PanelProbit, fit
from jaxsim.fitting.likelihood import _by_likelihood
from jaxsim.runtime import Traced, _calls, _programs, evaluated

pytestmark = pytest.mark.usefixtures("brief_compiling")

CHOICES = choice_frame(0, 150, 3, sd=(1.2, 1.0, 0)).assign(
    d=lambda f: np.sin(7 * f.c), near=lambda f: f.d > 0, age=lambda f: np.cos(f.person)
)
PANEL = panel_frame(0, 150, 3).assign(
    a=lambda f: f.x, b=lambda f: np.cos(3 * f.x), c=lambda f: np.sin(f.unit), d=lambda f: f.x**2
)


def panel_data(frame):
    return jaxsim.PanelData(frame, unit="unit", time="time")


def mixed(names, **options):
    return MixedLogit(" + ".join(names), random=dict.fromkeys(names[:2], "normal"), **options)


# From the names of three regressors to a model. The last entry is a parameter that is coupled.
FAMILIES = {
    "logit": (lambda names: Logit(" + ".join(names)), {}),
    "mixed": (lambda names: mixed(names, correlated=True), {"corr(a, b)": 0.1}),
    "classes": (lambda names: LatentClassLogit(" + ".join(names), n_classes=2), {}),
    "probit": (lambda names: MultinomialProbit(" + ".join(names)), {"cov(y, z)": 1.0}),
    "panel": (lambda names: PanelProbit("up ~ " + " + ".join(names)), {}),
}


def n_compiled(call):
    with recorded_compilations() as programs, warnings.catch_warnings(action="ignore"):
        call()
    return len(programs)


def after_a_fit(result, name):
    few, first, data = {"n_draws": 32}, result.params.index[0], result.data
    scenario = data.with_columns({"a": data.column("a") + 1})
    yield from (result.summary, result.simulate, lambda: result.predict(**few))
    yield lambda: result.log_likelihoods(scenario, **few)
    yield lambda: result.derive(lambda p: p[first] ** 2, errors="krinsky_robb")
    yield lambda: result.wald_test(first)
    yield lambda: result.marginal_effects(**few)
    if name in ("logit", "mixed"):
        yield lambda: result.elasticities("a", **few)
        yield lambda: result.shares(scenario, relative_to=data, **few)
        yield lambda: result.surplus_change("c", scenario, **few)
        yield lambda: result.predict(conditional=True, **few)
        yield lambda: result.individual_coefficients(**few)
    if name != "panel":
        yield lambda: result.willingness_to_pay("c")
        yield lambda: result.wtp_distribution("c")


@pytest.mark.parametrize("name", FAMILIES)
def test_a_first_call_compiles_little_and_a_changed_specification_nothing(name):
    make, coupled = FAMILIES[name]
    frame, read, unit = (
        (PANEL, panel_data, "unit") if name == "panel" else (CHOICES, choice_data, "person")
    )
    results = []

    def fitted(names="abc", frame=frame, **options):
        return lambda: results.append(fit(make(list(names)), read(frame), n_draws=64, **options))

    jax.clear_caches()
    assert 1 <= n_compiled(fitted()) <= 6
    first = results[0].params.index[0]
    changes = {
        "renamed": fitted(["cost", "b", "c"], frame.rename(columns={"a": "cost"})),
        "swapped": fitted("adc"),
        "fewer people": fitted(frame=frame[frame[unit] % 5 > 0]),
        "start": fitted(start={first: 0.3, **coupled}),
        "fixed": fitted(fixed={first: 0.3, **coupled}),
        "bounds": fitted(bounds={first: (-9, 9)} | {key: (-0.9, 1.9) for key in coupled}),
    }
    assert {key: n_compiled(call) for key, call in changes.items()} == dict.fromkeys(changes, 0)
    assert results[1].params.index.tolist() != results[0].params.index.tolist()
    assert results[1].params.tolist() == results[0].params.tolist()
    assert max(map(n_compiled, after_a_fit(results[0], name))) <= 6


def test_one_program_serves_a_few_numbers_and_any_order_of_columns():
    def fitted(formula, random):
        model = MixedLogit(formula, random=dict.fromkeys(random, "normal"))
        return lambda: fit(model, choice_data(CHOICES), n_draws=64)

    n_compiled(fitted("a + b + c + d", "abcd"))
    assert n_compiled(fitted("d + c + b + a", "abc")) == n_compiled(fitted("a + b + c", "abc")) == 0


def test_losing_the_longest_of_a_ragged_panel_compiles_nothing():
    frame = CHOICES.assign(person=CHOICES.person.clip(9, 142))
    assert frame.groupby("person").case.nunique().nlargest(2).tolist() == [30, 24]
    model = MixedLogit("a + b", random={"a": "normal"})
    fit(model, choice_data(frame), n_draws=64)
    assert n_compiled(lambda: fit(model, choice_data(frame[frame.person > 9]), n_draws=64)) == 0


RAGGED = CHOICES.assign(person=CHOICES.person.clip(lower=5))
NORMALS = dict.fromkeys("cab", "normal")
PADDED = {
    "rows": (MixedLogit("d + a + b + c + near", random=NORMALS, correlated=True), RAGGED),
    "components": (
        MixedLogit("a + b + c", random={"b": "normal"}, error_components=["a", {"xy": ["x", "y"]}]),
        CHOICES,
    ),
    "money": (MixedLogit("a + c + b", wtp="b", random={"a": "normal"}), CHOICES),
    "probit": (MultinomialProbit("c + a", errors="independent", random={"a": "normal"}), CHOICES),
    "panel": (jaxsim.PanelTobit("np.maximum(y, 0) ~ a + c"), PANEL),
}


@pytest.mark.parametrize("name", PADDED)
def test_padding_changes_nothing_beyond_rounding(monkeypatch, name):
    model, frame = PADDED[name]
    data = (panel_data if name == "panel" else choice_data)(frame)
    function = model.specify(data).function
    assert len(function.rounded().function.parameters) > len(function.parameters)
    figures = []
    for most in (2**20, 0):
        monkeypatch.setattr(_by_likelihood, "_MOST_NUMBERS_TO_PAD", most)
        result = fit(model, data, n_draws=64)
        assert result.converged
        figures.append([*result.params, *result.bse, *result.simulation_error, result.llf])
    # Sums are taken in another order, and a dozen Newton steps carry their rounding along.
    assert_allclose(*figures, rtol=1e-8, atol=1e-10)


def test_old_programs_are_let_go_and_the_users_own_are_kept():
    own = jax.jit(lambda x: x + 1)
    own(1.0)

    def first(x):
        return x

    evaluated(first, np.zeros(1))
    assert n_compiled(lambda: evaluated(first, np.zeros(1))) == 0
    executable = Traced(_calls._without_a_piece, (), first, np.zeros(1)).compiling().executable
    held = weakref.ref(executable.result()), weakref.ref(first)
    del executable, first
    for size in range(_programs._MOST_PROGRAMS):
        evaluated(np.shape, np.zeros(size))
    gc.collect()
    assert [reference() for reference in held] == [None, None]
    assert n_compiled(lambda: own(1.0)) == 0
