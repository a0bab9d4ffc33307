import jax
import numpy as np
import pytest

from jaxsim.draws._bits import near_remainder


@pytest.mark.parametrize("count", [3, 5, 4095, 4096, 8081, 65_521, 2**30 - 1])
def test_a_remainder_by_way_of_float32_is_exact(count):
    top = min(count * 2**20, 2**32 - 1)
    anywhere = np.random.default_rng(0).integers(top, size=20_000, endpoint=True)
    # Rounding can tip the quotient only beside a multiple.
    multiples = anywhere // count * count
    words = np.r_[anywhere, multiples, multiples - 1, multiples + 1, top].clip(0, top)
    found = jax.jit(lambda x: near_remainder(x, np.array(count, np.uint32)))(
        words.astype(np.uint32)
    )
    np.testing.assert_array_equal(found, words % count)
