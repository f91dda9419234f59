"""Tracing the user's functions, unless they are known to compute what they did before.

Programs are compiled for an `Objective`, so the same one comes back only for the same computation
under the same settings. If all that the functions can read is as it was, that is known without a
trace. Otherwise they are traced again, and the two traces are compared.
"""

from typing import Any, NamedTuple

from esta_jax.inputs.functions import Functions
from esta_jax.inputs.layout import Layout
from esta_jax.inputs.objective import Objective, UntraceableError
from esta_jax.inputs.snapshot import snapshot
from esta_jax.xla.cache import Recent, signature
from esta_jax.xla.computation import are_equal
from esta_jax.xla.settings import settings_token


class _Traced(NamedTuple):
    """`objective` is `None` if the functions needed the value of a float in `args`."""

    objective: Objective | None
    computation: tuple[Any, ...]
    snapshot: Any


_traced: Recent[_Traced] = Recent(32)


def trace(functions_and_args: Any, layout: Layout) -> tuple[Objective, list[Any]]:
    """The objective and its arrays.

    Python floats in `args` are among those if `fun` can bear it, so that new ones cost nothing.
    """
    loose, data = Functions.split(functions_and_args, trace_floats=True)
    strict, arrays = Functions.split(functions_and_args, trace_floats=False)
    if len(data) > len(arrays) and (objective := _objective(loose, layout, data, may_fail=True)):
        return objective, data + objective.captured
    objective = _objective(strict, layout, arrays, may_fail=False)
    assert objective is not None
    return objective, arrays + objective.captured


def _objective(
    functions: Functions, layout: Layout, data: list[Any], may_fail: bool
) -> Objective | None:
    key = functions, layout, signature(data), settings_token(), may_fail
    known = _traced.find(key)
    compiled_in = [*functions.compiled_in, *(one.value for one in layout.carried if one)]
    if known and known.snapshot is not None and known.snapshot == snapshot(compiled_in):
        return known.objective
    try:
        objective = Objective(functions, layout, data)
    except UntraceableError:
        if not may_fail:
            raise
        return _traced.put(key, _Traced(None, (), snapshot(compiled_in))).objective
    if objective.closes_over_tracers:  # They do not outlive this call.
        return objective
    computation = objective.computation()
    if known and known.objective and are_equal(known.computation, computation):
        # The old one keeps its programs, but its trace points to objects that may have changed.
        vars(known.objective).update(vars(objective))
        objective = known.objective
    # Only now: a function that counts its calls has changed something by being traced.
    return _traced.put(key, _Traced(objective, computation, snapshot(compiled_in))).objective
