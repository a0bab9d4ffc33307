"""The notebooks run, and show what they claim."""

import re
import runpy
from pathlib import Path

import jax

NEURAL_UTILITY = Path(__file__).parent.parent / "notebooks" / "neural_utility.py"


def test_a_network_beats_the_linear_model_on_held_out_people():
    # A reader's JAX starts in float32.
    with jax.enable_x64(False):
        names = runpy.run_path(str(NEURAL_UTILITY), run_name="__main__")
        gain, error = float(names["gain"]), float(names["error"])
        spread = float(names["train"].report(names["params"])["sd(price)"])
    # Chance would give five standard errors less than once in a million samples.
    assert gain > 5 * error > 0
    # About four standard errors, for 1,000 people with six cases each.
    assert abs(spread - 0.7) < 0.15


def test_the_network_example_is_short_and_uses_public_names():
    source = NEURAL_UTILITY.read_text(encoding="utf-8")
    assert len(source.splitlines()) < 60
    assert not re.search(r"(\.|import )_", source)
