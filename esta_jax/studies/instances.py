"""One trial on each of several instances, whose objectives differ only in their arrays."""

import dataclasses
import threading
from collections.abc import Sequence
from typing import Any, NoReturn

import jax
import numpy as np
from jax import Array

from esta_jax.api.minimize import minimize
from esta_jax.core.protocol import Solver
from esta_jax.core.pytree import Record
from esta_jax.drivers.choice import drive
from esta_jax.drivers.gathering import joined, stacked
from esta_jax.inputs import scalars
from esta_jax.inputs.controls import read_controls
from esta_jax.inputs.reading import read_call, read_search
from esta_jax.problems import Problem
from esta_jax.results.result import Result
from esta_jax.xla.placement import Placement
from esta_jax.xla.plan import count_threads
from esta_jax.xla.settings import inherited
from esta_jax.xla.threads import on_threads


class _BlackBox(Record):
    """A function without derivatives. With them, evaluations would not compare with COCO's."""

    fun: Any

    def __call__(self, x: Array) -> Array:
        return _value(self.fun, x)


@jax.custom_jvp
def _value(fun: Any, x: Array) -> Array:
    return fun(x)


@_value.defjvp
def _(primals: Any, tangents: Any) -> NoReturn:
    raise TypeError("The functions of the BBOB suite are black boxes, without derivatives.")


def are_batched(devices: Any) -> bool:
    """An accelerator needs all trials at once. On a CPU, each would wait for the slowest."""
    return devices is None and Placement.of(None, []).platform != "cpu"


def solve(
    members: Sequence[Problem],
    solver: Solver,
    seed: int,
    max_evals: int | None,
    error: float | None,
    devices: Any,
) -> Result:
    """A trial stops once it is within `error` of its own instance's minimum."""
    funs: list[Any] = [member.fun for member in members]
    keys = np.array(
        [one.generate_state(2) for one in np.random.SeedSequence(seed).spawn(len(funs))]
    )
    minima = np.array([member.f_min for member in members])
    wanted = minima + (-np.inf if error is None else error)
    # The sum may have been rounded up, and a trial would then stop just short of the error.
    wanted = np.where(wanted - minima > (error or 0), np.nextafter(wanted, -np.inf), wanted)
    dtype = jax.dtypes.canonicalize_dtype(np.float64)
    targets = np.array([scalars.read_target(target, dtype) for target in wanted])
    box = members[0].lower, members[0].upper
    shared: dict[str, Any] = {"solver": solver, "max_evals": max_evals}
    if not are_batched(devices):
        return _singly(list(map(_BlackBox, funs)), keys, targets, box, shared, devices)

    def lane(parameters: Any, key: Any, target: Any) -> Result:
        fun = _BlackBox(funs[0].replace(parameters=parameters))
        return minimize(fun, *box, key=key, target=target, **shared)

    return jax.vmap(lane)(stacked([fun.parameters for fun in funs]), keys, targets)


def _singly(
    funs: list[Any],
    keys: np.ndarray,
    targets: np.ndarray,
    box: tuple[Any, Any],
    shared: dict[str, Any],
    devices: Any,
) -> Result:
    """As a call of `minimize` for each, but traced once: that takes longer than a short trial."""
    search = read_search(
        *box, x0=None, integrality=None, constraints=(), key=0, history=True, **shared
    )
    call = read_call(funs[0], (), search, read_controls(devices=devices), True, False, None)
    stop = threading.Event()

    def trial(k: int) -> Any:
        own = call.inputs._replace(
            data=jax.tree.leaves(funs[k]), key=keys[k], target=targets[k, ...]
        )
        return None if stop.is_set() else drive(dataclasses.replace(call, inputs=own))

    numbers = range(len(funs))
    if devices is not None or len(funs) == 1:  # Processes must make their calls in one order.
        return joined([trial(k) for k in numbers], len(funs))
    try:
        trials = on_threads(count_threads(Placement.of(None, [])), inherited()(trial), numbers)
        return joined([one.result() for one in trials], len(funs))
    finally:
        stop.set()  # After Ctrl-C or an error, no further trial begins.
