"""`compare`, and the running of any study: the cells that its folder lacks, one at a time."""

import contextlib
import dataclasses
import os
import sys
import time
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
from tqdm import tqdm

from esta_jax.inputs.controls import read_devices
from esta_jax.runners.team import Team
from esta_jax.studies import inputs
from esta_jax.studies.cell import Key, encode
from esta_jax.studies.design import Budget, Design, Job
from esta_jax.studies.store import Store
from esta_jax.studies.study import Study
from esta_jax.studies.table import printable
from esta_jax.xla.placement import Placement


def compare(
    solvers: Any,
    problems: Any,
    dims: Any = 30,
    *,
    trials: int = 30,
    seed: int = 0,
    max_evals: Budget = None,
    target: float | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool = True,
    devices: Any = None,
    instances: Any = None,
) -> Study:
    """Run every solver on every problem in every dimension.

    Each cell is one call of `minimize` with `key=seed`. One that raises an error is listed in
    `Study.failures`, and the rest go on.

    The suite `"bbob"` has a cell for each of its 24 functions. As in COCO, each trial of such a
    cell runs on another instance, solvers get no gradient, and `target` is an error, `f - f_min`.

    Args:
        solvers: Names and `Solver` objects, or a dict of them by label.
        problems: Built-in names or ranges such as `"F1-F15"`, the suites `"bbob"`, `"cec2017"`
            and `"cec2022"` or a part such as `"bbob_f1-f5"`, `Problem` objects, and functions from
            a dimension to a `Problem`. One that JAX cannot trace faithfully is called with NumPy
            arrays.
        dims: One dimension or several. A `Problem` object keeps its own.
        trials: Independent runs in each cell.
        seed: The seed of every cell.
        max_evals: The cap for each trial: a number, or a function of the dimension. The default is
            that of `minimize`, which is not the same for all solvers.
        target: Stop a trial once its value is at or below this.
        out: A folder that gets each cell as it ends. Cells found there are not run again, and a
            folder of other settings or other code is refused.
        progress: Whether to show the progress and the time left on standard error.
        devices: The devices to spread each cell's trials over, as in `minimize`.
        instances: The BBOB instances that the trials take in turn, as numbers or as a text such as
            `"1-5,71-80"`. The default is 1 to `trials`.

    Examples:
        >>> study = compare(["sta"], "sphere", 2, trials=3, max_evals=500, progress=False)
        >>> study["sta", "sphere", 2].evals.tolist()
        [500, 500, 500]
    """
    store = Store(out)
    design = Design.create(
        inputs.read_solvers(solvers),
        inputs.read_problems(problems, inputs.read_dims(dims)),
        store,
        trials=trials,
        seed=seed,
        max_evals=max_evals,
        target=target,
        instances=None if instances is None else inputs.read_instances(instances),
    )
    return run([(design, store)], progress, devices)[0]


# The coordinates that a search gets through in about the time of one compilation.
_COMPILATION = 1e9


class _Progress:
    """Cells done and the time left: a bar on a terminal or in a notebook, and lines in a log."""

    def __init__(self, pending: Sequence[Job], stored: int, shown: bool) -> None:
        self._shown, self._done, self._count = shown, stored, stored + len(pending)
        self._work, self._spent = sum(map(_work, pending)), 0.0
        self._began = time.monotonic()
        if stored:
            self.say(f"{stored} of {self._count} cells are stored already.")
        live = shown and bool(pending) and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self._bar = tqdm(
            total=self._work,
            bar_format="{percentage:3.0f}%|{bar:20}| {desc}",
            dynamic_ncols=True,
            disable=not live,
        )

    def begin(self, job: Job) -> None:
        """Show which cell is running."""
        line = f"{self._state()}: {printable(str(job.key))}"
        line += "" if job.problem.jit else ", called from Python"
        if self._bar.disable:
            self.say(line)
        else:
            self._bar.set_description_str(line)

    def end(self, job: Job) -> None:
        """Count a cell, whether or not it failed."""
        self._done += 1
        self._spent += _work(job)
        self._bar.n = min(self._spent, self._work)
        self._bar.set_description_str(self._state())

    def say(self, line: str) -> None:
        """Print a line above the bar."""
        if self._shown:
            tqdm.write(printable(line), file=sys.stderr)

    def close(self) -> None:
        """Leave the bar as it stands."""
        self._bar.close()

    def _state(self) -> str:
        elapsed = time.monotonic() - self._began
        state = f"{self._done}/{self._count} cells in {tqdm.format_interval(elapsed)}"
        if not self._spent or self._done == self._count:
            return state
        return (
            f"{state}, about {tqdm.format_interval(elapsed * (self._work / self._spent - 1))} left"
        )


def _work(job: Job) -> float:
    """A guess at a cell's time, relative to the others'."""
    evals = job.max_evals or 10_000 * job.key.dim
    return 1 + job.settings["trials"] * evals * job.key.dim / _COMPILATION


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
    with contextlib.closing(_Progress(everything, stored, progress and team.leads)) as meter:
        return [
            _complete(*part, jobs, meter, devices)
            for part, jobs in zip(parts, pending, strict=True)
        ]


def _complete(
    design: Design, store: Store, pending: list[Job], meter: _Progress, devices: Any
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
