"""Tracing the user's functions at every call, and finding the programs of an equal trace.

Programs are compiled for an `Objective`, so the same one comes back only for the same computation
under the same settings. Nothing is guessed about what a function reads.
"""

import dataclasses
from typing import Any

from esta_jax.inputs.functions import Functions, SelfContained
from esta_jax.inputs.layout import Layout
from esta_jax.inputs.objective import Objective, UntraceableError
from esta_jax.xla.computation import are_equal
from esta_jax.xla.settings import settings_token
from esta_jax.xla.stores.cache import Recent, signature


@dataclasses.dataclass
class _Traced:
    objective: Objective
    computation: tuple[Any, ...]


_traced: Recent[_Traced] = Recent(32)
_self_contained: Recent[Objective] = Recent(32)


def trace(functions_and_args: Any, layout: Layout) -> tuple[Objective, list[Any]]:
    """The objective and its arrays.

    Python floats in `args` are among those if `fun` can bear it, so that new ones cost nothing.
    """
    loose, data = Functions.split(functions_and_args, trace_floats=True)
    (fun, constraints), args = functions_and_args
    if isinstance(fun, SelfContained) and not (constraints or args):
        key = loose, layout, signature(data), settings_token()
        return _self_contained.get(key, lambda: Objective(loose, layout, data)), data
    strict, arrays = Functions.split(functions_and_args, trace_floats=False)
    if len(data) > len(arrays) and (objective := _objective(loose, layout, data, may_fail=True)):
        return objective, data + objective.captured
    objective = _objective(strict, layout, arrays, may_fail=False)
    assert objective is not None
    return objective, arrays + objective.captured


def _objective(
    functions: Functions, layout: Layout, data: list[Any], may_fail: bool
) -> Objective | None:
    try:
        objective = Objective(functions, layout, data)
    except UntraceableError:
        if may_fail:
            return None
        raise
    if objective.closes_over_tracers:  # They do not outlive this call.
        return objective
    key = functions, layout, signature(data), settings_token()
    new = _Traced(objective, objective.computation())
    known = _traced.get(key, lambda: new)
    if known is not new and are_equal(known.computation, new.computation):
        # The old one keeps its programs, but its trace points to objects that may have changed.
        vars(known.objective).update(vars(objective))
        objective = known.objective
    known.objective, known.computation = objective, new.computation
    return objective
