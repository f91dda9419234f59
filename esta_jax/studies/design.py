"""Which cells a study holds, and the settings and the search of each."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import Any

import jax
import numpy as np

from esta_jax import problems as catalogue
from esta_jax.api.minimize import minimize
from esta_jax.core import checks
from esta_jax.core.protocol import Features, Solver
from esta_jax.inputs import scalars
from esta_jax.inputs.functions import Constant
from esta_jax.inputs.layout import Layout
from esta_jax.inputs.reading import MAX_TRIALS
from esta_jax.inputs.space import Space, read_space
from esta_jax.problems import Problem
from esta_jax.problems.choice import Choice
from esta_jax.problems.coco import suite
from esta_jax.problems.coco.landscape import Landscape
from esta_jax.problems.competitions import suite as cec_suite
from esta_jax.results.result import Result
from esta_jax.solvers.sweeping import read_tuning
from esta_jax.studies import identity, instances
from esta_jax.studies.cell import Key
from esta_jax.studies.inputs import MAX_CELLS, MAX_INSTANCES, SuiteFunction
from esta_jax.studies.store import Store
from esta_jax.studies.traceability import agrees_with_trace, sample_calls


@dataclasses.dataclass(frozen=True)
class Job:
    """In a cell of the BBOB suite, `members` has the instance of each trial.

    `choice` is the objective again, in a form whose program serves other cells too.
    """

    key: Key
    solver: Solver
    problem: Problem
    max_evals: int | None
    settings: dict[str, Any]
    members: tuple[Problem, ...] = ()
    choice: Choice | None = None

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
        if self.choice is not None and instances.is_on_cpu(devices):
            function = id(self.choice.funs)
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
            choice = self.choice if instances.is_on_cpu(devices) else None
            result = minimize(
                choice or instances.suited(problem.fun, devices),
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


Budget = float | Callable[[int], float] | None

# A study holds two n-by-n matrices for each of its BBOB instances, which is 1.6 GB at this limit.
_MAX_MATRIX_ENTRIES = 100_000_000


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
        store: Store,
        *,
        trials: int,
        seed: int,
        max_evals: Budget,
        target: float | None = None,
        uncapped: Collection[str] = (),
        instances: list[int] | None = None,
    ) -> "Design":
        """Every solver on every problem. `max_evals` does not apply to the labels in `uncapped`.

        What contradicts the cells in `store` is refused.
        """
        checks.integer("The number of cells", len(solvers) * len(problems), maximum=MAX_CELLS)
        shared: dict[str, Any] = {
            "trials": checks.integer("trials", trials, maximum=MAX_TRIALS),
            "seed": checks.integer("seed", seed, minimum=0),
            "precision": precision(),
            "target": None if target is None else float(scalars.read_target(target, _FLOAT64)),
            "max_evals": "a function of n" if callable(max_evals) else _cap(max_evals),
        }
        scalars.read_key(shared["seed"])
        jobs: dict[Key, Job] = {}
        broken: dict[Key, Exception] = {}
        store.admit(shared)
        numbers = _trials_instances(instances, shared["trials"], problems)
        choices = cec_suite.choices(problems)

        @functools.cache
        def solver_settings(label: str, n: int) -> dict[str, Any]:
            return identity.of_solver(label, solvers[label], n, store.folder is not None)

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
            name, is_unchanged = f"problem {problem.name} at n = {n}", True
            described: dict[str, Any] = {name: {"instances": numbers} if members else "built in"}
            if not (members or _is_built_in(problem, n)):
                try:
                    problem = _routed(problem, layout, space)
                    described, is_unchanged = _identify(problem, layout, space, store)
                except Exception as error:
                    broken |= dict.fromkeys(keys, error)
                    continue
            store.admit(described)
            if not is_unchanged:
                raise store.refusal(f"{name} is not as in this run")
            budget = _cap(max_evals(n) if callable(max_evals) else max_evals)
            for key, solver in zip(keys, solvers.values(), strict=True):
                cap = None if key.solver in uncapped else budget
                scalars.read_budget(cap, solver, Features(n))
                own = solver_settings(key.solver, n)
                own = own if cap is None else own | {f"max_evals at n = {n}": cap}
                store.admit(own)
                # A stepped solver is compiled once for all objectives in any case.
                choice = None if solver._traits(Features(n)).is_stepped else choices.get(problem)
                settings = shared | described | own
                jobs[key] = Job(key, solver, problem, cap, settings, members, choice)
        return cls(list(jobs.values()), broken)


_FLOAT64 = np.dtype(np.float64)


def precision() -> str:
    """The widest floats that JAX has in this thread."""
    return jax.dtypes.canonicalize_dtype(_FLOAT64).name


def _cap(max_evals: Any) -> int | None:
    return None if max_evals is None else checks.integer("max_evals", max_evals)


def _trials_instances(instances: list[int] | None, trials: int, problems: Any) -> list[int]:
    dims = [problem.dim for problem in problems if isinstance(problem, SuiteFunction)]
    if not dims:
        if instances is not None:
            raise ValueError('instances is for the suite "bbob", which is not among the problems.')
        return []
    for dim in dims:
        checks.integer("dim", dim, minimum=2, maximum=suite.MAX_DIM)
    checks.integer(
        "The number of trials in BBOB's cells", trials * len(dims), maximum=MAX_INSTANCES
    )
    instances = instances or list(range(1, trials + 1))
    entries = len(set(instances)) * sum(dim**2 for dim in dims)
    if entries > _MAX_MATRIX_ENTRIES:
        raise ValueError(
            f"The sum of n² over BBOB's instances is {entries:,}, which is above the limit of "
            f"{_MAX_MATRIX_ENTRIES:,}. Divide the functions among several calls with one folder."
        )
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


def _routed(problem: Problem, layout: Layout, space: Space) -> Problem:
    """The problem, with `jit=False` unless its trace agrees with plain calls of it."""
    if not problem.jit:
        return problem
    # NumPy and compiled code each refuse a tracer with an error of their own. A fault in the
    # function shows again when it is called with arrays.
    with contextlib.suppress(Exception):
        if agrees_with_trace(problem.fun, sample_calls(layout, space)):
            return problem
    return dataclasses.replace(problem, jit=False)


def _identify(
    problem: Problem, layout: Layout, space: Space, store: Store
) -> tuple[dict[str, Any], bool]:
    """A problem's settings, and whether it still gives the values that `store` holds of it."""
    if store.folder is None:  # Calls may be costly or counted, and only a folder needs them.
        return {}, True
    fingerprint, stored = (
        identity.Fingerprint(problem, layout, space),
        store.cells_of(problem.name, layout.size),
    )
    described = fingerprint.settings(stored)
    return described, not stored or fingerprint.gives_values_of(stored, described)


def _is_built_in(problem: Problem, n: int) -> bool:
    """A built-in problem is known by its name, which spares it a compilation for the probes."""
    try:
        return catalogue.get(problem.name, n) is problem
    except ValueError:
        return False
