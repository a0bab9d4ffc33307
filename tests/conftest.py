"""Fixtures for real data and reference answers, which live outside the repository."""

import contextlib
import gc
import json
import os
from pathlib import Path

import jax
import pytest
from accelerators import like_a_gpu

# The suite's time is mostly compilation, and these are the quicker emitters, which fit uses.
# Later releases abort on the flag. With a worker on each core, compiling in parts only adds work.
if jax.__version_info__ < (0, 11):
    flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", flags)
# JAX's caches hold millions of objects, which each full search for garbage would visit.
gc.set_threshold(20_000, 10, 20)
os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_enable_x64", True)


def pytest_addoption(parser):
    parser.addoption("--gpu-sizes", action="store_true", help="give every test a GPU's block sizes")


@pytest.fixture(scope="session", autouse=True)
def _block_sizes(request):
    with like_a_gpu() if request.config.getoption("--gpu-sizes") else contextlib.nullcontext():
        yield


@pytest.fixture(scope="module")
def brief_compiling():
    """For tests of logic on small data, whose time would go to optimising what runs once."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


def _outside_file(*parts):
    folder = os.environ.get("JAXSIM_DATA_DIR")
    if not folder:
        pytest.skip("JAXSIM_DATA_DIR is not set")
    # The variable may name the data folder, or the folder that holds data/ and reference/.
    for root in (Path(folder), Path(folder).parent):
        if root.joinpath(*parts).exists():
            return root.joinpath(*parts)
    if Path(folder, parts[-1]).exists():
        return Path(folder, parts[-1])
    pytest.skip(f"{parts[-1]} is not under JAXSIM_DATA_DIR")


@pytest.fixture(scope="session")
def data_file():
    """data_file("electricity.csv") is that file's path."""
    return lambda name: _outside_file("data", name)


@pytest.fixture(scope="session")
def reference():
    """reference("electricity") holds answers computed without jaxsim."""
    return lambda name: json.loads(_outside_file("reference", f"{name}.json").read_text())
