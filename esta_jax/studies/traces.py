"""What traced code computes, in a form that another process can compare with its own."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from esta_jax.core.box import Box
from esta_jax.core.protocol import Batch, Phase, Solver, Task
from esta_jax.xla.jaxprs import nested, opened
from esta_jax.xla.settings import library_settings

# More constants than this are added up in groups of like size.
_MOST_CONSTANTS = 128


def summarize(jaxpr: Any) -> tuple[str, list[float]]:
    """A digest of its operations, and numbers that change when any of its constants does.

    The constants get no digest, since another machine may have rounded them otherwise.
    """
    operations: list[Any] = []
    constants: list[Any] = []
    _read(jaxpr, operations, constants)
    sums = np.ravel([_signed_sums(one) for one in constants])
    sums = np.sort(sums * np.linspace(1, 2, len(sums)))  # Weighted, so that a swap shows.
    groups = np.array_split(sums, np.clip(len(sums), 1, _MOST_CONSTANTS))
    digest = hashlib.sha256(repr(operations).encode()).hexdigest()[:16]
    return digest, [float(group.sum()) for group in groups]


@library_settings()
def of_solver(solver: Solver, n: int) -> tuple[str, list[float]]:
    """The summary of every method that a search calls, with gradients and without."""

    def methods(key: jax.Array, x: jax.Array, value: jax.Array) -> list[Any]:
        results: list[Any] = [solver.stops_itself]
        for has_gradient in (False, True):
            task = Task(Box.create(-x, x), value, has_gradient, is_costly=not has_gradient)
            state = solver.start(key, x, value, task)
            results += [state, solver.done(state), solver.verdict(state)]
            results += [_step(phase, key, state, task) for phase in solver.phases(task)]
        return results

    try:
        return summarize(jax.make_jaxpr(methods)(np.zeros(2, np.uint32), np.ones(n), np.ones(())))
    except Exception as error:  # Its cells fail with that error, unless they are stored.
        return type(error).__name__, []


def _step(phase: Phase, key: jax.Array, state: Any, task: Task) -> Any:
    if phase.ask is None:
        return phase.tell(key, state, None, task)
    ask = phase.ask(key, state, task)
    points = task.box.clip(ask.points.astype(task.box.dtype))
    gradients = points if phase.gradient else None
    batch = Batch.create(ask._replace(points=points), points.sum(axis=1), gradients)
    return phase.tell(key, state, batch, task)


def _read(jaxpr: Any, operations: list[Any], constants: list[Any]) -> None:
    program = opened(jaxpr)
    places: dict[Any, int] = {}

    def numbered(variables: Any) -> list[Any]:
        constants.extend(one.val for one in variables if hasattr(one, "val"))
        return [
            None if hasattr(one, "val") else (places.setdefault(one, len(places)), str(one.aval))
            for one in variables
        ]

    constants.extend(getattr(jaxpr, "consts", ()))
    operations.append(numbered([*program.constvars, *program.invars]))
    for equation in program.eqns:
        settings = [item for item in sorted(equation.params.items()) if _is_plain(item[1])]
        wiring = numbered(equation.invars), numbered(equation.outvars)
        operations.append((equation.primitive.name, settings, wiring))
        for inner in nested(equation):
            _read(inner, operations, constants)
    operations.append(numbered(program.outvars))


def _is_plain(value: Any) -> bool:
    """Numbers only. The text of any other object may differ from one process to the next."""
    return (
        all(map(_is_plain, value)) if isinstance(value, tuple) else isinstance(value, int | float)
    )


def _signed_sums(constant: Any) -> tuple[float, float]:
    """Weighted sums of its positive and of its negative entries, in which nothing cancels."""
    if jnp.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key):
        constant = jax.random.key_data(constant)
    # On this scale, a huge entry neither overflows a sum nor hides the others.
    entries = np.arcsinh(np.nan_to_num(np.asarray(constant).real.astype(float).ravel()))
    weights = np.linspace(1, 2, entries.size)
    return np.maximum(entries, 0) @ weights, np.minimum(entries, 0) @ weights
