"""Which settings of a solver become inputs of its program.

A traced setting has to. Every other float does too, unless a user's own code needs its value in
Python, to branch on it or to make a shape of it. A trial trace tells.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from esta_jax.core.box import Box
from esta_jax.core.protocol import Batch, Features, Slot, Solver, Task, Tuning, map_settings, tuned
from esta_jax.xla.stores.cache import Recent

_verdicts: Recent[set[str]] = Recent(256)


def read_tuning(solver: Solver, box: Box, has_constraints: bool) -> tuple[Solver, Tuning]:
    """The solver to compile, and the values for its slots. Only the shapes of `box` are read."""
    dtype = box.dtype
    bare, tuning = _with_slots(solver, dtype, lambda _, one: _is_real(one, dtype))
    if not tuning or type(solver).__module__.startswith("esta_jax."):
        return bare, tuning
    # The trial trace has no constraints, and that of a subclass of `Auto` takes seconds.
    is_worth_trying = not (
        has_constraints or solver._traits(Features()).is_stepped
    ) and _is_its_fields(bare)
    if is_worth_trying and (used := _used(bare, tuning, box)):
        # One that no operation reads may have been passed over by a test such as `isinstance`.
        return _with_slots(solver, dtype, lambda name, _: name in used)
    bare, tuning = _with_slots(solver, dtype, lambda *_: False)
    if tuning and not _used(bare, tuning, box):
        _check(bare, tuning, box)
    return bare, tuning


def _is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _is_real(value: Any, dtype: np.dtype) -> bool:
    """Not NaN, which marks an invalid input, nor a number that `dtype` would make 0 or infinite."""
    if isinstance(value, np.ndarray | np.generic | jax.Array) and value.shape == ():
        value = value.item() if jnp.issubdtype(value.dtype, jnp.floating) else None
    limits = np.finfo(dtype)
    return isinstance(value, float) and (
        value == 0 or float(limits.tiny) <= abs(value) <= float(limits.max)
    )


def _with_slots(
    solver: Solver, dtype: np.dtype, is_input: Callable[[str, Any], bool]
) -> tuple[Solver, Tuning]:
    """`solver` with slots for what is traced or picked by `is_input`, and arrays to fill them."""
    tuning: Tuning = {}

    def as_array(value: Any) -> Any:
        array = value if _is_traced(value) else np.asarray(value)
        return array.astype(dtype) if jnp.issubdtype(array.dtype, jnp.floating) else array

    def taken(name: str, value: Any) -> Any:
        if not (_is_traced(value) or is_input(name, value)):
            return value
        tuning[name] = jax.tree.map(as_array, value)
        return Slot(name)

    return map_settings(taken, solver), tuning


def _is_its_fields(solver: Solver) -> bool:
    """Programs are looked up by the fields. Anything else may have been derived from a float."""
    compared = {field.name for field in dataclasses.fields(solver) if field.compare}
    inner = (value for value in vars(solver).values() if isinstance(value, Solver))
    return vars(solver).keys() <= compared and all(map(_is_its_fields, inner))


def _used(bare: Solver, tuning: Tuning, box: Box) -> set[str]:
    """The settings that JAX's operations read. There are none if the trace fails."""

    def names() -> set[str]:
        try:
            return _trace(bare, tuning, box)
        except Exception:
            return set()

    return _verdicts.get((bare, _types((tuning, box))), names)


def _check(bare: Solver, tuning: Tuning, box: Box) -> None:
    """Name the traced settings that the solver cannot take, with its own error as the cause."""
    try:
        _trace(bare, tuning, box)
    except Exception as error:
        # JAX's errors say which argument a traced value came from.
        faulty = [name for name in tuning if f"tuning[{name!r}]" in str(error)] or list(tuning)
        raise TypeError(
            f"{type(bare).__name__} cannot run with {' and '.join(faulty)} traced. A setting that "
            "fixes a shape must be a plain Python number: loop over its values. To sweep any "
            "other, use it only in JAX's operations: jnp.where in place of if, and jnp in place "
            "of math and NumPy. The error above shows the line."
        ) from error


def _trace(bare: Solver, tuning: Tuning, box: Box) -> set[str]:
    """Every method that a run may call, for each kind of task. It returns the settings used."""

    def run(tuning: Tuning, box: Box, key: jax.Array) -> list[Any]:
        solver, results = tuned(bare, tuning), []
        for flags in (solver, bare):  # These are read before the program, and so without values.
            bool(flags.stops_itself)
        zero = jnp.zeros((), box.dtype)
        for has_gradient, is_costly in itertools.product((False, True), repeat=2):
            task = Task(box, zero, has_gradient, None, is_costly, _target=zero)
            state = solver.start(key, box.low, zero, task)
            results += [state, solver.done(state), solver.verdict(state), solver.hits(state)]
            for phase in solver.phases(task):
                batch = None
                if phase.ask is not None:
                    ask = phase.ask(key, state, task)
                    points = ask.points.astype(box.dtype)
                    slopes = points if phase.gradient else None
                    batch = Batch.create(ask._replace(points=points), points[:, 0], slopes)
                results.append(phase.tell(key, state, batch, task))
                # A Python float takes on the precision of what it meets, and an array does not.
                if _types(results[-1]) != _types(state):
                    raise TypeError("A step changes the shapes or the types of the state.")
        return results

    like = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), tuning)
    jaxpr = jax.jit(run).trace(like, box, np.zeros(2, np.uint32)).jaxpr.jaxpr
    read = {id(one) for step in jaxpr.eqns for one in step.invars} | set(map(id, jaxpr.outvars))
    names = [path[0].key for path, _ in jax.tree.leaves_with_path(like)]
    return {name for name, one in zip(names, jaxpr.invars, strict=False) if id(one) in read}


def _types(tree: Any) -> tuple[Any, ...]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, *((np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
