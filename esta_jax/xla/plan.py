"""How the trials are divided: into groups that fit in memory, and rows of a `vmap`."""

import functools
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from esta_jax.xla.placement import Placement
from esta_jax.xla.threads import count_cores

# Numbers in one batch across a CPU's `vmap`: enough to hide the cost of starting a kernel,
# few enough to stay in the cache.
_CPU_BATCH = 8192
_CPU_GROUP = 64
_CPU_GROUP_BYTES = 2**27
# The widest vmap of the user's that is left whole.
_NARROW_VMAP = 8
# Copies of a batch or a state that the compiled loop may hold at once.
_COPIES = 4
# What a device that does not tell its memory is planned for.
_CAUTIOUS_BYTES = 8 * 2**30


class Load(NamedTuple):
    """What one trial asks of a device.

    Attributes:
        batch: The numbers that its largest batch holds at once.
        size: The bytes of that batch and of its state.
    """

    batch: int
    size: int

    @property
    def peak(self) -> int:
        """An estimate of the bytes that it takes."""
        return _COPIES * self.size


class Plan(NamedTuple):
    """`groups` runs of one program, each on `size` trials, `vmapped` of them under one `vmap`."""

    groups: int
    size: int
    vmapped: int


def check_memory(needed: int, placement: Placement) -> None:
    """Refuse a trial that needs more bytes than the device is known to have."""
    available = _memory(placement.device)
    if available is not None and needed > available:
        raise ValueError(
            f"One trial needs about {needed / 2**30:,.1f} GiB, and this device has "
            f"{available / 2**30:,.1f} GiB. Use fewer samples or coordinates, or an objective that "
            "holds less for each point."
        )


def memory_for_trials(placement: Placement) -> int:
    """The bytes that the trials on one device may take together."""
    devices_in_it = placement.shares if placement.platform == "cpu" else 1
    return (_memory(placement.device) or _CAUTIOUS_BYTES) // (2 * devices_in_it)


def working_memory(compiled: jax.stages.Compiled) -> int:
    """The bytes that a program takes beside its arguments, by the compiler's own figure."""
    analysis: Any = compiled.memory_analysis()
    return analysis.temp_size_in_bytes + analysis.output_size_in_bytes if analysis else 0


def make_plan(
    load: Load, trials: int, placement: Placement, most: float = math.inf, in_lockstep: bool = False
) -> Plan:
    """Divide `trials` among the threads and devices of `placement`, at `most` so many together.

    A CPU gains from `vmap` only if they are `in_lockstep`: they mostly take the same step.
    """
    threads, on_cpu = count_threads(placement), placement.platform == "cpu"
    workers, room = threads * placement.shares, memory_for_trials(placement) // threads
    if on_cpu:
        room, most = min(room, _CPU_GROUP_BYTES), min(most, _CPU_GROUP)
    largest = max(1, min(room // load.peak, most))
    rounds = math.ceil(trials / (largest * workers))
    size = math.ceil(trials / (rounds * workers))
    vmapped = size
    if on_cpu:
        vmapped = min(size, max(1, _CPU_BATCH // load.batch)) if in_lockstep else 1
    return Plan(math.ceil(trials / size), size, vmapped)


def in_turn(fun: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`fun`, which a wide `vmap` runs for one row after another.

    Rows that run together all work until the slowest has ended. On a CPU, no width pays for that.
    """
    batchable = custom_vmap(fun)

    @batchable.def_vmap
    def _(size: int, batched: list[Any], given: Any) -> Any:
        leaves, treedef = jax.tree.flatten(given)
        flags = jax.tree.leaves(batched[0])

        def one(place: Any) -> Any:
            own = [leaf[place] if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)]
            return batchable(jax.tree.unflatten(treedef, own))  # An outer vmap takes turns too.

        if size <= _NARROW_VMAP:
            axes = [0 if flag else None for flag in flags]
            each = jax.vmap(
                lambda *own: fun(jax.tree.unflatten(treedef, own)), axes, axis_size=size
            )
            results = each(*leaves)
        else:
            results = lax.map(one, np.arange(size, dtype=np.int32))
        return results, jax.tree.map(lambda _: True, results)

    return batchable


def count_threads(placement: Placement) -> int:
    """XLA runs a loop of small operations on one core, so each core gets trials of its own.

    Programs whose devices wait for one another take turns: two at once could each hold one device.
    """
    if placement.platform != "cpu" or placement.home is None or placement.has_traffic:
        return 1
    return max(1, count_cores() // placement.shares)


@functools.cache
def _memory(device: Any) -> int | None:
    """The bytes that the device can hold, if known. Some allocators of a GPU do not tell."""
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit") or None
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf.
        return None
    try:  # A container may have less than its host.
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (ValueError, OSError):
        return physical
