"""One cell to be run, and the search that fills it."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from esta_jax.api.minimize import minimize
from esta_jax.core.protocol import Solver
from esta_jax.inputs.functions import Constant
from esta_jax.problems import Problem
from esta_jax.problems.coco import suite
from esta_jax.problems.coco.landscape import Landscape
from esta_jax.results.result import Result
from esta_jax.solvers.sweeping import read_tuning
from esta_jax.studies import instances
from esta_jax.studies.cell import Key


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

    def program(self, devices: Any) -> Hashable:
        """Equal for jobs that share their compiled program, whatever their labels."""
        fun, function = self.problem.fun, id(self.problem.fun)
        if isinstance(fun, Landscape) and self.problem.jit:
            function = -1 if instances.is_on_cpu(devices) else int(fun.formula)
        # The solvers of a sweep differ only in the inputs of their program.
        solver = Constant(read_tuning(self.solver, np.dtype(float))[0])
        return solver, function, self.key.dim, bool(self.members)

    def compile(self, devices: Any) -> None:
        """The budget is not compiled in, so a budget of 1 only compiles."""
        if not self.problem.jit:
            # The function is spared the calls. A call with a time limit waits for every program.
            box = self.problem.lower, self.problem.upper
            minimize(lambda x: 0.0, *box, solver=self.solver, max_evals=1, jit=False, max_time=60)
            return
        members = self.members if instances.are_batched(devices) else self.members[:1]
        dataclasses.replace(self, max_evals=1, members=members).solve(devices)

    def solve(self, devices: Any) -> Result:
        """All trials."""
        problem, seed, target = self.problem, self.settings["seed"], self.settings["target"]
        if self.members:
            result = instances.solve(
                self.members, self.solver, seed, self.max_evals, target, devices
            )
        else:
            result = minimize(
                instances.suited(problem.fun, devices),
                problem.lower,
                problem.upper,
                solver=self.solver,
                key=seed,
                trials=self.settings["trials"],
                max_evals=self.max_evals,
                target=target,
                jit=problem.jit,
                devices=devices if problem.jit else None,
            )
        return jax.device_get(result)
