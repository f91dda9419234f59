"""Which cells a study holds, and the settings of each."""

import contextlib
import dataclasses
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import numpy as np

from esta_jax import problems as catalogue
from esta_jax.core import checks
from esta_jax.core.protocol import Solver
from esta_jax.inputs import scalars
from esta_jax.inputs.layout import Layout
from esta_jax.inputs.space import Space, read_space
from esta_jax.problems import Problem
from esta_jax.problems.coco import suite
from esta_jax.storage.describing import describe
from esta_jax.studies.cell import Key
from esta_jax.studies.inputs import SuiteFunction
from esta_jax.studies.job import Job
from esta_jax.studies.settings import fingerprint

Budget = float | Callable[[int], float] | None


@dataclasses.dataclass(frozen=True)
class Design:
    """The cells in the order of their table. `broken` have an objective that cannot be called."""

    jobs: list[Job]
    broken: dict[Key, Exception]

    @classmethod
    def create(
        cls,
        solvers: dict[str, Solver],
        problems: Sequence[Problem | SuiteFunction],
        *,
        trials: int,
        seed: int,
        max_evals: Budget,
        target: float | None = None,
        uncapped: Collection[str] = (),
        instances: list[int] | None = None,
        is_stored: bool = True,
    ) -> "Design":
        """Every solver on every problem. `max_evals` does not apply to the labels in `uncapped`."""
        shared: dict[str, Any] = {
            "trials": checks.whole("trials", trials),
            "seed": checks.whole("seed", seed, minimum=0),
            "precision": precision(),
            "target": None if target is None else float(scalars.read_target(target, _WIDE)),
            "max_evals": "a function of n" if callable(max_evals) else _cap(max_evals),
        }
        scalars.read_key(shared["seed"])
        jobs: dict[Key, Job] = {}
        broken: dict[Key, Exception] = {}
        numbers = _trials_instances(instances, shared["trials"], problems)
        for problem in problems:
            members: tuple[Problem, ...] = ()
            if isinstance(problem, SuiteFunction):
                function, dim = suite.NAMES[problem.name], problem.dim
                members = tuple(suite.bbob(function, dim, number) for number in numbers)
                problem = dataclasses.replace(members[0], name=problem.name)
            layout, space = read_space(problem.lower, problem.upper, None)
            n = layout.size
            keys = [Key(label, problem.name, n) for label in solvers]
            if keys[0] in jobs or keys[0] in broken:
                raise ValueError(
                    f"Two problems with n = {n} are called {problem.name!r}. Rename one: "
                    "dataclasses.replace(problem, name=...)."
                )
            _check_minimum(problem)
            try:
                identity: Any = {"instances": numbers} if members else _built_in(problem, n)
                if identity is None:
                    problem, identity = _probed(problem, layout, space, is_stored)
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
                jobs[key] = Job(key, solver, problem, cap, shared | own, members)
        return cls(list(jobs.values()), broken)


_WIDE = np.dtype(np.float64)


def precision() -> str:
    """The widest floats that JAX has in this thread."""
    return jax.dtypes.canonicalize_dtype(_WIDE).name


def _cap(max_evals: Any) -> int | None:
    return None if max_evals is None else checks.whole("max_evals", max_evals)


def _trials_instances(instances: list[int] | None, trials: int, problems: Any) -> list[int]:
    if instances is None:
        return list(range(1, trials + 1))
    if not any(isinstance(problem, SuiteFunction) for problem in problems):
        raise ValueError('instances is for the suite "bbob", which is not among the problems.')
    if trials % len(instances):
        raise ValueError(
            f"{trials} trials cannot be shared equally among {len(instances)} instances. Set "
            f"trials to {len(instances)}, or to a multiple of that."
        )
    return instances * (trials // len(instances))


def _check_minimum(problem: Problem) -> None:
    f_min = np.asarray(0 if problem.f_min is None else problem.f_min)
    if f_min.shape or f_min.dtype.kind not in "iuf" or not np.isfinite(f_min):
        raise ValueError(
            f"f_min of {problem.name!r} must be a finite number or None, not {problem.f_min!r}."
        )


def _probed(problem: Problem, layout: Layout, space: Space, is_stored: bool) -> tuple[Problem, Any]:
    """The problem, with `jit=False` if JAX cannot trace it, and its fingerprint."""
    if problem.jit:
        # NumPy and compiled code each refuse a tracer with an error of their own. A fault in the
        # function shows again when it is called with arrays.
        with contextlib.suppress(Exception):
            return problem, fingerprint(problem, layout, space)
        problem = dataclasses.replace(problem, jit=False)
    # Calls from Python may be costly or counted, so they are spent only where a folder needs them.
    return problem, fingerprint(problem, layout, space) if is_stored else {"jit": False}


def _built_in(problem: Problem, n: int) -> str | None:
    """A built-in problem is known by its name, which spares it a compilation for the probes."""
    try:
        return "built in" if catalogue.get(problem.name, n) is problem else None
    except ValueError:
        return None
