"""GHK against R's mvtnorm on the same uniforms, as recorded by benchmarks/record_lpmvnorm.R."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import special

from jaxsim import simulators

PROBLEMS = json.loads(Path(__file__).with_name("ghk_mvtnorm.json").read_text())["problems"]
each_problem = pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: problem["name"])


def arguments(problem):
    # Infinite limits are stored as strings, which the conversion reads.
    return [np.array(problem[key], float) for key in ("lower", "upper", "chol", "uniforms")]


@each_problem
def test_the_probability_is_lpmvnorms(problem):
    value = jax.jit(simulators.ghk)(*arguments(problem))
    assert float(value) == pytest.approx(problem["log_probability"], abs=1e-10)


@each_problem
def test_the_weights_of_the_draws_average_to_lpmvnorm(problem):
    _, log_weights = jax.jit(simulators.ghk_draws)(*arguments(problem))
    value = special.logsumexp(log_weights) - np.log(len(log_weights))
    assert value == pytest.approx(problem["log_probability"], abs=1e-10)
