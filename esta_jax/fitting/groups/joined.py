"""All groups as one fit on the host, in which each is evaluated and differentiated by itself."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from esta_jax.fitting.models import HostModel
from esta_jax.fitting.newton import Point, among_free, are_free, descended
from esta_jax.fitting.problem import Curved, FitProblem, Linear
from esta_jax.fitting.quadratics import Quadratic, of_residuals

# A probe moves one parameter, and so leaves most groups where they were a few calls ago.
_REMEMBERED = 4
# A descent has converged if it could gain less than this share of one residual's usual cost.
_NEGLIGIBLE = 0.04


def _remembering(method: Any) -> Any:
    """As a function of a point's bytes."""
    return functools.lru_cache(_REMEMBERED)(lambda key: method(np.frombuffer(key).copy()))


class _Member:
    """One group's model, which remembers its last answers."""

    def __init__(self, model: HostModel, problem: FitProblem) -> None:
        self.model, self.problem = model, problem
        self._value, self._linearize = map(_remembering, (model.value, model.linearize))

    def value(self, x: np.ndarray) -> Any:
        return self._value(x.tobytes())

    def linearize(self, x: np.ndarray) -> Linear:
        return self._linearize(x.tobytes())

    def forget_steps(self) -> None:
        self.model.forget_steps()
        self._linearize.cache_clear()

    def local(self, x: np.ndarray) -> Quadratic:
        return of_residuals(np, self.linearize(x), self.problem.loss, self.problem.eps)

    def rounding(self, x: np.ndarray) -> float:
        """What the last digits of `x` add to the loss. With exact data, that is all of it."""
        local = self.local(x)
        return np.sum((self.problem.eps * x * local.lengths) ** 2, where=local.finite)


class JoinedModel:
    """A model like `HostModel`. One of its calls is one of each group's.

    It is a function of the vector of `Parameters`, whose `places` it takes.
    """

    xp: Any = np

    def __init__(
        self, functions: list[Any], problems: list[FitProblem], places: np.ndarray, budget: float
    ) -> None:
        pairs = zip(functions, problems, strict=True)
        self._members = [_Member(HostModel(f, own, budget), own) for f, own in pairs]
        self._places, self._size = places, places.max() + 1
        self.warning: str | None = None

    @property
    def spent(self) -> tuple[int, int]:
        values, gradients = np.ceil(np.mean([one.model.spent for one in self._members], 0))
        return int(values), int(gradients)

    @property
    def rows(self) -> int:
        return sum(member.model.rows for member in self._members)

    @contextlib.contextmanager
    def searching(self) -> Iterator[None]:
        """Within the block its calls are part of the search, so a traced function's count too."""
        for member in self._members:
            member.model.is_counted = True
        yield
        for member in self._members:
            member.model.is_counted = member.problem.is_python

    def values(self, x: np.ndarray) -> np.ndarray:
        """That of each group."""
        return np.array([member.value(own) for member, own in self._each(x)])

    def value(self, x: np.ndarray) -> Any:
        return np.sum(self.values(x))

    def linearize(self, x: np.ndarray) -> Linear:
        parts = [member.linearize(own) for member, own in self._each(x)]
        residuals = np.concatenate([part.residuals for part in parts])
        jacobian, errors, first = np.zeros((self._size, len(residuals))), np.zeros(self._size), 0
        for part, places in zip(parts, self._places, strict=True):
            jacobian[places, first : first + len(part.residuals)] = part.jacobian
            errors[places] = np.maximum(errors[places], part.relative_errors)
            first += len(part.residuals)
        return Linear(residuals, jacobian, errors)

    def forget_steps(self) -> None:
        for member in self._members:
            member.forget_steps()

    def hessian(self, x: np.ndarray, scales: np.ndarray, multipliers: None = None) -> Curved:
        fun, gradient, matrix, error = 0, np.zeros(x.size), np.zeros((x.size, x.size)), 0
        for member, places in zip(self._members, self._places, strict=True):
            own = member.model.hessian(x[places], scales[places])
            gradient[places] += own.gradient
            matrix[np.ix_(places, places)] += own.matrix
            fun, error = fun + own.fun, max(error, own.relative_error)
        return Curved(fun, gradient, matrix, error)

    def descended(
        self, x: np.ndarray, is_shared: np.ndarray, problem: FitProblem
    ) -> tuple[np.ndarray, bool]:
        """A local minimum near `x`, and whether the shared parameters have converged there.

        Each step in those is followed by a descent of each group in its own. So the work grows
        only with the number of groups, and a group that crawls holds up no other.
        """
        fun, space, eps = self.value(x), self._members[0].problem.space, problem.eps
        unit = fun / max(sum(len(m.linearize(own).residuals) for m, own in self._each(x)), 1)
        tol, lowest = eps**0.5 * unit + eps * fun, (np.inf, x)

        def profile(shared: np.ndarray) -> Quadratic:
            nonlocal lowest
            moved, parts = lowest[1].copy(), []
            for member, places in zip(self._members, self._places, strict=True):
                own = np.where(is_shared, shared, moved[places])
                start = Point(own, member.local(own))
                end = descended(np, member.local, start, ~is_shared, space, tol / len(self._places))
                moved[places] = end.x
                parts.append(_projected(member, end, are_free(end, ~is_shared, space)))
            residuals, jacobians, errors = zip(*parts, strict=True)
            linear = Linear(np.concatenate(residuals), np.hstack(jacobians), np.min(errors, 0))
            local = of_residuals(np, linear, problem.loss, eps)
            lowest = (local.fun, moved) if local.fun < lowest[0] else lowest
            return local

        start = Point(x[self._places[0]], self._members[0].local(x[self._places[0]]))
        end = descended(np, profile, start, is_shared, space, tol)
        _, gain = among_free(np, end, is_shared, space).step(end.local.gradient)
        rounding = sum(member.rounding(own) for member, own in self._each(lowest[1]))
        return lowest[1], bool(gain <= _NEGLIGIBLE * unit + tol + rounding)

    def _each(self, x: np.ndarray) -> Any:
        return zip(self._members, x[self._places], strict=True)


def _projected(member: _Member, point: Point, free: np.ndarray) -> Linear:
    """With what is left of each column of the Jacobian once the `free` parameters have followed."""
    residuals, jacobian, errors = member.linearize(point.x)
    roots = np.sqrt(member.problem.loss.terms(np, residuals).weights)
    columns = np.nan_to_num(roots * jacobian / point.local.lengths[:, None], posinf=0, neginf=0).T
    least = np.max(point.local.relative_errors[free], initial=0)
    left = columns - columns[:, free] @ np.linalg.lstsq(columns[:, free], columns, least)[0]
    errors = (errors + member.problem.eps) / np.linalg.norm(left, axis=0)
    left = np.nan_to_num(left.T * point.local.lengths[:, None] / roots)
    return Linear(residuals, left, np.fmin(errors, 1))
