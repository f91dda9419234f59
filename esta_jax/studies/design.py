"""Which cells a study holds, and the call of `minimize` that fills each."""

import dataclasses
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

from esta_jax import problems as catalogue
from esta_jax.api.minimize import minimize
from esta_jax.core import checks
from esta_jax.core.protocol import Solver
from esta_jax.inputs import scalars
from esta_jax.inputs.space import read_space
from esta_jax.problems import Problem
from esta_jax.results.result import Result
from esta_jax.storage.describing import describe
from esta_jax.studies.cell import Key
from esta_jax.studies.settings import fingerprint

Budget = float | Callable[[int], float] | None


@dataclasses.dataclass(frozen=True)
class Job:
    """One cell to be run."""

    key: Key
    solver: Solver
    problem: Problem
    max_evals: int | None
    settings: dict[str, Any]

    def solve(self, max_evals: int | None, devices: Any = None) -> Result:
        """All trials. The budget is not compiled in, so a budget of 1 only compiles."""
        result = minimize(
            self.problem.fun,
            self.problem.lower,
            self.problem.upper,
            solver=self.solver,
            key=self.settings["seed"],
            trials=self.settings["trials"],
            max_evals=max_evals,
            target=self.settings["target"],
            devices=devices,
        )
        return jax.device_get(result)


@dataclasses.dataclass(frozen=True)
class Design:
    """The cells in the order of their table. `broken` have an objective that cannot be called."""

    jobs: list[Job]
    broken: dict[Key, Exception]

    @classmethod
    def create(
        cls,
        solvers: dict[str, Solver],
        problems: list[Problem],
        *,
        trials: int,
        seed: int,
        max_evals: Budget,
        target: float | None = None,
        uncapped: Collection[str] = (),
    ) -> "Design":
        """Every solver on every problem. `max_evals` does not apply to the labels in `uncapped`."""
        shared = {
            "trials": checks.whole("trials", trials),
            "seed": checks.whole("seed", seed, minimum=0),
            "precision": precision(),
            "target": None if target is None else float(scalars.read_target(target, _WIDE)),
            "max_evals": "a function of n" if callable(max_evals) else _cap(max_evals),
        }
        scalars.read_key(shared["seed"])
        jobs: dict[Key, Job] = {}
        broken: dict[Key, Exception] = {}
        for problem in problems:
            layout, space = read_space(problem.lower, problem.upper, None)
            n = layout.size
            keys = [Key(label, problem.name, n) for label in solvers]
            if keys[0] in jobs or keys[0] in broken:
                raise ValueError(
                    f"Two problems with n = {n} are called {problem.name!r}. Rename one: "
                    "dataclasses.replace(problem, name=...)."
                )
            try:
                identity = _built_in(problem, n) or fingerprint(problem, layout, space)
            except Exception as error:
                broken |= dict.fromkeys(keys, error)
                continue
            budget = _cap(max_evals(n) if callable(max_evals) else max_evals)
            for key, solver in zip(keys, solvers.values(), strict=True):
                cap = None if key.solver in uncapped else budget
                scalars.read_budget(cap, solver, n)
                own = {
                    f"solver {key.solver}": describe(solver),
                    f"problem {problem.name} at n = {n}": identity,
                    **({} if cap is None else {f"max_evals at n = {n}": cap}),
                }
                jobs[key] = Job(key, solver, problem, cap, shared | own)
        return cls(list(jobs.values()), broken)


_WIDE = np.dtype(np.float64)


def precision() -> str:
    """The widest floats that JAX has in this thread."""
    return jax.dtypes.canonicalize_dtype(_WIDE).name


def _cap(max_evals: Any) -> int | None:
    return None if max_evals is None else checks.whole("max_evals", max_evals)


def _built_in(problem: Problem, n: int) -> str | None:
    """A built-in problem is known by its name, which spares it a compilation for the probes."""
    try:
        return "built in" if catalogue.get(problem.name, n) is problem else None
    except ValueError:
        return None
