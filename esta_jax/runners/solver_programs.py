"""A solver's programs without the objective: one for each kind of batch, and two for its ends.

They depend on shapes and settings alone. So every objective shares them, and later processes find
them on the disk without tracing anything.
"""

import contextlib
import dataclasses
import functools
import json
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np
from jax import Array

from esta_jax.core import precision
from esta_jax.core.evaluation import Evaluation
from esta_jax.engine.group import PHASE, Group, Paused, Reply, Request, read_results
from esta_jax.engine.stepper import Stepper
from esta_jax.engine.trial import Kind, Problem, Shapes, Trial
from esta_jax.inputs.call import Inputs, StaticSettings
from esta_jax.results.result import Result
from esta_jax.xla.compiling import as_kernel, compile_either, compile_one, guarded, kept_apart
from esta_jax.xla.fusion import tracing_for
from esta_jax.xla.placement import Placement
from esta_jax.xla.plan import check_memory
from esta_jax.xla.settings import library_settings
from esta_jax.xla.stores import disk, executables
from esta_jax.xla.stores.cache import Recent
from esta_jax.xla.stores.executables import Executable, to_store
from esta_jax.xla.threads import in_background

# On a CPU a group takes this many trials, so that its programs serve a call of any number.
_MOST_TRIALS, _MOST_BYTES = 16, 2**22


class SolverPrograms:
    """`begin`, `step` and `finish` a group of `capacity` trials.

    Attributes:
        compiling: The programs, which are loaded or compiled in the background.
    """

    def __init__(
        self, static: StaticSettings, inputs: Inputs, trials: int | None, placement: Placement
    ) -> None:
        """Without a number of `trials`, it takes as many as suit a CPU."""
        self._static, self._placement, self._tracing = static, placement, threading.RLock()
        self._inputs = placement.typed(inputs._replace(data=[]))
        self._name = _stored_name(static, _shapes_of(inputs), trials, placement.platform)
        self.shapes, self._buffers = self._read_shapes()
        load = self.shapes.load()
        check_memory(load.peak, placement)
        self.capacity = trials or int(np.clip(_MOST_BYTES // load.size, 1, _MOST_TRIALS))
        self._places = {p: i for i, kind in enumerate(self.shapes.kinds) for p in kind.phases}

    @functools.cached_property
    def compiling(self) -> dict[int | str, Future[Executable]]:
        """The short ones go first, so that a Python function can begin meanwhile."""

        def started(which: int | str) -> Future[Executable]:
            name, build = self._name and f"{self._name} {which}", lambda: self._compile(which)
            return in_background(executables.stored, name, self._placement.device, build)

        order: list[int | str] = ["begin", 0, "finish", *range(1, len(self.shapes.kinds))]
        return {which: started(which) for which in order}

    @property
    def stepper(self) -> Stepper:
        """This traces the solver, which only a checkpoint needs."""
        with self._traced():
            return self._stepper

    def begin(self, inputs: Inputs, span: tuple[int, ...], trials: Any = None) -> Paused:
        """`span` is as `Group.begin` takes it. Any `trials` take the place of the leading ones."""
        arrays = jax.tree.leaves((inputs._replace(data=[]), np.array(span, np.int32)))
        begun = self._paused(self._run("begin", self._put(arrays)))
        if trials is None:
            return begun
        with self._traced():
            members = self._group.with_trials(jax.device_get(begun.members), trials)
        return begun._replace(members=self._put(members))

    def step(self, place: int, now: Paused, reply: list[Array] | None) -> Paused:
        """`reply` has the arrays of the `Reply` to the last step of this kind, if it had any."""
        kind, request = self.shapes.kinds[place], now.request[: 2 + bool(self.shapes.weights)]
        reply = (reply or self._blank_replies[kind.gradient]) if kind.rows else []
        return self._paused(self._run(place, [*now.members, now.header, *request, *reply]))

    def due(self, header: np.ndarray) -> int | None:
        """The place of the kind to step next, unless all trials have ended."""
        return self._places.get(min(header[:, PHASE].tolist()))

    def finish(self, now: Paused, gradients: np.ndarray | None = None) -> tuple[Result, np.ndarray]:
        """The results so far, with a flat `x`, and the weights for the gradients there."""
        shape = self.capacity, self.shapes.size
        given = np.full(shape, np.nan if gradients is None else gradients, self.shapes.dtype)
        arrays = self._run("finish", [*now.members, self.feed(given)])
        return read_results([np.array(array) for array in arrays])

    def fetch(self, now: Paused) -> Trial:
        """A copy on the host, with a row for each trial."""
        with self._traced():
            group = self._group
        return group.trials_of([np.array(buffer) for buffer in now.members])

    def blank_reply(self, gradient: bool) -> Reply:
        """Of NumPy's zeros."""
        shapes, static = self.shapes, self._static
        derivatives = static.traits.derivatives if gradient else None
        at_point = Evaluation.shapes(shapes.size, shapes.constraints, derivatives, shapes.dtype)
        table = self.capacity, shapes.rows(gradient)
        costs = np.zeros(table, np.int32) if static.features.is_external else None
        return Reply(at_point.zeros(np, *table), costs)

    def feed(self, arrays: Any) -> Any:
        with precision.mode(self._static.x64):
            return executables.feed(arrays, self._placement.device)

    def _put(self, arrays: Any) -> Any:
        with precision.mode(self._static.x64):
            return jax.device_put(arrays, self._placement.device)

    def _paused(self, arrays: list[Array]) -> Paused:
        count = self._buffers
        return Paused(arrays[:count], arrays[count], Request(*arrays[count + 1 :]))

    def _run(self, which: int | str, arrays: list[Array]) -> Any:
        return self.compiling[which].result()(*arrays)

    @functools.cached_property
    def _blank_replies(self) -> list[list[Array]]:
        return [self._put(jax.tree.leaves(self.blank_reply(flag))) for flag in (False, True)]

    @contextlib.contextmanager
    def _traced(self) -> Iterator[None]:
        """One trace at a time: Python would share its time among them, and all would end late."""
        with (
            self._tracing,
            precision.mode(self._static.x64),
            library_settings(),
            tracing_for(self._placement.platform),
            executables.embedding_constants(),
        ):
            yield

    @functools.cached_property
    def _stepper(self) -> Stepper:
        return Stepper(self._static, jax.eval_shape(Problem.of, self._inputs))

    @functools.cached_property
    def _group(self) -> Group:
        return Group(self._stepper, self.capacity, self._placement.platform != "cpu")

    @functools.cached_property
    def _beginning(self) -> tuple[Any, Paused]:
        """That program, traced, and the types of its results."""
        example = self._inputs, self._placement.typed(np.zeros(4, np.int32))
        begin = jax.jit(self._group.begin)
        flat = jax.jit(to_store(_on_leaves(begin, example)), keep_unused=True)
        blank = self._placement.typed(begin.eval_shape(*example))
        return flat.trace(*jax.tree.leaves(example)), blank

    def _compile(self, which: int | str) -> jax.stages.Compiled:
        with self._traced():
            compiling = self._lowered(which)
        return compiling()

    def _lowered(self, which: int | str) -> Callable[[], jax.stages.Compiled]:
        group, placement, (program, blank) = self._group, self._placement, self._beginning
        example: Any
        if which == "finish":
            gradients = np.zeros((self.capacity, self.shapes.size), self.shapes.dtype)
            example = blank.members, placement.typed(gradients)
            finish = jax.jit(to_store(_on_leaves(group.finish, example)), keep_unused=True)
            program = finish.trace(*jax.tree.leaves(example))
        if isinstance(which, str):
            return functools.partial(compile_one, program.lower(), placement.platform, is_rare=True)

        kind = self.shapes.kinds[which]
        example = blank, placement.typed(self.blank_reply(kind.gradient)) if kind.rows else None

        # A lone trial keeps its earlier states, so that Ctrl-C cannot lose one.
        donated = (*range(self._buffers), self._buffers + 1) * (self.capacity > 1)

        def step(kernel: Any) -> Any:
            flat = _on_leaves(functools.partial(group.step, which, kernel), example)
            flat = flat if self._name else guarded(flat)  # A user's solver may call LAPACK.
            return jax.jit(to_store(flat), donate_argnums=donated, keep_unused=True)

        programs = step(as_kernel), step(kept_apart if donated else lambda part: part)
        # A step without a batch is rare enough only in a lone trial.
        is_rare = which == 0 or (not kind.rows and self.capacity == 1)
        return compile_either(*programs, jax.tree.leaves(example), placement.platform, is_rare)

    def _read_shapes(self) -> tuple[Shapes, int]:
        """And the number of buffers that hold the trials."""
        name = self._name and f"{self._name} shapes"
        if name and (content := disk.read(name)):
            (kinds, *rest), buffers = json.loads(content)
            return Shapes([Kind(tuple(phases), *own) for phases, *own in kinds], *rest), buffers
        with self._traced():
            found = self._stepper.shapes, Group(self._stepper, 1, False).buffers
        if name:
            disk.write(name, json.dumps(found).encode())
        return found


_known: Recent[SolverPrograms] = Recent(32)


def solver_programs(
    static: StaticSettings, inputs: Inputs, trials: int | None, placement: Placement
) -> SolverPrograms:
    """Those for any call of these shapes and settings."""
    key = _settings(static), _shapes_of(inputs), trials, placement
    return _known.get(key, lambda: SolverPrograms(static, inputs, trials, placement))


def _on_leaves(fun: Callable[..., Any], example: tuple[Any, ...]) -> Executable:
    """A stored program takes arrays and returns arrays."""
    structure = jax.tree.structure(example)
    return lambda *arrays: jax.tree.leaves(fun(*jax.tree.unflatten(structure, arrays)))


def _settings(static: StaticSettings) -> tuple[Any, ...]:
    return type(static.solver), static.solver, static.features, static.history, static.x64


def _shapes_of(inputs: Inputs) -> tuple[tuple[Any, ...], ...]:
    leaves = jax.tree.leaves_with_path(inputs._replace(data=[]))
    return tuple((jax.tree_util.keystr(path), a.shape, str(a.dtype)) for path, a in leaves)


def _stored_name(static: StaticSettings, *rest: Any) -> str | None:
    """`None` for a solver with code of the user's, which may differ in the next process."""
    return repr((*_settings(static), *rest)) if _is_ours(static.solver) else None


def _is_ours(value: Any) -> bool:
    if not dataclasses.is_dataclass(value):
        return all(type(leaf) in (bool, int, float, str) for leaf in jax.tree.leaves(value))
    fields = (getattr(value, field.name) for field in dataclasses.fields(value))
    return type(value).__module__.startswith("esta_jax.") and all(map(_is_ours, fields))
