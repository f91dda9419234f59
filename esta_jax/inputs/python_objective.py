"""An objective and constraints that are any Python functions of NumPy arrays."""

import concurrent.futures
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from esta_jax.core.evaluation import Evaluation
from esta_jax.core.limits import Limits
from esta_jax.inputs.constraint import Constraint, as_constraint_values, read_limits
from esta_jax.inputs.functions import split_aux
from esta_jax.inputs.layout import Layout
from esta_jax.inputs.objective import refuse_value
from esta_jax.inputs.plain_calls import Map, call_each

# Calls that run in an executor are looked at this often.
_TICK_SECONDS = 0.1


class PythonObjective:
    """The user's functions, called on flat points. A `fun` of `None` leaves the constraints."""

    def __init__(
        self,
        fun: Callable[..., Any] | None,
        jac: Callable[..., Any] | None,
        constraints: Sequence[Constraint],
        args: tuple,
        vectorized: bool,
        layout: Layout,
        has_aux: bool = False,
    ) -> None:
        self._records = _Records() if has_aux else None
        self.jac, self.args, self._vectorized, self._layout = jac, args, vectorized, layout
        self.has_jac = jac is not None
        self._constraints, self._shapes = constraints, [()] * len(constraints)
        self._constraint_functions = {
            f"constraints[{i}]": one.fun for i, one in enumerate(constraints)
        }
        self._functions = (
            self._constraint_functions if fun is None else {"fun": fun} | self._constraint_functions
        )

    @property
    def has_fun(self) -> bool:
        return "fun" in self._functions

    @property
    def needs_residuals(self) -> bool:
        """Whether `jac` is a fit's, which gives a gradient only at a point just measured."""
        return self.has_jac and self.jac is None

    def read_limits(self, x: np.ndarray) -> Limits | None:
        """Only a call tells what shape a constraint returns, so each gets one, at `x`."""
        returned = self._call(self._constraint_functions, x[None] if self._vectorized else x)
        shapes = [
            as_constraint_values(np, one, number).shape for number, one in enumerate(returned)
        ]
        self._shapes = [shape[1:] if self._vectorized else shape for shape in shapes]
        return read_limits(self._constraints, self._shapes, x.dtype)

    def without_fun(self) -> "PythonObjective":
        """One that measures the constraints alone."""
        alone = PythonObjective(
            None, None, self._constraints, self.args, self._vectorized, self._layout
        )
        alone._shapes = self._shapes
        return alone

    def measure(self, points: np.ndarray, mapper: Map = map) -> Iterator[np.ndarray]:
        """Tables whose rows follow `points`: the value, and then the constraints' values."""
        if self._vectorized:
            yield self._table(self._call(self._functions, points), points, batched=True)
            return
        call = functools.partial(call_each, self._functions, self.args)
        count = 0
        for returned in mapper(call, [self._copies(self._functions, x) for x in points]):
            count += 1
            yield self._table(returned, points[count - 1 : count], batched=False)
        if count != len(points):
            raise ValueError(f"workers gave {count} results for {len(points)} points, unlike map.")

    def table(self, points: np.ndarray, mapper: Map = map) -> np.ndarray:
        """Those of `measure` as one."""
        return np.concatenate(list(self.measure(points, mapper)))

    def in_order(self, points: np.ndarray, mapper: Map) -> Iterator[tuple[Any, np.ndarray]]:
        """The tables of `measure`, each after the index of its points."""
        start = 0
        for table in self.measure(points, mapper):
            yield slice(start, start + len(table)), table
            start += len(table)

    def as_they_end(self, points: np.ndarray, mapper: Map) -> Iterator[tuple[Any, np.ndarray]]:
        """Likewise. With an executor's `map` no call waits for another, and tables may be empty."""
        pool = getattr(mapper, "__self__", None)
        if not isinstance(pool, concurrent.futures.Executor):
            yield from self.in_order(points, mapper)
            return
        call = functools.partial(call_each, self._functions, self.args)
        places = {
            pool.submit(call, self._copies(self._functions, x)): i for i, x in enumerate(points)
        }
        try:
            while places:
                ended = concurrent.futures.wait(places, _TICK_SECONDS, "FIRST_EXCEPTION").done
                answered = [
                    future for future in places if future in ended and not future.exception()
                ]
                rows = [places.pop(future) for future in answered]
                returned = [future.result() for future in answered]
                tables = list(self.measure(points[rows], lambda *_, returned=returned: returned))
                yield rows, np.concatenate(tables) if tables else np.empty((0, 0))
                for future in ended:
                    future.result()  # This raises the error of a call that failed.
        finally:
            for future in places:
                future.cancel()

    def derivatives(self, points: np.ndarray, mapper: Map) -> Evaluation:
        """Those of the objective alone, at points that have just been measured."""
        return Evaluation(None, self.gradients(points))

    def gradients(self, points: np.ndarray) -> np.ndarray:
        if self.jac is None:
            return np.full_like(points, np.nan)
        batches = [points] if self._vectorized else points
        return np.vstack([self._flat(self._call({"jac": self.jac}, x)[0], x) for x in batches])

    def begin_trial(self) -> None:
        if self._records is not None:
            self._records.begin_trial()

    def aux_at(self, x: np.ndarray) -> Any:
        """At a trial's answer. That takes a call unless it was that trial's lowest point."""
        assert self._records is not None
        if x.tobytes() not in self._records.kept:
            self.begin_trial()
            next(self.measure(x[None]))
        return self._records.kept[x.tobytes()]

    def _split(self, returned: Any) -> tuple[Any, Any]:
        return (returned, None) if self._records is None else split_aux(returned)

    def _copies(self, functions: dict[str, Any], flat: np.ndarray) -> list[Any]:
        return [self._layout.arguments(flat.copy()) for _ in range(len(functions) + 1)]

    def _call(self, functions: dict[str, Any], flat: np.ndarray) -> list[Any]:
        return call_each(functions, self.args, self._copies(functions, flat))

    def _table(self, returned: list[Any], points: np.ndarray, batched: bool) -> np.ndarray:
        count, columns = len(points), []
        if self.has_fun:
            given, aux = self._split(returned.pop(0))
            columns.append(self._values(given, count)[:, None])
            if self._records is not None:
                self._records.note(points, columns[0][:, 0], aux, batched)
        for number, (one, shape) in enumerate(zip(returned, self._shapes, strict=True)):
            values, wanted = as_constraint_values(np, one, number), (count,) * batched + shape
            if values.shape != wanted:
                raise TypeError(
                    f"constraints[{number}] returned shape {values.shape}, where {wanted} was due. "
                    "Return one shape for every point, with a batch on the leading axis."
                )
            columns.append(values.reshape(count, -1))
        return columns[0] if len(columns) == 1 else np.hstack(columns)

    def _values(self, returned: Any, count: int) -> np.ndarray:
        return real_values(returned, count)

    def _flat(self, gradient: Any, x: np.ndarray) -> np.ndarray:
        try:
            pairs = zip(
                self._layout.parts(gradient, x.shape[:-1]), self._layout.shapes, strict=True
            )
            leaves = [
                np.asarray(leaf, float).reshape(x.shape[:-1] + shape) for leaf, shape in pairs
            ]
        except (TypeError, ValueError):
            raise TypeError(
                f"jac must return the structure and shapes of x, but it returned {gradient!r}."
            ) from None
        return self._layout.flatten(leaves)


class _Records:
    """The `aux` of each trial's lowest point, by that point's bytes."""

    def __init__(self) -> None:
        self.kept: dict[bytes, Any] = {}
        self.begin_trial()

    def begin_trial(self) -> None:
        self._earlier, self._lowest = self.kept, np.nan

    def note(self, points: np.ndarray, values: np.ndarray, aux: Any, batched: bool) -> None:
        values = np.where(np.isnan(values), np.inf, values).astype(points.dtype)
        row = int(np.argmin(values))
        if not values[row] >= self._lowest:
            own = jax.tree.map(lambda leaf: leaf[row], aux) if batched else aux
            # The function may write into the same array again.
            own = jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, own)
            self.kept, self._lowest = self._earlier | {points[row].tobytes(): own}, values[row]


def real_values(returned: Any, count: int) -> np.ndarray:
    """What the objective returned for `count` points, as a vector."""
    if isinstance(returned, float) and count == 1:
        return np.array([returned])
    try:
        values = np.asarray(None if isinstance(returned, tuple) else returned)
    except ValueError:  # Ragged.
        values = np.asarray(None)
    if values.size != count or values.dtype.kind not in "biuf":
        raise refuse_value(returned, count)
    return values.ravel()
