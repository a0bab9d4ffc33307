"""The contract of `uniforms` and `Stream`: what leaves the values alone, and what is refused."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxsim import draws

KEY = jax.random.key(0)


@pytest.mark.parametrize("method", ["sobol", "halton", "mlhs", "random"])
@pytest.mark.parametrize(("antithetic", "dtype"), [(False, "float64"), (True, "float32")])
def test_a_block_is_a_slice_of_the_whole(method, antithetic, dtype):
    options = {"method": method, "antithetic": antithetic, "dtype": dtype}
    whole = np.asarray(draws.uniforms(KEY, 4, 50, 3, **options))
    # Only MLHS depends on the number of draws, so the others are read past their declared end.
    stream = draws.Stream(KEY, 3, 50 if method == "mlhs" else 8, 3, first_unit=1, **options)
    blocks = jax.jit(jax.vmap(lambda s, unit, first: s.block(unit, first, 13), (None, 0, None)))
    for first in (0, 7, 37):
        assert_array_equal(blocks(stream, np.arange(3), first), whole[1:, first : first + 13])
    assert whole.dtype == stream.dtype == dtype
    if antithetic:
        # Each of the pair is rounded to float32.
        np.testing.assert_allclose(whole[:, ::2] + whole[:, 1::2], 1, rtol=0, atol=2.0**-23)


def test_keys_may_be_raw_or_batched():
    expected = draws.uniforms(KEY, 2, 8, 3)
    assert_array_equal(draws.uniforms(jax.random.PRNGKey(0), 2, 8, 3), expected)
    keys = jnp.stack([KEY, jax.random.key(1)])
    batch = jax.jit(jax.vmap(lambda key: draws.uniforms(key, 2, 8, 3)))(keys)
    assert_array_equal(batch[0], expected)
    assert (batch[0] != batch[1]).all()


def test_more_dimensions_leave_the_earlier_ones_alone():
    assert_array_equal(draws.uniforms(KEY, 2, 8, 5)[..., :3], draws.uniforms(KEY, 2, 8, 3))


def test_shared_uniforms_are_those_of_unit_zero():
    shared = draws.uniforms(KEY, 2, 8, 3, shared=True, first_unit=9)
    assert_array_equal(shared, np.tile(draws.uniforms(KEY, 2, 8, 3)[0], (2, 1, 1)))


@pytest.mark.parametrize("shape", [(2, 8, 0), (0, 8, 2)])
def test_empty_shapes(shape):
    assert draws.uniforms(KEY, *shape).shape == draws.Stream(KEY, *shape).shape == shape


@pytest.mark.parametrize("dtype", ["float64", "float32", "float16", "bfloat16"])
def test_the_outermost_words_are_strictly_inside(dtype):
    # With zero seeds the first pseudo-random word is zero, and its antithetic partner all ones.
    stream = draws.Stream(KEY, 1, 2, 1, method="random", antithetic=True, dtype=dtype)
    values = jax.jit(lambda seeds: stream.from_seeds(seeds, 0, 2))(np.zeros((2, 1), np.uint32))
    low, high = np.asarray(values, float).ravel()
    assert values.dtype == dtype and 0 < low < 1e-4 and 0.99 < high < 1


def test_a_new_seed_does_not_retrace():
    traces = []

    @jax.jit
    def first_unit(stream):
        traces.append(None)
        return stream.first_unit

    for seed in range(2):
        first_unit(draws.Stream(jax.random.key(seed), 2, 8, 3, first_unit=seed))
    assert len(traces) == 1


def test_default_settings_give_the_same_values_and_do_not_import_scipy_stats():
    script = (
        "import sys, jax; from jaxsim import draws, normal\n"
        "u = draws.uniforms(jax.random.key(0), 2, 8, 3)\n"
        "print(u.dtype, normal.quantile(u).dtype, 'scipy.stats' in sys.modules, "
        "u.tolist()[1][5][2])"
    )
    root = Path(__file__).parents[2]
    output = subprocess.check_output([sys.executable, "-c", script], cwd=root, text=True).split()
    assert output[:3] == ["float32", "float32", "False"]
    # One rounding to float32.
    assert float(output[3]) == pytest.approx(
        float(draws.uniforms(KEY, 2, 8, 3)[1, 5, 2]), abs=2.0**-24
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": 0}, "jax.random.key"),
        ({"key": np.zeros((3, 2), np.uint32)}, "one JAX random key"),
        ({"n_units": -1}, "n_units"),
        ({"n_draws": 0}, "n_draws"),
        ({"n_draws": 8.0}, "n_draws"),
        ({"n_dims": True}, "n_dims"),
        ({"n_dims": 30_000}, "at most 21,201"),
        ({"n_dims": 7_000, "method": "halton"}, "at most 6,542"),
        ({"method": "sobel"}, "'sobol', 'halton'"),
        ({"n_draws": 7, "antithetic": True}, "even"),
        ({"first_unit": -1}, "first_unit"),
        ({"dtype": int}, "floating"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        draws.uniforms(**{"key": KEY, "n_units": 2, "n_draws": 8, "n_dims": 3, **change})
