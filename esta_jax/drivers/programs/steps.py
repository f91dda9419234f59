"""A solver's programs without the objective: one for each kind of batch, built when first needed.

They depend on shapes and settings alone. So every objective shares them, and later processes find
them on the disk without tracing anything.
"""

import contextlib
import dataclasses
import functools
import json
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from esta_jax.core import precision
from esta_jax.core.protocol import Solver
from esta_jax.engine import pausing
from esta_jax.engine.pausing import Group, Grouping, Outline
from esta_jax.engine.stepper import Stepper
from esta_jax.engine.trial import Kind, Setting, Trial, load_of
from esta_jax.inputs.call import Blueprint, Inputs
from esta_jax.inputs.objective import Objective
from esta_jax.results.result import Result
from esta_jax.xla.compiling import compile_one, compile_step, guarded
from esta_jax.xla.fusion import tracing_for
from esta_jax.xla.placement import alone_on
from esta_jax.xla.plan import Load
from esta_jax.xla.settings import library_settings
from esta_jax.xla.stores import disk, executables
from esta_jax.xla.stores.cache import Recent
from esta_jax.xla.stores.executables import Executable, to_store
from esta_jax.xla.threads import in_background

NEVER = 2**31 - 1


class Paused(NamedTuple):
    """A group of trials between two steps, as `engine.pausing` describes it."""

    shelves: Sequence[Array]
    fixed: Sequence[Array]
    header: Array
    queue: Array


class Steps:
    def __init__(
        self,
        blueprint: Blueprint,
        inputs: Inputs,
        has_gradient: bool,
        grouping: Grouping,
        device: Any,
    ) -> None:
        self.device, self._blueprint = device, blueprint
        self._has_gradient, self._grouping = has_gradient, grouping
        self._platform = "gpu" if grouping.at_once else device.platform
        self._inputs = jax.tree.map(self._type, inputs._replace(data=[]))
        self._name = _stored_name(blueprint, _shapes(inputs), has_gradient, grouping)
        self._programs: dict[int | str, Future[Executable]] = {}
        self._lock, self._tracing = threading.Lock(), threading.RLock()
        self.outline = self._read_outline()
        self._blank_tables = [
            self.put(np.zeros(self.outline.table_shape(gradient), blueprint.layout.dtype))
            for gradient in (False, True)
        ]

    @property
    def stepper(self) -> Stepper:
        """This traces the solver, which only a checkpoint needs."""
        with self._traced():
            return self._group.stepper

    def load(self, objective: Objective | None = None) -> Load:
        """What a trial asks of its device."""
        x = jax.ShapeDtypeStruct((self.outline.size,), self._blueprint.layout.dtype)
        return load_of(self.outline.kinds, self.outline.state_bytes, x, objective=objective)

    def program(self, which: int | str) -> Future[Executable]:
        """That of a kind's place, "begin" or "finish". It is started if it has not been."""
        with self._lock:
            if which not in self._programs:
                name = self._name and f"{self._name} {which}"
                build = functools.partial(self._compile, which)
                self._programs[which] = in_background(executables.stored, name, self.device, build)
            return self._programs[which]

    def prefetch(self, waits_for_all: bool) -> list[Future[Executable]]:
        """Start all programs. The long ones go first, unless a run is to begin meanwhile."""
        short: list[int | str] = [0, "finish"]
        long: list[int | str] = [*range(1, len(self.outline.kinds))]
        return list(
            map(self.program, ["begin", *(long + short if waits_for_all else short + long)])
        )

    def begin(self, inputs: Inputs, span: tuple[int, int, int, int]) -> Paused:
        """`span` is as `Group.begin` takes it."""
        arrays = jax.tree.leaves((inputs._replace(data=[]), np.array(span, np.int32)))
        *packed, header, queue = self.program("begin").result()(*self.put(arrays))
        count = self.outline.shelves
        return Paused(packed[:count], packed[count:], header, queue)

    def step(self, place: int, now: Paused, table: Array | None) -> Paused:
        """`table` answers what the last step of this kind asked for, if there was one."""
        program, kind = self._programs.get(place) or self.program(place), self.outline.kinds[place]
        if not kind.rows:
            *shelves, header = program.result()(*now.shelves, *now.fixed, now.header)
            return Paused(shelves, now.fixed, header, now.queue)
        table = self._blank_tables[kind.gradient] if table is None else table
        *shelves, header, queue = program.result()(
            *now.shelves, *now.fixed, now.header, now.queue, table
        )
        return Paused(shelves, now.fixed, header, queue)

    def finish(self, now: Paused, gradients: np.ndarray | None = None) -> tuple[Result, np.ndarray]:
        """The results so far, with a flat `x`, and the prices for their gradients."""
        shape, dtype = (self.outline.capacity, self.outline.size), self._blueprint.layout.dtype
        given = np.full(shape, np.nan if gradients is None else gradients, dtype)
        arrays = self.program("finish").result()(*now.shelves, *now.fixed, self.feed(given))
        return pausing.read_results([np.array(array) for array in arrays])

    def fetch(self, now: Paused) -> Trial:
        """A copy on the host, with a row for each trial."""
        with self._traced():
            group = self._group
        return group.trials_of([np.array(shelf) for shelf in now.shelves])

    def restore(self, begun: Paused, trials: Trial) -> Paused:
        """A group that has just begun, with `trials` in place of its own."""
        with self._traced():
            group = self._group
        return begun._replace(shelves=self.put(group.shelves_of(trials)))

    def put(self, arrays: Any) -> Any:
        with precision.mode(self._blueprint.is_wide):
            return jax.device_put(arrays, self.device)

    def feed(self, array: np.ndarray) -> Array:
        with precision.mode(self._blueprint.is_wide):
            return executables.feed(array, self.device)

    @contextlib.contextmanager
    def _traced(self) -> Iterator[None]:
        """One trace at a time: Python would share its time among them, and all would end late."""
        with (
            self._tracing,
            precision.mode(self._blueprint.is_wide),
            library_settings(),
            tracing_for(self._platform),
            executables.embedding_constants(),
        ):
            yield

    @functools.cached_property
    def _group(self) -> Group:
        setting, blueprint = jax.eval_shape(Setting.of, self._inputs), self._blueprint
        return Group(Stepper(blueprint, setting, self._has_gradient), setting, self._grouping)

    @functools.cached_property
    def _beginning(self) -> Any:
        inputs, treedef = jax.tree.flatten((self._inputs, self._type(np.zeros(4, np.int32))))

        def begin(*arrays: Array) -> list[Array]:
            return jax.tree.leaves(self._group.begin(*jax.tree.unflatten(treedef, arrays)))

        return jax.jit(to_store(begin), keep_unused=True).trace(*inputs)

    def _compile(self, which: int | str) -> jax.stages.Compiled:
        with self._traced():
            compiling = self._lowered(which)
        return compiling()

    def _lowered(self, which: int | str) -> Callable[[], jax.stages.Compiled]:
        group, outline, platform = self._group, self.outline, self._platform
        if which == "begin":
            return functools.partial(compile_one, self._beginning.lower(), platform, is_rare=True)
        *packed, header, queue = map(self._type, self._beginning.out_info)
        count, total = outline.shelves, len(packed)

        def flat(fun: Callable[..., Any]) -> Callable[..., list[Array]]:
            return lambda *a: jax.tree.leaves(fun(list(a[:count]), a[count:total], *a[total:]))

        if isinstance(which, str):
            gradients = self._type(np.zeros((outline.capacity, outline.size), queue.dtype))
            finish = jax.jit(to_store(flat(group.finish)), keep_unused=True)
            return functools.partial(
                compile_one, finish.lower(*packed, gradients), platform, is_rare=True
            )
        kind = outline.kinds[which]
        exchange = [queue, self._type(self._blank_tables[kind.gradient])] * bool(kind.rows)
        renewed = [*range(count), *[total + 1] * bool(kind.rows)]

        def build(kernel: Any) -> Any:
            step = flat(functools.partial(group.step, which, kernel))
            return step if self._name else guarded(step)  # A user's solver may call LAPACK.

        donated = renewed if outline.capacity > 1 else []
        return compile_step(
            build, (*packed, header, *exchange), platform, donated, which == 0 or not kind.rows
        )

    def _read_outline(self) -> Outline:
        name = self._name and f"{self._name} outline"
        if name and (content := disk.read(name)):
            kinds, *counts = json.loads(content)
            return Outline([Kind(tuple(phases), *rest) for phases, *rest in kinds], *counts)
        with self._traced():
            outline = self._group.outline
        if name:
            disk.write(name, json.dumps(outline).encode())
        return outline

    def _type(self, like: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(like.shape, like.dtype, sharding=alone_on(self.device))


_known: Recent[Steps] = Recent(32)


def steps_for(
    blueprint: Blueprint, inputs: Inputs, has_gradient: bool, grouping: Grouping, device: Any
) -> Steps:
    """Those for any call of these shapes and settings."""
    settings = blueprint.solver, *_switches(blueprint), has_gradient, grouping
    return _known.get(
        (settings, _shapes(inputs), device),
        lambda: Steps(blueprint, inputs, has_gradient, grouping, device),
    )


def _shapes(inputs: Inputs) -> tuple[tuple[Any, ...], ...]:
    leaves = jax.tree.leaves_with_path(inputs._replace(data=[]))
    return tuple((jax.tree_util.keystr(path), a.shape, str(a.dtype)) for path, a in leaves)


def _stored_name(blueprint: Blueprint, *rest: Any) -> str | None:
    """`None` for a solver with code of the user's, which may differ in the next process."""
    solver: Solver = blueprint.solver._as_given()
    values = jax.tree.leaves([getattr(solver, field.name) for field in dataclasses.fields(solver)])
    is_plain = all(type(value) in (bool, int, float, str) for value in values)
    if not (is_plain and type(solver).__module__.startswith("esta_jax.")):
        return None
    return repr((type(blueprint.solver), blueprint.solver, *_switches(blueprint), *rest))


def _switches(blueprint: Blueprint) -> tuple[Any, ...]:
    return blueprint.history, blueprint.is_wide, blueprint.is_costly, blueprint.workers
