"""One cell to be run, and the calls of `minimize` that fill it."""

import dataclasses
import threading
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from esta_jax.api.minimize import minimize
from esta_jax.core.protocol import Solver
from esta_jax.drivers.gathering import stacked
from esta_jax.problems import Problem
from esta_jax.problems.coco import suite
from esta_jax.problems.coco.landscape import Landscape
from esta_jax.results.result import Result
from esta_jax.studies.cell import Key
from esta_jax.xla.placement import Placement
from esta_jax.xla.plan import count_threads
from esta_jax.xla.settings import inherited
from esta_jax.xla.threads import on_threads


@dataclasses.dataclass(frozen=True)
class Job:
    """In a cell of the BBOB suite, `members` has the instance of each trial."""

    key: Key
    solver: Solver
    problem: Problem
    max_evals: int | None
    settings: dict[str, Any]
    members: tuple[Problem, ...] = ()

    @property
    def f_min(self) -> np.ndarray | None:
        """For each trial."""
        if self.problem.f_min is None:
            return None
        each = self.members or [self.problem] * self.settings["trials"]
        return np.array([problem.f_min for problem in each], float)

    @property
    def instances(self) -> np.ndarray | None:
        """For each trial."""
        numbers = [suite.numbers(member.name) for member in self.members]
        return np.array([pair[1] for pair in numbers if pair]) if numbers else None

    @property
    def program(self) -> Hashable:
        """Equal for jobs that share their compiled program."""
        if isinstance(self.problem.fun, Landscape) and self.problem.jit:
            return self.key.solver, self.key.dim, bool(self.members)
        return self.key

    def compile(self, devices: Any = None) -> None:
        """The budget is not compiled in, so a budget of 1 only compiles."""
        job = dataclasses.replace(self, max_evals=1)
        if not self.problem.jit:  # Only the solver compiles, and the function is spared the calls.
            stand_in = dataclasses.replace(self.problem, fun=lambda x: 0.0)
            job = dataclasses.replace(job, problem=stand_in)
        elif not _is_batched(devices):
            job = dataclasses.replace(job, members=self.members[:1])
        job.solve(devices)

    def solve(self, devices: Any = None) -> Result:
        """All trials."""
        if self.members:
            return jax.device_get(self._on_instances(devices))
        shared = {name: self.settings[name] for name in ("trials", "target")}
        where = {"devices": devices} if self.problem.jit else {"jit": False}
        result = self._minimize(self.problem.fun, self.settings["seed"], **shared, **where)
        return jax.device_get(result)

    def _minimize(self, fun: Any, key: Any, **options: Any) -> Result:
        box = self.problem.lower, self.problem.upper
        return minimize(fun, *box, solver=self.solver, key=key, max_evals=self.max_evals, **options)

    def _on_instances(self, devices: Any) -> Result:
        """One trial on each member: under one `vmap` on an accelerator, or in a call for each."""
        funs: list[Any] = [member.fun for member in self.members]
        seeds = np.random.SeedSequence(self.settings["seed"]).spawn(len(funs))
        keys = np.array([seed.generate_state(2) for seed in seeds])
        error = self.settings["target"]
        targets = np.array(
            [-np.inf if error is None else one.f_min + error for one in self.members]
        )
        if _is_batched(devices):

            def lane(parameters: Any, key: Any, target: Any) -> Result:
                return self._minimize(funs[0].replace(parameters=parameters), key, target=target)

            return jax.vmap(lane)(stacked([fun.parameters for fun in funs]), keys, targets)

        def trial(k: int) -> Result:
            return self._minimize(funs[k], keys[k], target=targets[k], devices=devices)

        if devices is not None:  # Their processes must make the same calls in the same order.
            return stacked([trial(k) for k in range(len(funs))])
        stop, on_any_thread = threading.Event(), inherited()(trial)
        threads = count_threads(Placement.of(None, []))
        try:
            calls: list[Any] = on_threads(
                threads, lambda k: stop.is_set() or on_any_thread(k), range(len(funs))
            )
            return stacked([call.result() for call in calls])
        finally:
            stop.set()  # After Ctrl-C or an error, no further trial begins.


def _is_batched(devices: Any) -> bool:
    return devices is None and Placement.of(None, []).platform != "cpu"
