"""The experiments of Zhou, Yang, Gui and Huang (2026): what runs, and what stops it."""

import dataclasses
from collections.abc import Callable
from typing import Any

from esta_jax.core.protocol import Solver, paper_budget
from esta_jax.problems import paper
from esta_jax.solvers import registry
from esta_jax.studies.design import Budget
from esta_jax.studies.paper import reports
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
