"""How a folder knows the problems and solvers that its cells belong to: as plain data."""

import hashlib
import json
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from esta_jax import __version__
from esta_jax.core.box import Box
from esta_jax.core.protocol import Batch, Phase, Solver, Task
from esta_jax.inputs.layout import Layout
from esta_jax.inputs.space import Space
from esta_jax.problems import Problem
from esta_jax.storage.identity import describe
from esta_jax.studies.cell import Cell
from esta_jax.studies.traceability import sample_points
from esta_jax.xla.jaxprs import nested, opened
from esta_jax.xla.settings import library_settings

# A call from Python may be costly, so a check makes four: three at fixed points, one at the best.
_PYTHON_PROBES, _JAX_PROBES = 3, 128
# The stored points at which a JAX function is checked, and the neighbours of each.
_STORED_POINTS, _NEIGHBOURS = 32, 3
# The points that a JAX function gets at once.
_BATCH = 4
# A noisy function's scatter is measured by so many calls. A value may be off by this many times it.
_REPEATS, _DEVIATIONS = 8, 10


class Fingerprint:
    """How a folder knows a problem of the user's."""

    def __init__(self, problem: Problem, layout: Layout, space: Space) -> None:
        self._problem, self._layout, self._space = problem, layout, space
        self._name = f"problem {problem.name} at n = {layout.size}"
        self._batched = jax.jit(jax.vmap(self._value))

    def settings(self, stored: Sequence[Cell]) -> dict[str, Any]:
        """The box, the values at fixed points, and the constants of a JAX function.

        `stored` are the folder's cells of this problem. Their measure of the noise is kept.
        """
        layout, space, jit = self._layout, self._space, self._problem.jit
        points = sample_points(layout, space, _JAX_PROBES if jit else _PYTHON_PROBES)
        with jax.default_matmul_precision("highest"):
            values = self._values(points)
        box = np.asarray(space.lower).tobytes() + np.asarray(space.upper).tobytes()
        identity: dict[str, Any] = {
            "box": hashlib.sha256(box).hexdigest()[:16],
            "precision": layout.dtype.name,
            "probes": values.tolist(),
        }
        if not jit:
            noise = self._stored_noise(stored) if stored else self._noise(points, values)
            return {self._name: identity | {"jit": False, "noise": noise}}
        # A changed constant shows here even where no value does. A formula that is written in
        # another way has other operations, and is then known by its values alone.
        with library_settings():
            operations, constants = _summarize(jax.make_jaxpr(self._value)(points[0]))
        name = f"{self._name}, traced as {operations} by JAX {jax.__version__}"
        return {self._name: identity, name: _numbers(constants, layout.dtype)}

    def gives_values_of(self, stored: Sequence[Cell], settings: dict[str, Any]) -> bool:
        """Whether the stored answers still have their values. `settings` are this problem's."""
        known = np.concatenate([cell.fun for cell in stored])
        order = np.argsort(np.where(np.isfinite(known), known, np.inf))[: np.isfinite(known).sum()]
        if not order.size:
            return True
        count = min(_STORED_POINTS if self._problem.jit else 1, order.size)
        chosen = order[np.linspace(0, order.size - 1, count).astype(int)]
        points, known = np.concatenate([cell.result().x for cell in stored])[chosen], known[chosen]
        values = np.array([self._values(near) for near in self._neighbourhoods(points)])
        is_finite = np.isfinite(values)
        low = np.min(values, axis=0, where=is_finite, initial=np.inf)
        high = np.max(values, axis=0, where=is_finite, initial=-np.inf)
        # A value near 0 may be all rounding: that of larger terms, or what its neighbours show.
        identity, eps = settings[self._name], np.finfo(self._layout.dtype).eps
        slack = eps**0.75 * np.abs(known) + 64 * eps * _small(identity["probes"])
        slack += _DEVIATIONS * (identity.get("noise", 0) + np.maximum(high - low, 0))
        return bool(np.all((low - slack <= known) & (known <= high + slack)))

    def _value(self, flat: Any) -> Any:
        return self._problem.fun(*self._layout.arguments(flat))

    def _values(self, points: np.ndarray) -> np.ndarray:
        if not self._problem.jit:
            return np.array([np.asarray(self._value(x.copy()), float).item() for x in points])
        padded = np.resize(points, (-(-len(points) // _BATCH), _BATCH, points.shape[1]))
        with library_settings():
            return np.ravel([self._batched(batch) for batch in padded])[: len(points)].astype(float)

    def _neighbourhoods(self, points: np.ndarray) -> np.ndarray:
        """The points, and for a JAX function the same again, moved by a few roundings."""
        if not self._problem.jit:
            return points[None]
        lower, upper = self._space.lower, self._space.upper
        step = 16 * np.finfo(points.dtype).eps * np.maximum(np.abs(points), upper / 2 - lower / 2)
        signs = np.random.RandomState(0).choice([-1, 1], (_NEIGHBOURS, *points.shape))
        return np.clip([points, *(points + signs * step)], lower, upper).astype(points.dtype)

    def _noise(self, points: np.ndarray, values: np.ndarray) -> float:
        """The largest standard deviation among the points. One call shows that there is none."""
        if np.array_equal(self._values(points[:1]), values[:1], equal_nan=True):
            return 0.0
        repeats = np.ma.masked_invalid([self._values(points) for _ in range(_REPEATS)])
        return float(repeats.std(axis=0, ddof=1).filled(0).max())

    def _stored_noise(self, stored: Sequence[Cell]) -> float:
        identities = [cell.settings.get(self._name) for cell in stored]
        return max(
            (one.get("noise", 0.0) for one in identities if isinstance(one, dict)), default=0
        )


def of_solver(label: str, solver: Solver, n: int, is_stored: bool) -> dict[str, Any]:
    """Its fields, and for a folder what the user's own code in it computes."""
    settings = {f"solver {label}": describe(solver)}
    is_ours = type(solver).__module__.startswith("esta_jax.")
    if not is_stored or (is_ours and not any(map(callable, vars(solver).values()))):
        return settings
    # Another release traces the same code in another way, and so is not compared.
    releases = f"esta-jax {__version__} and JAX {jax.__version__} on {jax.default_backend()}"
    operations, constants = _summarize_solver(solver, n)
    code = _numbers(constants, jax.dtypes.canonicalize_dtype(float)) | {"operations": operations}
    return settings | {f"the code of solver {label} at n = {n}, traced by {releases}": code}


def same(first: Any, second: Any) -> bool:
    """Whether two descriptions agree. Measured numbers may differ by rounding and by noise."""
    if not (is_measured(first) and is_measured(second)):
        return json.dumps(first, sort_keys=True) == json.dumps(second, sort_keys=True)
    if any(first.get(part) != second.get(part) for part in ("box", "jit", "operations")):
        return False
    rounding = np.finfo(first["precision"]).eps ** 0.75
    if "constants" in first:
        return np.allclose(first["constants"], second["constants"], rtol=rounding, atol=0)
    # The cells of earlier releases hold fewer probes, which are the first of these.
    count = min(len(first["probes"]), len(second["probes"]))
    held, new = first["probes"][:count], second["probes"][:count]
    noise = max(first.get("noise", 0), second.get("noise", 0))
    slack = rounding * _small(first["probes"]) + _DEVIATIONS * noise
    return np.allclose(held, new, rtol=rounding, atol=slack, equal_nan=True)


def is_measured(description: Any) -> bool:
    """Whether it holds a function's values or constants, and not a solver's fields."""
    return (
        isinstance(description, dict) and "precision" in description and "class" not in description
    )


def _numbers(constants: list[float], dtype: np.dtype) -> dict[str, Any]:
    return {"precision": dtype.name, "constants": constants}


def _small(values: Any) -> float:
    """The size of a function's smaller values. Its largest may dwarf any change."""
    sizes = np.abs(values)[np.isfinite(values)]
    return float(np.quantile(sizes, 0.1, method="lower")) if sizes.size else 0.0


# More constants than this are added up in groups of like size.
_MOST_CONSTANTS = 128


def _summarize(jaxpr: Any) -> tuple[str, list[float]]:
    """For another process: a digest of its operations, and numbers that change with any constant.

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
def _summarize_solver(solver: Solver, n: int) -> tuple[str, list[float]]:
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
        return _summarize(jax.make_jaxpr(methods)(np.zeros(2, np.uint32), np.ones(n), np.ones(())))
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
