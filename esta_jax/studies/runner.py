"""Run the cells that a folder lacks, one at a time."""

import contextlib
import dataclasses
import time
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax

from esta_jax.inputs.controls import read_devices
from esta_jax.runners.team import Team
from esta_jax.studies.cell import Key, encode
from esta_jax.studies.design import Design
from esta_jax.studies.job import Job
from esta_jax.studies.progress import Progress
from esta_jax.studies.store import Store
from esta_jax.studies.study import Study
from esta_jax.xla.placement import Placement

# JAX keeps a megabyte or more of traces for each program. They are dropped after this many.
_ROUND = 40


def run(parts: Sequence[tuple[Design, Store]], progress: bool, devices: Any = None) -> list[Study]:
    """One study for each design. Every folder is made before any cell runs.

    With `devices` of several processes, all run each cell together, and the leader writes it.
    """
    devices = read_devices(devices)
    team = Team.of(devices)
    pending = [
        [job for job in design.jobs if job.key not in store.cells] for design, store in parts
    ]
    for jobs, (_, store) in zip(pending, parts, strict=True):
        if not team.leads:
            store.stop_writing()
        store.remove_leftovers()
        if jobs:
            store.prepare()
    everything = [job for jobs in pending for job in jobs]
    team.agree(repr([job.key for job in everything]), "the cells that are left to run")
    stored = sum(len(design.jobs) for design, _ in parts) - len(everything)
    with contextlib.closing(Progress(everything, stored, progress and team.leads)) as meter:
        return [
            _complete(*part, jobs, meter, devices)
            for part, jobs in zip(parts, pending, strict=True)
        ]


def _complete(
    design: Design, store: Store, pending: list[Job], meter: Progress, devices: Any
) -> Study:
    failures: dict[Key, str] = {}

    def fail(key: Key, error: Exception) -> None:
        first_line = str(error).strip().partition("\n")[0]
        failures[key] = f"{type(error).__name__}: {first_line}"
        meter.say(f"Failed: {key}: {failures[key]}")

    for key, error in design.broken.items():
        fail(key, error)
    for job, is_new in _by_program(pending, devices):
        meter.begin(job)
        try:
            content = _measure(job, is_new, devices)
        except ConnectionError:  # Without one of its processes, no cell can run.
            raise
        except Exception as error:  # A user's solver or objective can raise anything.
            fail(job.key, error)
        else:
            store.add(job.key, content)
        meter.end(job)
    # The minimum decides no result, so it may have been given since a cell was stored.
    cells = [
        dataclasses.replace(store.cells[job.key], f_min=job.f_min)
        for job in design.jobs
        if job.key not in failures
    ]
    return Study(cells, failures)


def _measure(job: Job, is_new: bool, devices: Any) -> bytes:
    if is_new:  # A cell's time leaves out its compilation.
        job.compile(devices)
    began = time.perf_counter()
    result = job.solve(devices)
    seconds = time.perf_counter() - began
    device = (Placement.of(devices, []) if job.problem.jit else Placement.beside_python()).device
    known = {"f_min": job.f_min, "instances": job.instances}
    return encode(job.key, result, seconds, job.settings, device, **known)


def _by_program(jobs: list[Job], devices: Any) -> Iterator[tuple[Job, bool]]:
    """Jobs that share a program follow one another. Each comes with whether it is the first."""
    groups: dict[Hashable, list[Job]] = {}
    for job in jobs:
        groups.setdefault(job.program(devices), []).append(job)
    for count, group in enumerate(groups.values()):
        if count and count % _ROUND == 0:
            jax.clear_caches()
        yield from ((job, job is group[0]) for job in group)
