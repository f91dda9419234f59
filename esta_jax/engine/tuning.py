"""The phases of a solver whose real-valued settings arrive only with each call."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax

from esta_jax.core.protocol import Phase, Solver, Task, Tuning, tuned


def phases_of(solver: Solver, task: Task) -> Sequence[Phase]:
    """Each step fills the solver's slots from the task that it is called with.

    Steps that were equal stay equal, so that they are compiled once.
    """
    if not task._tuning:
        return solver.phases(task)
    listed: list[Phase] = []

    def now(tuning: Tuning) -> Sequence[Phase]:
        return tuned(solver, tuning).phases(task)

    jax.eval_shape(lambda tuning: listed.extend(now(tuning)), task._tuning)

    @functools.cache
    def step(part: str, number: int) -> Callable[..., Any]:
        return lambda *args: getattr(now(args[-1]._tuning)[number], part)(*args)

    def first(part: str, phase: Phase) -> Any:
        own = getattr(phase, part)
        return own and step(part, [getattr(one, part) for one in listed].index(own))

    return [Phase(first("ask", one), first("tell", one), one.gradient) for one in listed]
