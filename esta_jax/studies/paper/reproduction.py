"""The experiments of Zhou, Yang, Gui and Huang (2026), run with our figures beside theirs."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from esta_jax.core import checks
from esta_jax.core.protocol import Solver, paper_budget
from esta_jax.problems import paper
from esta_jax.solvers import registry
from esta_jax.studies import inputs, runner
from esta_jax.studies.design import Budget, Design, precision
from esta_jax.studies.paper import reports
from esta_jax.studies.store import Store, save
from esta_jax.studies.study import Study
from esta_jax.studies.table import Table

_FUNCTIONS = tuple(paper.BUILDERS)
_COMPARATORS = ("gl25", "clpso", "cma-es", "lshade", "gwo", "woa", "pga", "kla")
_EFFICIENT = ("esta", "exsta")
_STALLED_ITERATIONS = 20


@dataclasses.dataclass(frozen=True)
class Experiment:
    """One set of runs. `tables` are named as the paper's are in `paper/`."""

    summary: str
    labels: tuple[str, ...]
    solver: Callable[[str], Solver]
    problems: tuple[str, ...]
    tables: dict[str, Callable[[Study], Table]]
    max_evals: Budget = None
    uncapped: tuple[str, ...] = ()
    dims: tuple[int, ...] = (20, 30, 50, 100)


def _configured(name: str, **options: Any) -> Solver:
    return registry.SOLVERS[name](**options)


def _to_the_budget(name: str) -> Solver:
    return _configured(name, tol=None) if name in _EFFICIENT else _configured(name)


def _to_a_stall(name: str) -> Solver:
    return _configured(name) if name in _EFFICIENT else _configured(name, stall=_STALLED_ITERATIONS)


EXPERIMENTS = {
    "predictive_models": Experiment(
        "ESTA's three predictive models on F1-F10, to its own stopping rule",
        labels=("first", "second", "hybrid"),
        solver=lambda model: _configured("esta", model=model),
        problems=_FUNCTIONS[:10],
        tables={
            "predictive_models": reports.predictive_models,
            "predictive_models_ranksum": reports.predictive_models_ranksum,
        },
    ),
    "sta_variants": Experiment(
        "the five state transition algorithms on F1-F15, with 2000 n log2(n) evaluations",
        labels=("sta", "dasta", "posta", *_EFFICIENT),
        solver=_to_the_budget,
        problems=_FUNCTIONS,
        tables={
            "sta_variants": reports.sta_variants,
            "sta_variants_ranksum": reports.sta_variants_ranksum,
        },
        max_evals=paper_budget,
    ),
    "grad_norm_at_stall": Experiment(
        "the gradient norm at which ten methods stop, on F1-F10",
        labels=(*_COMPARATORS, *_EFFICIENT),
        solver=_to_a_stall,
        problems=_FUNCTIONS[:10],
        tables={"grad_norm_at_stall": reports.grad_norm_at_stall},
        max_evals=lambda n: 10_000 * n,
        uncapped=_EFFICIENT,
    ),
    "snl": Experiment(
        "ten methods locate 100 sensors, with 2e6 evaluations",
        labels=(*_COMPARATORS, *_EFFICIENT),
        solver=_to_the_budget,
        problems=("localization",),
        tables={"snl": reports.snl},
        max_evals=2_000_000,
        dims=(reports.NETWORK_DIM,),
    ),
}


@dataclasses.dataclass(frozen=True)
class Reproduction:
    """What `reproduce` returns.

    Attributes:
        studies: The runs of each experiment, by its name.
        tables: Each of the paper's tables, by its name. The last column marks a disagreement.
    """

    studies: dict[str, Study]
    tables: dict[str, Table] = dataclasses.field(repr=False)

    def __str__(self) -> str:
        def section(name: str, table: Table) -> str:
            marked = sum(bool(row[-1]) for row in table.rows)
            return f"{name}: {marked} of {len(table.rows)} rows differ from the paper\n{table}"

        return "\n\n".join(section(*named) for named in self.tables.items() if named[1].rows)


def reproduce(
    experiment: str = "all",
    *,
    problems: Any = None,
    dims: Any = None,
    solvers: Any = None,
    trials: int = 30,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    progress: bool = True,
    devices: Any = None,
) -> Reproduction:
    """Run an experiment of Zhou, Yang, Gui and Huang (2026). It needs JAX's float64 mode.

    Args:
        experiment: `"predictive_models"`, `"sta_variants"`, `"grad_norm_at_stall"`, `"snl"` or
            `"all"`.
        problems: Only these, such as `"F1-F5"`.
        dims: These in place of 20, 30, 50 and 100. Under `"all"`, `snl` keeps its 100 sensors.
        solvers: Only these methods, named as in the tables.
        trials: Independent runs in each cell.
        seed: The seed of every cell.
        out: Each experiment keeps its cells and tables in a folder of its name under this one, and
            goes on from the cells that it finds there.
        progress: Whether to show the progress and the time left on standard error.
        devices: The devices to spread each cell's trials over, as in `minimize`.
    """
    experiment = checks.one_of("experiment", experiment, [*EXPERIMENTS, "all"])
    chosen = _narrow(experiment, problems, dims, solvers)
    if precision() != "float64":
        raise ValueError(
            'The paper works in float64. Call jax.config.update("jax_enable_x64", True) first.'
        )
    stores = {name: Store(None if out is None else Path(out, name)) for name in chosen}
    parts = [(_design(chosen[name], trials, seed, store), store) for name, store in stores.items()]
    studies = dict(zip(chosen, runner.run(parts, progress, devices), strict=True))
    tables = {}
    for (name, study), (_, store) in zip(studies.items(), parts, strict=True):
        for title, report in chosen[name].tables.items():
            tables[title] = report(study)
            if store.folder is not None:
                _save(tables[title], store.folder / title)
    return Reproduction(studies, tables)


def _narrow(name: str, problems: Any, dims: Any, solvers: Any) -> dict[str, Experiment]:
    chosen = EXPERIMENTS if name == "all" else {name: EXPERIMENTS[name]}
    if problems is not None:
        texts = inputs.listed("problems", problems)
        problems = [one for text in texts for one in inputs.problem_names(str(text))]
    if solvers is not None:
        solvers = inputs.listed("solvers", solvers)
    problems = _among(f"problem of {name}", problems, [e.problems for e in chosen.values()])
    solvers = _among(f"method of {name}", solvers, [e.labels for e in chosen.values()])
    narrowed = {}
    for title, full in chosen.items():
        own_size = dims is None or (name == "all" and len(full.dims) == 1)
        part = dataclasses.replace(
            full,
            problems=tuple(one for one in full.problems if one in problems),
            labels=tuple(one for one in full.labels if one in solvers),
            dims=full.dims if own_size else tuple(inputs.read_dims(dims)),
        )
        if part.problems and part.labels:
            narrowed[title] = part
    if not narrowed:
        raise ValueError(f"No experiment runs {', '.join(solvers)} on {', '.join(problems)}.")
    return narrowed


def _among(what: str, wanted: list[str] | None, groups: Sequence[Sequence[str]]) -> list[str]:
    known = list(dict.fromkeys(one for group in groups for one in group))
    return known if wanted is None else [checks.one_of(what, one, known) for one in wanted]


def _design(experiment: Experiment, trials: int, seed: int, store: Store) -> Design:
    return Design.create(
        {label: experiment.solver(label) for label in experiment.labels},
        inputs.read_problems(experiment.problems, list(experiment.dims)),
        store,
        trials=trials,
        seed=seed,
        max_evals=experiment.max_evals,
        uncapped=experiment.uncapped,
    )


def _save(table: Table, stem: Path) -> None:
    for suffix, text in {
        ".csv": table.csv(),
        ".md": table.markdown(),
        ".tex": table.latex(),
    }.items():
        save(stem.with_suffix(suffix), f"{text}\n".encode())
