"""Running a function of one unit over a sample. This layer is private.

A :class:`Task` is the function. A :class:`Sample` runs it inside a trace, and a :class:`Runner`
from Python. Nothing else knows the platform, or makes blocks, threads and shards.
"""

from jaxsim.runtime._batches import in_batches as in_batches
from jaxsim.runtime._batches import in_rounds as in_rounds
from jaxsim.runtime._batches import side_by_side as side_by_side
from jaxsim.runtime._calls import compiled as compiled
from jaxsim.runtime._calls import evaluated as evaluated
from jaxsim.runtime._calls import evaluating as evaluating
from jaxsim.runtime._calls import mapped as mapped
from jaxsim.runtime._hardware import Devices as Devices
from jaxsim.runtime._hardware import Hardware as Hardware
from jaxsim.runtime._hardware import mesh_of as mesh_of
from jaxsim.runtime._labels import LABELS as LABELS
from jaxsim.runtime._lengths import Padding as Padding
from jaxsim.runtime._processes import Processes as Processes
from jaxsim.runtime._programs import Compiling as Compiling
from jaxsim.runtime._programs import Traced as Traced
from jaxsim.runtime._programs import Tuning as Tuning
from jaxsim.runtime._room import draws_at_once as draws_at_once
from jaxsim.runtime._room import widened as widened
from jaxsim.runtime._runner import Runner as Runner
from jaxsim.runtime._sample import Sample as Sample
from jaxsim.runtime._task import Draws as Draws
from jaxsim.runtime._task import Load as Load
from jaxsim.runtime._task import Outputs as Outputs
from jaxsim.runtime._task import Task as Task
from jaxsim.runtime._task import Uniforms as Uniforms
from jaxsim.runtime._task import flattened as flattened
from jaxsim.runtime._task import shaped_like as shaped_like
from jaxsim.runtime._task import unit_size as unit_size
from jaxsim.runtime._threads import one_blas_thread as one_blas_thread
from jaxsim.runtime._threads import sharing_the_device as sharing_the_device

__all__: list[str] = []
