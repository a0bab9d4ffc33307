"""Running a function of one unit over a sample. This layer is private.

It alone knows the platform, and owns the blocks, threads, devices, processes and compiling.
"""

from jaxsim.runtime._lapack import without_deadlock as without_deadlock
from jaxsim.runtime._processes import Processes as Processes
from jaxsim.runtime._programs import Programs as Programs
from jaxsim.runtime._programs import compiled as compiled
from jaxsim.runtime._sample import Sample as Sample
from jaxsim.runtime._sample import autodiff_derivatives as autodiff_derivatives
from jaxsim.runtime._sample import block_shape as block_shape
from jaxsim.runtime._sample import flattened as flattened
from jaxsim.runtime._sample import in_blocks as in_blocks
from jaxsim.runtime._sample import takes_blocks as takes_blocks
from jaxsim.runtime._sample import unit_cost as unit_cost
from jaxsim.runtime._shards import mesh_of as mesh_of
from jaxsim.runtime._shards import on_shards as on_shards
from jaxsim.runtime._shards import processes_and_mesh as processes_and_mesh
from jaxsim.runtime._threads import MOST_COST as MOST_COST
from jaxsim.runtime._threads import in_threads as in_threads
from jaxsim.runtime._threads import n_cores as n_cores
from jaxsim.runtime._threads import one_blas_thread as one_blas_thread

__all__: list[str] = []
