"""The statistical properties of each method.

Statistical bounds are five standard errors or a p-value of 1e-6, so that any seed should pass.
"""

import functools

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

from jaxsim import draws
from jaxsim.draws import _sobol

METHODS = ["sobol", "halton", "mlhs", "random"]
KEY = jax.random.key(0)
N_UNITS = 400


@functools.cache
def sample(method):
    return np.asarray(draws.uniforms(KEY, N_UNITS, 1024, 4, method=method))


def fills_every_cell(cells):
    """Whether each row holds each of 0, 1, 2, ... once."""
    return (np.sort(np.floor(cells), axis=1) == np.arange(cells.shape[1])).all()


@pytest.mark.parametrize("method", METHODS)
def test_each_draw_is_uniform_over_units(method):
    for draw in (0, 1, 777):
        assert stats.kstest(sample(method)[:, draw].ravel(), "uniform").pvalue > 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_units_and_dimensions_are_independent(method):
    for values in (sample(method)[:, 0], sample(method)[:, 777]):
        pairs = [(values[::2], values[1::2]), (values[:, ::2], values[:, 1::2])]
        for first, second in pairs:
            counts = np.histogram2d(first.ravel(), second.ravel(), 5, [(0, 1), (0, 1)])[0]
            assert stats.chisquare(counts.ravel()).pvalue > 1e-6


def test_pseudo_random_draws_are_serially_independent():
    values = sample("random")
    counts = np.histogram2d(values[:, ::2].ravel(), values[:, 1::2].ravel(), 64, [(0, 1)] * 2)[0]
    assert 1e-6 < stats.chisquare(counts.ravel()).pvalue < 1 - 1e-6


def test_sobol_points_form_a_net():
    values = sample("sobol")
    assert all(fills_every_cell(values[..., dim] * 1024) for dim in range(4))
    for rows in 2 ** np.arange(11):
        cells = np.floor(values[..., 0] * rows) * (1024 // rows)
        assert fills_every_cell(cells + np.floor(values[..., 1] * (1024 // rows)))


def test_halton_points_are_stratified_in_each_base_and_jointly():
    values = sample("halton")
    for dim, count in enumerate([2**10, 3**6, 5**4, 7**3]):
        assert fills_every_cell(values[:, :count, dim] * count)
    cells = np.floor(values[:, :900, :3] * [4, 9, 25]) @ [225, 25, 1]
    assert fills_every_cell(cells)


@pytest.mark.parametrize("n_draws", [1, 7, 1000])
def test_mlhs_is_a_shifted_grid(n_draws):
    values = np.asarray(draws.uniforms(KEY, 5, n_draws, 1, method="mlhs"))[..., 0]
    assert fills_every_cell(values * n_draws)
    # Values are rounded to a grid of 2⁻³².
    np.testing.assert_allclose(np.diff(np.sort(values)), 1 / n_draws, rtol=0, atol=2.0**-31)


@pytest.mark.parametrize("method", ["halton", "mlhs"])
def test_high_dimensions_are_no_more_correlated_than_random_ones(method):
    values = np.asarray(draws.uniforms(KEY, 1, 200, 150, method=method))[0, :, 50:]
    scores = np.corrcoef(values.T)[np.triu_indices(100, 1)] * np.sqrt(199)
    # 4,950 standard normals pass 6.4 once in a million. Plain Halton points reach 14.
    assert np.abs(scores).max() < 6.4
    assert scores.var() < 1 + 5 * np.sqrt(2 / scores.size)


@pytest.mark.parametrize(
    ("method", "rate"), [("sobol", 1.1), ("halton", 0.8), ("mlhs", 0.5), ("random", 0.4)]
)
def test_a_known_integral_is_unbiased_and_converges(method, rate):
    errors = np.exp(sample(method).sum(axis=-1) / 2) - (2 * np.expm1(0.5)) ** 4
    few, many = errors[:, :64].mean(axis=1), errors.mean(axis=1)
    for estimates in (few, many):
        assert abs(estimates.mean()) < 5 * estimates.std() / np.sqrt(N_UNITS)
    # Theory gives 1.5 for Sobol and 1 for Halton, less logarithmic factors, and 0.5 for random.
    # The measured rate has a standard error of 0.02.
    assert np.log(few.std() / many.std()) / np.log(16) > rate


def test_unscrambled_points_are_scipys():
    index = np.arange(256, dtype=np.uint32)
    # scipy visits the points in Gray code order.
    digits = np.asarray(_sobol.digits(jax.numpy.asarray(index ^ (index >> 1)), 300))
    points = sum((digits >> bit & 1) * 0.5 ** (bit + 1) for bit in range(32))
    np.testing.assert_array_equal(points.T, qmc.Sobol(300, scramble=False).random(256))


def test_direction_numbers_are_the_same_without_the_data_file(monkeypatch):
    expected = _sobol.directions(300)

    def missing(n_dims):
        raise FileNotFoundError

    monkeypatch.setattr(_sobol, "_directions_from_file", missing)
    np.testing.assert_array_equal(_sobol.directions.__wrapped__(300), expected)
