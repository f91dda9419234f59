"""Blocks of trials that fit in memory, by the compiler's figure."""

from esta_jax.drivers.programs.fused import FusedPrograms
from esta_jax.drivers.programs.split import SplitPrograms
from esta_jax.inputs.call import Call
from esta_jax.inputs.objective import Objective
from esta_jax.xla.placement import Placement
from esta_jax.xla.plan import check_memory, count_threads, memory_for_trials

Programs = FusedPrograms | SplitPrograms


def programs_that_fit(
    call: Call[Objective], trials: int, placement: Placement, most: int
) -> Programs:
    """For this process's `trials`, with at `most` so many to a block on each device."""
    # An array that cannot fit even for one point is not worth compiling for.
    check_memory(call.objective.footprint * call.blueprint.layout.dtype.itemsize, placement)
    programs: Programs
    if placement.is_one_device and call.blueprint.solver._runs_apart:
        programs = SplitPrograms(call, placement, most)
    else:
        programs = FusedPrograms(call, trials, placement, most)
    size, room = programs.size // placement.shares, memory_for_trials(placement)
    if size > 1 and programs.memory > room:
        return programs_that_fit(call, trials, placement, max(1, size * room // programs.memory))
    check_memory(programs.memory, placement)
    return programs


def threads_that_fit(programs: Programs) -> int:
    """How many blocks may run side by side."""
    fitting = memory_for_trials(programs.placement) // max(programs.memory, 1)
    return max(1, min(fitting, count_threads(programs.placement)))
