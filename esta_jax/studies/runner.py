"""Run the cells that a folder lacks, one at a time, while the next ones compile."""

import contextlib
import dataclasses
import os
import time
from collections.abc import Generator, Hashable, Sequence
from concurrent.futures import Future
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
from esta_jax.xla.settings import inherited
from esta_jax.xla.threads import in_background

# Compiling takes one core. More would crowd `minimize`'s cache of programs.
_MOST_AHEAD = 4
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
    with contextlib.closing(_compiled_ahead(pending, devices)) as jobs:
        for job, compilation in jobs:
            meter.begin(job)
            try:
                content = _measure(job, compilation, devices)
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


def _measure(job: Job, compilation: Future[None] | None, devices: Any) -> bytes:
    if compilation:
        compilation.result()
        job.compile(devices)  # In case it was not compiled ahead.
    began = time.perf_counter()
    result = job.solve(devices)
    seconds = time.perf_counter() - began
    device = (Placement.of(devices, []) if job.problem.jit else Placement.beside_python()).device
    known = {"f_min": job.f_min, "instances": job.instances}
    return encode(job.key, result, seconds, job.settings, device, **known)


def _compiled_ahead(
    jobs: list[Job], devices: Any
) -> Generator[tuple[Job, Future[None] | None], None, None]:
    """Jobs that share a program follow one another, and only the first has a compilation."""

    @inherited()
    def prepare(job: Job) -> None:
        if devices is None:  # Several processes must make their calls in one order.
            job.compile()

    by_program: dict[Hashable, list[Job]] = {}
    for job in jobs:
        by_program.setdefault(job.program(devices), []).append(job)
    groups = list(by_program.values())
    ahead = min(max((os.cpu_count() or 1) // 4, 1), _MOST_AHEAD)
    for first in range(0, len(groups), _ROUND):
        if first:  # Between rounds, nothing is being compiled.
            jax.clear_caches()
        batch = groups[first : first + _ROUND]
        started = [in_background(prepare, group[0]) for group in batch[:ahead]]
        for place, (leader, *others) in enumerate(batch, start=ahead):
            if place < len(batch):
                started.append(in_background(prepare, batch[place][0]))
            yield leader, started.pop(0)
            yield from ((job, None) for job in others)
