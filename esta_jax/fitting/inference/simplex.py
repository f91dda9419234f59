"""Nelder and Mead's simplex, with restarts: a profile's descent where derivatives mislead.

Its coefficients are those of Gao and Han (2012). A simplex may collapse on a kink or at a wall, so
it starts again at other angles and sizes until that gains nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from esta_jax.core.loops import each, repeated
from esta_jax.inputs.space import Space

# The sizes of successive simplices, in turn. It stops once so many in a row have gained nothing.
_SIZES, _PATIENCE = (1, 1 / 8, 8), 3
_MOST_RUNS, _STEPS_FOR_EACH_VERTEX = 30, 200
# A simplex has collapsed at this share of its first size.
_SMALLEST = 1e-7


class Lowest(NamedTuple):
    """`patience` is above 0 if it was still gaining when its runs were used up."""

    x: Any
    fun: Any
    patience: Any
    runs: Any


class _Simplex(NamedTuple):
    """Its vertices are in the order of their values."""

    vertices: Any
    values: Any
    steps: Any
    is_stuck: Any


class NelderMead(NamedTuple):
    """`tol` is a change of the value that does not matter."""

    xp: Any
    value: Callable[[Any], Any]
    space: Space
    tol: Any

    def lowest(self, x: Any, fun: Any, spans: Any, suspects: Any) -> Lowest:
        """From `x`, over the axes whose `spans` are not 0.

        `x` is known to be lowest along all but the `suspects`. A lone one is tried by itself first.
        """
        xp, n = self.xp, x.size
        shapes = np.random.default_rng(0).normal(size=(_MOST_RUNS, n + 1, n))
        shapes -= shapes.mean(1, keepdims=True)  # So that a vertex lies on each side of any plane.
        shapes = xp.asarray(shapes * np.resize(_SIZES, _MOST_RUNS)[:, None, None], x.dtype)

        def goes_on(best: Lowest) -> Any:
            return (best.patience > 0) & (best.runs < _MOST_RUNS)

        def restarted(best: Lowest) -> Lowest:
            is_alone = (best.runs == 0) & (xp.sum(suspects) == 1)
            offsets = shapes[best.runs] * xp.where(is_alone & ~suspects, 0, spans)
            x, fun = self._run(best.x, best.fun, offsets)
            has_gained = fun < best.fun - 10 * self.tol
            patience = xp.where(has_gained, _PATIENCE, best.patience - 1)
            return Lowest(x, fun, patience, best.runs + 1)

        is_settled = (xp.sum(suspects) <= 1) & (fun < xp.inf)
        patience = xp.where(is_settled, xp.sum(suspects), _PATIENCE).astype(np.int32)
        return repeated(xp, goes_on, restarted, Lowest(x, fun, patience, xp.zeros_like(patience)))

    def _run(self, x: Any, fun: Any, offsets: Any) -> tuple[Any, Any]:
        xp, smallest = self.xp, _SMALLEST * self.xp.max(self.xp.abs(offsets), 0)
        n = max(x.size, 2)

        def is_alive(simplex: _Simplex) -> Any:
            vertices, values = simplex[:2]
            is_spread = xp.any(xp.abs(vertices - vertices[0]) > smallest)
            return (values[-1] - values[0] > self.tol) & is_spread & (simplex.steps > 0)

        def until_stuck(simplex: _Simplex, vertices: Any) -> _Simplex:
            """The best vertex so far takes the place of the worst new one."""
            vertices = xp.clip(vertices, self.space.lower, self.space.upper)
            fresh = self._sorted(vertices, each(xp, self._value, vertices), simplex.steps - x.size)
            fresh = self._replaced(fresh, simplex.vertices[0], simplex.values[0])
            return repeated(xp, lambda s: is_alive(s) & ~s.is_stuck, self._step, fresh)

        def shrunk(simplex: _Simplex) -> _Simplex:
            best = simplex.vertices[0]
            smaller = best + (1 - 1 / n) * (simplex.vertices - best)
            is_first = simplex.steps == steps
            return until_stuck(simplex, xp.where(is_first, x + offsets, smaller))

        steps = xp.asarray(_STEPS_FOR_EACH_VERTEX * len(offsets), np.int32)
        first = self._sorted(x + 0 * offsets, xp.full(len(offsets), fun), steps)
        last = repeated(xp, lambda s: is_alive(s) | (s.steps == steps), shrunk, first)
        return last.vertices[0], last.values[0]

    def _step(self, simplex: _Simplex) -> _Simplex:
        """It reflects the worst vertex, and then tries one expansion or contraction."""
        xp, (vertices, values) = self.xp, simplex[:2]
        centre, n = xp.mean(vertices[:-1], 0), max(len(values) - 1, 2)

        def tried(stretch: Any) -> tuple[Any, Any]:
            point = centre + stretch * (centre - vertices[-1])
            point = xp.where(xp.all(vertices == vertices[0], 0), vertices[0], point)
            point = xp.clip(point, self.space.lower, self.space.upper)
            return point, self._value(point)

        reflected, first = tried(1)
        contraction = xp.where(first < values[-1], 1, -1) * (0.75 - 0.5 / n)
        other, second = tried(xp.where(first < values[0], 1 + 2 / n, contraction))
        is_fair = (first >= values[0]) & (first < values[-2])
        takes_first = is_fair | (first <= second)
        point, value = xp.where(takes_first, reflected, other), xp.where(takes_first, first, second)
        is_stuck = (first >= values[-2]) & ~(second < xp.minimum(first, values[-1]))
        moved = self._replaced(simplex, point, value)
        return moved._replace(steps=simplex.steps - 1, is_stuck=is_stuck)

    def _replaced(self, simplex: _Simplex, point: Any, value: Any) -> _Simplex:
        """With this point for the worst vertex, if it is better and not there already."""
        xp, vertices, values = self.xp, *simplex[:2]
        is_new = (value < values[-1]) & ~xp.any(xp.all(vertices == point, 1))
        here = is_new & (xp.arange(len(values)) == len(values) - 1)
        vertices, values = xp.where(here[:, None], point, vertices), xp.where(here, value, values)
        return self._sorted(vertices, values, simplex.steps)

    def _sorted(self, vertices: Any, values: Any, steps: Any) -> _Simplex:
        order = self.xp.argsort(values)
        return _Simplex(vertices[order], values[order], steps, self.xp.asarray(False))

    def _value(self, x: Any) -> Any:
        value = self.value(x)
        return self.xp.where(self.xp.isnan(value), self.xp.inf, value)
