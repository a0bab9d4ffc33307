import warnings

import numpy as np
import pandas as pd
import pytest
from samples import (
    PROBIT_REFERENCES,
    choice_data,
    choice_frame,
    in_reference_terms,
    logit_reference,
    panel_frame,
    probit_reference,
    study,
)

import jaxsim
from jaxsim import MSL, AutoDraws, SimulationWarning, normal

LOGIT = (
    jaxsim.MixedLogit("a + b + c", random={"a": "normal", "b": "normal"}),
    choice_data(choice_frame(0, 200, 8, sd=(1, 0.7, 0))),
)
PROBIT = (
    jaxsim.PanelProbit("up ~ x", errors="ar1"),
    jaxsim.PanelData(panel_frame(0, 200, 5), unit="unit", time="time"),
)


def fit_and_see(*args, **options):
    """The result, and whether it warned of simulation error."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", SimulationWarning)
        return jaxsim.fit(*args, **options), bool(seen)


@pytest.mark.parametrize("n_seeds", [1, pytest.param(5, marks=pytest.mark.study)])
@pytest.mark.parametrize(
    ("name", "key"), [("electricity", ""), ("yogurt", ""), ("swissmetro", ""), *PROBIT_REFERENCES]
)
def test_the_default_fit_is_the_converged_one(reference, data_file, name, key, n_seeds):
    if n_seeds == 1 and key in ("exchangeable", "ar1", "unrestricted"):
        pytest.skip("only in the studies")
    found = logit_reference(reference, data_file, name) if key == "" else None
    model, data, exact, log_likelihood = found or probit_reference(reference, name, key)
    gaps = []
    for seed in range(n_seeds):
        result, warned = fit_and_see(model, data, seed=seed)
        assert result.converged and not warned
        assert result.llf == pytest.approx(log_likelihood, abs=0.5)
        for kind in ("hessian", "robust"):
            params, errors = in_reference_terms(result, key, kind)
            np.testing.assert_allclose(errors[exact.index], exact[f"se_{kind}"], rtol=0.05)
            gaps.append((params - exact.estimate) / exact[f"se_{kind}"])
    error = np.sqrt(np.mean(np.square(gaps), axis=0)).max()
    print(f"\n{name} {key}: {error:.3f} s.e.")
    assert error < (0.05 if key == "" and n_seeds > 1 else 0.1) and np.abs(gaps).max() < 0.25


def honesty(case, adapt, n_draws, n_seeds):
    """Stated over true root mean square error for each parameter, in fits that did not warn."""
    truth = jaxsim.fit(*case, n_draws=32 * n_draws, seed=999).params
    fits = [fit_and_see(*case, adapt=adapt, n_draws=n_draws, seed=seed) for seed in range(n_seeds)]
    quiet = [result for result, warned in fits if not warned]
    # Few fits give no measure of the true error, so then the ones that warned are counted too.
    results = quiet if len(quiet) >= n_seeds / 3 else [result for result, _ in fits]
    stated = np.mean([result.simulation_error**2 for result in results], axis=0)
    return np.sqrt(stated / np.mean([(result.params - truth) ** 2 for result in results], axis=0))


@pytest.mark.study
@pytest.mark.parametrize("n_draws", [32, 128, 1024])
@pytest.mark.parametrize("adapt", [True, False])
@pytest.mark.parametrize("case", [LOGIT, PROBIT], ids=["logit", "probit"])
def test_simulation_error_is_honest(case, adapt, n_draws):
    ratios = honesty(case, adapt, n_draws, 30)
    print(ratios)
    assert ((ratios > 0.5) & (ratios < 2)).all()


@pytest.mark.parametrize(("case", "adapt"), [(LOGIT, True), (LOGIT, False), (PROBIT, True)])
def test_simulation_error_is_honest_in_small(case, adapt):
    ratios = honesty(case, adapt, 128, 20)
    assert ((ratios > 0.5) & (ratios < 2)).all()


def test_large_error_warns_and_the_draws_that_it_names_will_do():
    with pytest.warns(SimulationWarning, match="draws would do") as seen:
        result = jaxsim.fit(*LOGIT, adapt=False, n_draws=64)
    assert result.converged and "sim err" in result.summary()
    advised = int(str(seen[0].message).split("About ")[1].split()[0].replace(",", ""))
    assert not fit_and_see(*LOGIT, adapt=False, n_draws=advised)[1]


def test_the_tolerance_sets_the_draws_and_the_limit_warns():
    loose, tight = (jaxsim.fit(*LOGIT, n_draws=AutoDraws(tolerance=t)) for t in (0.1, 0.004))
    assert loose.n_draws < tight.n_draws and (tight.simulation_error < 0.004 * tight.bse).all()
    with pytest.warns(SimulationWarning, match="limit of 300"):
        assert jaxsim.fit(*LOGIT, n_draws=AutoDraws(tolerance=1e-4, limit=300)).n_draws == 300


def test_the_same_seed_gives_the_same_result():
    first, again, other = (jaxsim.fit(*LOGIT, seed=seed) for seed in (1, 1, 2))
    pd.testing.assert_series_equal(first.params, again.params, check_exact=True)
    assert first.llf == again.llf != other.llf


def test_without_adapting_the_fit_is_the_textbook_simulator():
    import jax

    model, data = PROBIT
    uniforms = jaxsim.draws.uniforms(jax.random.key(4), 200, 100, 5)
    result = jaxsim.fit(model, data, adapt=False, n_draws=100, seed=4)
    assert jaxsim.fit(model, data, draws=uniforms).llf == pytest.approx(result.llf, abs=1e-9)
    p, columns = result.params, data.columns()
    index = p["Intercept"] + p["x"] * columns["x"]
    chol = np.linalg.cholesky(p["rho"] ** np.abs(np.arange(5)[:, None] - np.arange(5)))
    limits = np.where(columns["up"], -index, -np.inf), np.where(columns["up"], np.inf, -index)
    by_hand = jax.jit(jax.vmap(jaxsim.simulators.ghk, (0, 0, None, 0)))(*limits, chol, uniforms)
    assert float(by_hand.sum()) == pytest.approx(result.llf, abs=1e-9)


@pytest.mark.parametrize("how", ["analytic", study("extrapolation")])
def test_a_correction_removes_most_of_the_bias(how):
    truth = jaxsim.fit(*LOGIT).params
    options = {"adapt": False, "draws": "random", "n_draws": 64}
    plain, better = (
        np.mean(
            [jaxsim.fit(*LOGIT, method=m, seed=s, **options).params - truth for s in range(60)], 0
        )
        for m in (None, MSL(bias_correction=how))
    )
    assert np.linalg.norm(better) < np.linalg.norm(plain) / 2


def test_several_starts_find_and_list_each_maximum():
    import jax.numpy as jnp

    # A Cauchy location has a maximum near each cluster of points.
    y = np.concatenate(
        [normal.quantile(np.linspace(0.1, 0.9, n)) / 5 + c for n, c in [(20, 5), (30, -1)]]
    )
    model = jaxsim.Likelihood(lambda p, y, u: -jnp.log1p((y - p["centre"]) ** 2), n_dims=0)
    single, several = (jaxsim.fit(model, y, start={"centre": 5.0}, n_starts=n) for n in (1, 20))
    assert single.params["centre"] > 4 and several.params["centre"] < 0
    assert several.maxima.index.get_level_values("llf").tolist() == pytest.approx(
        [several.llf, single.llf]
    )
    assert "reached a lower one" in several.message


def test_starts_that_meet_at_one_maximum_are_counted_once():
    result = jaxsim.fit(*LOGIT, n_starts=5)
    assert result.maxima.index.get_level_values("starts").tolist() == [5]


def test_the_mean_hessian_of_automatic_draws_gives_steadier_standard_errors():
    def errors(n_draws, seeds):
        options = {"n_draws": n_draws, "adapt": False, "cov": "hessian"}
        return np.log([fit_and_see(*LOGIT, seed=seed, **options)[0].bse for seed in seeds])

    exact, seeds = errors(2**14, [99]), range(20)
    pooled, own = (
        np.sqrt(np.mean((errors(n_draws, seeds) - exact) ** 2))
        for n_draws in (AutoDraws(tolerance=1e-6, limit=512), 512)
    )
    # Three randomisations would leave 0.58 of the noise, but the estimates' own error remains.
    assert pooled < 0.85 * own
