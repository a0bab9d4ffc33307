"""A GPU's block sizes on the CPU, and what its programs would be."""

import contextlib
import dataclasses
import re
from unittest import mock

import numpy as np

# Kernels of CUDA's libraries, and annotations that the compiler removes.
ON_THE_DEVICE = re.compile(r"cu(solver|blas|sparse|da)?_\w+|Sharding|xla\.sdy\.\w+")
GIGABYTE = 10**9


def like_a_gpu(n_bytes=16 * GIGABYTE):
    from jaxsim.runtime import _room

    return mock.patch.object(_room, "room_of", lambda device: _room.Room(True, n_bytes))


@dataclasses.dataclass
class Program:
    traced: object
    compiling: object

    @property
    def n_bytes(self):
        """By XLA's own analysis."""
        sizes = self.compiling.result().memory_analysis()
        return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes


@contextlib.contextmanager
def recorded_programs():
    """Those that ``fit`` and its results use inside the block, each once."""
    from jaxsim.runtime._programs import _Program

    programs, compile_it = [], _Program.compile

    def recording(program, traced):
        compiling = compile_it(program, traced)
        if all(compiling is not known.compiling for known in programs):
            programs.append(Program(traced, compiling))
        return compiling

    with mock.patch.object(_Program, "compile", recording):
        yield programs


def cuda_text(traced):
    return traced.lower(lowering_platforms=("cuda",)).as_text()


def off_the_device(text):
    targets = re.findall(r'(?:custom_call @"?|call_target_name = ")([\w.$]+)', text)
    assert len(targets) == text.count("stablehlo.custom_call")
    return sorted({target for target in targets if not ON_THE_DEVICE.fullmatch(target)})


def products(text, dtype):
    steps = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", text)
    return [step for step in steps if f"{dtype}>" in step]


def coarse_products(text):
    return [step for step in products(text, "f32") if step.count("HIGHEST") != 2]


def fit_faults(programs):
    """In a fit's own programs: calls that leave a GPU, and float32 products of ten bits."""
    assert programs
    texts = (cuda_text(program.traced) for program in programs)
    return [fault for text in texts for fault in off_the_device(text) + coarse_products(text)]


def n_turns(launch):
    """How often the loop of a traced program turns, over all the pieces of a sample."""
    return int(np.ceil(launch.plan.n_filled / launch.block).sum())


@contextlib.contextmanager
def turns_without_running():
    """Each task over a sample is traced, and gives ones. Its number of turns is recorded."""
    import jax

    from jaxsim.runtime import Outputs, Runner

    turns = []

    def begin(runner, group, task, uniforms):
        launch = runner._launch(group, task, uniforms)
        each, total, _ = launch.traced.shapes
        turns.append(n_turns(launch))
        outputs = Outputs(
            jax.tree.map(lambda x: np.ones((*group.weights.shape, *x.shape[2:])), each),
            jax.tree.map(lambda x: np.ones(x.shape[1:]), total),
        )
        return each, lambda: outputs

    with mock.patch.object(Runner, "_begin", begin):
        yield turns


def scan_lengths(jaxpr):
    from jax.extend import core

    own = [step.params["length"] for step in jaxpr.eqns if step.primitive.name == "scan"]
    return own + [length for inner in core.subjaxprs(jaxpr) for length in scan_lengths(inner)]
