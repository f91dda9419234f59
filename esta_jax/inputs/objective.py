"""The user's function and constraints, as checked functions of a flat vector."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esta_jax.core.evaluation import Derivatives, Evaluation, units_at
from esta_jax.inputs.constraint import as_constraint_values
from esta_jax.inputs.functions import Detailed, Details, Functions
from esta_jax.inputs.layout import Layout, is_traced
from esta_jax.inputs.strong_zeros import differentiated
from esta_jax.xla.callbacks import can_raise
from esta_jax.xla.compiling import guarded
from esta_jax.xla.computation import computation, has_rules
from esta_jax.xla.costs import cost_of
from esta_jax.xla.jaxprs import Function, equations
from esta_jax.xla.linearity import linear_coordinates
from esta_jax.xla.settings import Promotion, library_settings

_TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)

# The operations for one value from which it takes far longer than a solver's step does.
_COSTLY = 100_000
# Up to so many coordinates, a Hessian is all forward mode.
_FORWARD_UP_TO = 12
# The place of a fit's residuals among the results of `evaluate`.
_RESIDUALS = Details._fields.index("residuals") - len(Details._fields)

# Weighs the objective's value and the constraints' values into one number.
Merit = Callable[[Array, Any], Array]


class UntraceableError(TypeError):
    """The objective needs concrete values."""


class Fitted(Detailed):
    """The function of a fit. Its data may hold zeros, so its gradient has strong zeros too."""


class Objective:
    """`measure(x, data)` and its derivatives. The user's Python code is traced once.

    Attributes:
        measure: The value, and the values of all constraints as one vector or `None`.
        evaluate: Those two, and the `Details`.
        constraint_shapes: What each constraint returns.
        operations: About how many one point's value takes.
        footprint: The most numbers that one point's value holds at once.
        captured: Traced values that the functions read from outside. They are to follow `data`, so
            that derivatives of the answer reach them too.
    """

    _is_fit = False

    def __init__(self, functions: Functions, layout: Layout, data: list[Any]) -> None:
        self.constraint_shapes: list[tuple[int, ...]] = []
        callers_promotion = Promotion.current()

        def objective(x: Array, data: list[Any]) -> tuple[Array, Array | None, Details]:
            (fun, constraints), args = functions.join(data)
            with callers_promotion.applied():
                value, *returned = [g(*layout.arguments(x), *args) for g in (fun, *constraints)]
            self._is_fit = isinstance(fun, Fitted)
            value, details = value if isinstance(fun, Detailed) else (value, Details())
            parts = [
                as_constraint_values(jnp, g, i).astype(layout.dtype) for i, g in enumerate(returned)
            ]
            self.constraint_shapes = [part.shape for part in parts]
            joined = jnp.concatenate([part.ravel() for part in parts]) if parts else None
            return as_scalar(value, layout.dtype), joined, details

        self._trace(objective, layout, data)

    @library_settings()
    def _trace(self, objective: Callable[..., Any], layout: Layout, data: list[Any]) -> None:
        self.evaluate = jax.jit(objective)
        x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        self._example = x, jax.eval_shape(lambda arrays: arrays, data)
        try:
            self.jaxpr, shapes = jax.make_jaxpr(self.evaluate, return_shape=True)(*self._example)
        except _TRACING_ERRORS as error:
            raise UntraceableError(
                "JAX cannot trace fun or a constraint: it needs the concrete value of x or of an "
                "array in args, as NumPy, math, float() and a Python if do. Use jax.numpy, and "
                "jnp.where for if; or pass jit=False, which calls fun with NumPy arrays. "
                f"JAX says: {str(error).splitlines()[0]}"
            ) from error
        self._structure = str(jax.tree.structure(shapes))
        cost = cost_of(self.jaxpr)
        self.operations, self.footprint = cost
        self.is_costly = cost.operations > _COSTLY
        self.closes_over_tracers = is_traced(self.jaxpr.consts)
        self.captured: list[Any] = []
        if self.closes_over_tracers:
            closed, self.captured = jax.closure_convert(objective, jnp.zeros_like(x), data)
            own = len(data)
            self.evaluate = jax.jit(lambda x, data: closed(x, data[:own], *data[own:]))
            self._example = x, jax.eval_shape(lambda arrays: arrays, data + self.captured)

    def measure(self, x: Array, data: list[Any]) -> tuple[Array, Array | None]:
        return self.evaluate(x, data)[:2]

    @functools.cached_property
    def mode(self) -> Literal["reverse", "forward"] | None:
        """The cheapest way to a gradient that the functions allow."""
        if self._reverse is not None:
            return "reverse"
        return "forward" if self.has_forward_mode else None

    @functools.cached_property
    def has_forward_mode(self) -> bool:
        def derivative(x: Array, data: list[Any]) -> Array:
            return jax.jvp(lambda y: _total(*self.measure(y, data)), (x,), (x,))[1]

        return self._derived(derivative) is not None

    @property
    def residuals(self) -> int:
        """For a summed loss: how many there are."""
        return self.jaxpr.out_avals[_RESIDUALS].size

    @functools.cached_property
    def linear(self) -> np.ndarray:
        """For a summed loss: coordinates in which the residuals are jointly linear."""
        return linear_coordinates(self.jaxpr, _RESIDUALS)

    def numbers(self, columns: int) -> int:
        """The most that a point holds with its gradient, or with so many columns of a Jacobian."""
        if columns != 1 or self._reverse is None:
            return self.footprint * (1 + columns)
        return max(self.footprint, cost_of(self._reverse).footprint)

    @property
    def can_raise(self) -> bool:
        """Whether the compiled functions may fail at some point."""
        return can_raise(self.jaxpr) or (self._reverse is not None and can_raise(self._reverse))

    def computation(self) -> tuple[Any, ...]:
        """Equal for two objectives only if their values and their gradients are."""
        reverse = has_rules(self.jaxpr) and self._reverse and computation(self._reverse)
        return computation(self.jaxpr), reverse, self._structure

    @functools.cached_property
    def evaluate_safely(self) -> Callable[..., Any]:
        """`evaluate` as a program of its own."""
        return jax.jit(guarded(lambda x, data: self.evaluate(x, data)))

    @functools.cached_property
    def auxes(self) -> Callable[..., Any]:
        """A program for the `aux` of each row of points."""
        return jax.jit(guarded(jax.vmap(lambda x, data: self.evaluate(x, data)[2].aux, (0, None))))

    def with_gradient(self, x: Array, data: list[Any], merit: Merit) -> tuple[Array, Any, Array]:
        """`measure`, and the gradient of its merit. That is NaN where there is no way to it."""

        def weighed(x: Array) -> tuple[Array, Any]:
            measured = self.measure(x, data)
            return merit(*measured), measured

        if self.mode == "reverse":
            derive = functools.partial(jax.grad, has_aux=True)
            gradient, (value, constraints) = self._differentiated(weighed, derive)(x)
            return value, constraints, gradient
        gradient = self.forward_gradient(x, data, merit) if self.mode else jnp.full_like(x, jnp.nan)
        value, constraints = self.measure(x, data)
        return value, constraints, gradient

    def linearized(self, x: Array, data: list[Any]) -> tuple[Array, Details, Array]:
        """For a summed loss: its value and `Details`, and the residuals' Jacobian, transposed."""
        tangents = units_at(jnp, x)

        def residuals(x: Array) -> tuple[Array, Any]:
            value, _, details = self.evaluate(x, data)
            return details.residuals, (value, details._replace(aux=None))

        if self.has_forward_mode:
            jacobian, (value, details) = differentiated(residuals, _along(tangents))(x)
            return value, details, jacobian / tangents[:, None]
        derive = functools.partial(jax.jacrev, has_aux=True)
        jacobian, (value, details) = differentiated(residuals, derive)(x)
        return value, details, jacobian.T

    def hessian(
        self, x: Array, scales: Array, multipliers: Array | None, data: list[Any]
    ) -> tuple[Array, Array, Array]:
        """The Lagrangian, with its gradient and Hessian in units of `scales`, by forward mode."""

        def lagrangian(x: Array) -> tuple[Array, Array]:
            value, constraints = self.measure(x, data)
            if multipliers is not None and constraints is not None:
                value += jnp.sum(jnp.where(multipliers != 0, multipliers * constraints, 0))
            return value, value

        def once(fun: Function) -> Function:
            def in_reverse(x: Array) -> tuple[Array, Array]:
                gradient, value = jax.grad(fun, has_aux=True)(x)
                return gradient * scales, value

            is_reverse = self.mode == "reverse" and x.size > _FORWARD_UP_TO
            return in_reverse if is_reverse else _along(scales)(fun)

        def again(fun: Function) -> Function:
            """A row at a time, so that memory stays proportional to n."""
            return lambda x: lax.map(lambda v: jax.jvp(fun, (x,), (v,)), jnp.diag(scales))

        (gradients, values), (matrix, _) = differentiated(lagrangian, once, again)(x)
        return values[0], gradients[0], matrix

    def constraints(self, x: Array, data: list[Any]) -> tuple[Array, Array]:
        """Their values and their Jacobian."""
        constraints: Any = self.measure(x, data)[1]
        if self.mode is None:
            return constraints, jnp.full((constraints.size, x.size), jnp.nan, x.dtype)
        is_forward = self.mode == "forward" or (constraints.size > x.size and self.has_forward_mode)
        derive = jax.jacfwd if is_forward else jax.jacrev
        return constraints, self._differentiated(lambda x: self.measure(x, data)[1], derive)(x)

    @functools.cached_property
    def linearized_safely(self) -> jax.stages.Wrapped:
        """`linearized` as a program of its own."""
        return jax.jit(guarded(self.linearized))

    @functools.cached_property
    def measure_safely(self) -> jax.stages.Wrapped:
        return jax.jit(guarded(self.measure))

    @functools.cached_property
    def hessian_safely(self) -> jax.stages.Wrapped:
        return jax.jit(guarded(self.hessian))

    @functools.cached_property
    def constraints_safely(self) -> jax.stages.Wrapped:
        return jax.jit(guarded(self.constraints))

    def evaluation(
        self, x: Array, data: list[Any], derivatives: Derivatives | None, merit: Merit
    ) -> Evaluation:
        """All that a solver gets at `x`."""
        if derivatives is None:
            value, constraints = self.measure(x, data)
            return Evaluation(value, constraints=constraints)
        if derivatives == "gauss_newton":
            return self.with_gauss_newton(x, data)[0]
        if derivatives == "gradient":
            value, constraints, gradient = self.with_gradient(x, data, merit)
            return Evaluation(value, gradient, constraints=constraints)
        # Apart, so that a value that is NaN beyond a limit leaves the constraints their gradients.
        value, constraints, gradient = self.with_gradient(x, data, lambda value, _: value)
        return Evaluation(value, gradient, None, constraints, self.constraints(x, data)[1])

    def with_gauss_newton(self, x: Array, data: list[Any]) -> tuple[Evaluation, Any]:
        """For a summed loss; and the residuals and the Jacobian that it is made of."""
        value, details, exact = self.linearized(x, data)
        units = units_at(jnp, x)
        jacobian = exact * units[:, None]
        # A descent goes on without a derivative that is NaN, or too large to be squared.
        jacobian = jnp.where((jacobian**2 < jnp.inf) | jnp.isinf(jacobian), jacobian, 0)
        columns = 2 * jnp.vstack([details.scores, details.weights * jacobian])
        products = jnp.matmul(columns, jacobian.T, precision="highest").astype(x.dtype)
        return Evaluation(value, products[0] / units, products[1:]), (details.residuals, exact)

    def forward_gradient(self, x: Array, data: list[Any], merit: Merit) -> Array:
        """One coordinate at a time, so that memory stays proportional to n."""
        axes = jnp.arange(x.size)

        def derive(fun: Function) -> Function:
            def derivative(x: Array, axis: Array) -> Array:
                return jax.jvp(fun, (x,), ((axes == axis).astype(x.dtype),))[1]

            return lambda x: lax.map(functools.partial(derivative, x), axes)

        return self._differentiated(lambda y: merit(*self.measure(y, data)), derive)(x)

    def _differentiated(self, fun: Function, derive: Callable[[Function], Function]) -> Function:
        return differentiated(fun, derive) if self._is_fit else derive(fun)

    @functools.cached_property
    def _reverse(self) -> Any:
        return self._derived(jax.grad(lambda x, data: _total(*self.measure(x, data))))

    @library_settings()
    def _derived(self, derivative: Callable[..., Any]) -> Any:
        """The traced derivative, or `None` if the functions do not allow it."""
        try:
            traced = jax.make_jaxpr(derivative)(*self._example)
        except Exception:  # Each primitive without a derivative raises an error of its own kind.
            return None
        # Forward mode through a `custom_vjp` traces to this primitive, and fails only later.
        return None if any(e.primitive.name == "custom_lin" for e in equations(traced)) else traced


def _along(tangents: Array) -> Callable[[Function], Function]:
    """Like `jax.jacfwd` with `has_aux`, but with a row for each axis, in units of its tangent."""

    def derive(fun: Function) -> Function:
        def derivative(x: Array, tangent: Array) -> tuple[Array, Any]:
            return jax.jvp(fun, (x,), (tangent,), has_aux=True)[1:]

        return lambda x: jax.vmap(derivative, (None, 0), (0, None))(x, jnp.diag(tangents))

    return derive


def _total(value: Array, constraints: Array | None) -> Array:
    return value if constraints is None else value + jnp.sum(constraints)


def as_scalar(value: Any, dtype: np.dtype) -> Array:
    """What the objective returned, as a scalar of the search's precision."""
    if isinstance(value, jax.Array | np.ndarray | np.generic | int | float | complex):
        array = jnp.asarray(value)
        if array.size == 1 and not jnp.iscomplexobj(array):
            return array.reshape(()).astype(dtype)
    raise refuse_value(value, 1)


def refuse_value(value: Any, count: int) -> TypeError:
    """The error for an objective that did not return `count` real numbers."""
    shown = jax.tree.map(lambda v: f"{v.dtype}{list(v.shape)}" if hasattr(v, "dtype") else v, value)
    each = "" if count == 1 else f" for each of the {count} points on the leading axis"
    remedy = "Return a single value, such as a sum of squares or jnp.abs of a complex number."
    if isinstance(value, tuple):
        remedy += " For a pair (value, aux), pass has_aux=True."
    return TypeError(f"fun must return one real number{each}, but it returned {shown!r}. {remedy}")
