"""What each method does with very few draws, over many samples from a known truth."""

import warnings

import numpy as np
import pandas as pd
import pytest
from samples import choice_data, panel_frame
from scipy import stats

import jaxsim
from jaxsim import MASS, MSM, MSS, FitWarning

pytestmark = pytest.mark.study

N_UNITS, N_REPLICATIONS = 2000, 500


def panel(seed):
    data = jaxsim.PanelData(panel_frame(seed, N_UNITS, 3), unit="unit", time="time")
    return jaxsim.PanelProbit("up ~ x"), data, np.array([0.3, 1, 1])


def multinomial(seed, n_units=N_UNITS):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n_units, 3))
    differences = rng.multivariate_normal([0, 0], [[2, 1], [1, 1.5]], n_units)
    utility = x + np.pad(differences, ((0, 0), (1, 0)))
    case, alt = np.divmod(np.arange(x.size), 3)
    chosen = alt == utility.argmax(axis=1)[case]
    frame = pd.DataFrame({"case": case, "alt": alt, "x": x.ravel(), "chosen": chosen})
    data = choice_data(frame, person=None, available=None)
    return jaxsim.MultinomialProbit("x"), data, np.array([1, 1, 1.5])


def large_multinomial(seed):
    """Two accepted draws multiply the variances by 5 to 10, so 2,000 units are a small sample."""
    return multinomial(seed, 4 * N_UNITS)


def correlated_tastes(seed, n_units=2 * N_UNITS):
    rng = np.random.default_rng(seed)
    x = 1.5 * rng.normal(size=(n_units, 4, 2))
    tastes = rng.multivariate_normal([1, -1], [[1, 0.4], [0.4, 1]], n_units)
    utility = (x * tastes[:, None]).sum(axis=2) + rng.gumbel(size=(n_units, 4))
    case, alt = np.divmod(np.arange(utility.size), 4)
    frame = pd.DataFrame(x.reshape(-1, 2), columns=["a", "b"])
    frame = frame.assign(case=case, alt=alt, chosen=alt == utility.argmax(axis=1)[case])
    model = jaxsim.MixedLogit("a + b", random={"a": "normal", "b": "normal"}, correlated=True)
    return model, choice_data(frame, person=None, available=None), np.array([1, -1, 1, 1, 0.4])


def replicate(sample, **options):
    """Each replication's errors and standard errors. A failed fit has NaN for the second."""
    errors, stated = [], []
    for seed in range(N_REPLICATIONS):
        model, data, truth = sample(seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            result = jaxsim.fit(model, data, seed=seed, draws="random", **options)
        errors.append(result.params.to_numpy() - truth)
        stated.append(result.bse.to_numpy())
    errors, stated = np.array(errors), np.array(stated)
    coverage = (np.abs(errors) < 1.96 * stated).mean(axis=0)
    print(
        f"\n{sample.__name__} {options}: coverage {coverage}, bias {errors.mean(axis=0).round(3)}"
    )
    return errors, coverage


@pytest.mark.parametrize("sample", [panel, multinomial])
def test_simulated_likelihood_is_biased(sample):
    errors, _ = replicate(sample, n_draws=2, adapt=False)
    assert (np.abs(errors.mean(axis=0)) > 4 * stats.sem(errors)).any()


@pytest.mark.parametrize(
    ("sample", "method"),
    [
        (panel, MASS(instrument_draws=16)),
        (panel, MSS(simulator="accept_reject")),
        (multinomial, MSM(instrument_draws=16)),
        (large_multinomial, MSS(simulator="accept_reject")),
        (correlated_tastes, MSM(instrument_draws=16)),
    ],
    ids=["mass", "panel accept-reject", "moments", "multinomial accept-reject", "tastes"],
)
def test_consistent_methods_cover(sample, method):
    _, coverage = replicate(sample, method=method, n_draws=2)
    assert ((coverage >= 0.91) & (coverage <= 0.98)).all()


@pytest.mark.parametrize("n_draws", [1, 4])
def test_the_frequency_simulator_multiplies_the_variance_by_one_plus_one_over_r(n_draws):
    """Its estimate is the exact one plus independent noise, of 1 / R times that one's variance."""
    model, data, _ = multinomial(0)
    exact = jaxsim.fit(model, data, cov="hessian")
    options = {"method": MSM(simulator="frequency"), "draws": "random", "n_draws": n_draws}
    fits = [jaxsim.fit(model, data, seed=seed, **options) for seed in range(100)]
    factor = 1 + np.var([fit.params for fit in fits], axis=0, ddof=1) / exact.bse**2
    stated = np.median([fit.bse**2 for fit in fits], axis=0) / exact.bse**2
    print(f"\nR = {n_draws}: factor {factor.round(2).tolist()}, stated {stated.round(2).tolist()}")
    # A variance from 100 fits has a relative error of 14%, and this allows three times that.
    np.testing.assert_allclose(factor - 1, 1 / n_draws, rtol=0.43)
    np.testing.assert_allclose(stated, 1 + 1 / n_draws, rtol=0.15)


def test_the_bias_of_gibbs_falls_with_the_sweeps():
    model, data, _ = panel(0)
    exact = jaxsim.fit(model, data)
    gaps = []
    for n_sweeps in (1, 2, 4, 8):
        method = MSS(simulator="gibbs", n_sweeps=n_sweeps)
        result = jaxsim.fit(model, data, method=method, n_draws=128)
        gaps.append(float((np.abs(result.params - exact.params) / exact.bse).max()))
    print(f"\nGaps in standard errors: {np.round(gaps, 2)}")
    assert gaps[0] > gaps[1] > gaps[2] and gaps[3] < 0.25
