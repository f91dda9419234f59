"""One trial on each of several instances, whose objectives differ only in their arrays."""

import dataclasses
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esta_jax.core.protocol import Solver
from esta_jax.core.pytree import Record
from esta_jax.engine import trial
from esta_jax.engine.loop import Program
from esta_jax.inputs import scalars
from esta_jax.inputs.call import Call, Inputs
from esta_jax.inputs.controls import read_controls
from esta_jax.inputs.objective import Objective
from esta_jax.inputs.reading import read_call, read_setup
from esta_jax.problems import Problem
from esta_jax.problems.coco.landscape import Landscape
from esta_jax.results.result import Result
from esta_jax.runners.gathering import joined, stacked
from esta_jax.runners.routes import run_trials
from esta_jax.xla.compiling import guarded
from esta_jax.xla.placement import Placement
from esta_jax.xla.plan import count_threads
from esta_jax.xla.settings import inherited, library_settings
from esta_jax.xla.stores.cache import programs, signature
from esta_jax.xla.threads import on_threads

_SLICE_SECONDS = 0.1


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


def is_on_cpu(devices: Any) -> bool:
    return Placement.of(devices, []).platform == "cpu"


def are_batched(devices: Any) -> bool:
    """An accelerator needs all trials at once. On a CPU, each would wait for the slowest."""
    return devices is None and not is_on_cpu(devices)


def suited(fun: Any, devices: Any) -> Any:
    """A CPU runs all of BBOB by one program, whose branch would stall a GPU in every round."""
    return fun.compiled_in() if isinstance(fun, Landscape) and not is_on_cpu(devices) else fun


def solve(
    members: Sequence[Problem],
    solver: Solver,
    seed: int,
    max_evals: int | None,
    error: float | None,
    devices: Any,
) -> Result:
    """A trial stops once it is within `error` of its own instance's minimum."""
    funs = [_BlackBox(suited(member.fun, devices)) for member in members]
    keys = np.array(
        [one.generate_state(2) for one in np.random.SeedSequence(seed).spawn(len(funs))]
    )
    minima = np.array([member.f_min for member in members])
    wanted = minima + (-np.inf if error is None else error)
    # The sum may have been rounded up, and a trial would then stop just short of the error.
    wanted = np.where(wanted - minima > (error or 0), np.nextafter(wanted, -np.inf), wanted)
    dtype = jax.dtypes.canonicalize_dtype(np.float64)
    targets = np.array([scalars.read_target(target, dtype) for target in wanted])
    first = members[0]
    unused = {"x0": None, "integrality": None, "constraints": (), "key": 0}
    setup = read_setup(
        first.lower, first.upper, solver=solver, max_evals=max_evals, history=True, **unused
    )
    # It is traced once for all trials, since that takes longer than a short trial does.
    call = read_call(funs[0], (), setup, read_controls(devices=devices), True, False, None)
    trials = [
        call.inputs._replace(data=jax.tree.leaves(fun), key=key, target=np.asarray(target))
        for fun, key, target in zip(funs, keys, targets, strict=True)
    ]
    return _together(call, trials) if are_batched(devices) else _singly(call, trials)


def _singly(call: Call[Objective], trials: list[Inputs]) -> Result:
    """As a call of `minimize` for each."""
    # Processes must make their calls in one order.
    if call.controls.devices is not None or len(trials) == 1:
        return joined(
            [run_trials(dataclasses.replace(call, inputs=one)) for one in trials], len(trials)
        )
    stop = threading.Event()
    controls = read_controls(callback=lambda _: stop.is_set())

    @inherited()
    def run(inputs: Inputs) -> Any:
        own = dataclasses.replace(call, inputs=inputs, controls=controls)
        return None if stop.is_set() else run_trials(own)

    try:
        running = on_threads(count_threads(Placement.of(None, [])), run, trials)
        return joined([one.result() for one in running], len(trials))
    finally:
        stop.set()  # After Ctrl-C or an error, the other threads end their trials too.


def _together(call: Call[Objective], trials: list[Inputs]) -> Result:
    """All under one `vmap`, which returns to Python now and then, so that Ctrl-C is heard."""
    placement = Placement.of(None, [])
    begin, advance, finish = programs.get(
        (_together, call.objective, call.static, placement, signature(call.inputs)),
        lambda: _in_slices(Program(call.objective, call.static, call.inputs, placement)),
    )
    rows = placement.put(stacked([(one.key, one.target, one.data) for one in trials]))
    state, allowance = begin(call.inputs, rows), 1
    while True:
        began = time.perf_counter()
        state, left = advance(call.inputs, rows, state, np.int32(allowance))
        if np.asarray(left).min() > 0:
            return jax.tree.map(
                lambda leaf: leaf[:, 0], jax.device_get(finish(call.inputs, rows, state))
            )
        growth = min(_SLICE_SECONDS / (time.perf_counter() - began), 8)
        allowance = int(np.clip(allowance * growth, 4, 2**30))


def _in_slices(program: Program) -> tuple[Callable[..., Any], ...]:
    """Its three steps, for batch rows that each have a key, a target and data of their own."""

    def begin(inputs: Inputs) -> Any:
        return program.begin(inputs, jnp.array([0, 1, 0], jnp.int32))[0]

    def advance(inputs: Inputs, state: Any, allowance: Array) -> Any:
        return program.loop(vmapped=1).run(state, trial.Problem.of(inputs), allowance)

    def finish(inputs: Inputs, state: Any) -> Result:
        return program.finish(state, trial.Problem.of(inputs))

    def over_rows(step: Callable[..., Any], *axes: int | None) -> Callable[..., Any]:
        def one(shared: Inputs, row: tuple[Any, ...], *more: Any) -> Any:
            key, target, data = row
            return step(shared._replace(key=key, target=target, data=data), *more)

        return jax.jit(guarded(library_settings()(jax.vmap(one, (None, 0, *axes)))))

    return over_rows(begin), over_rows(advance, 0, None), over_rows(finish, 0)
