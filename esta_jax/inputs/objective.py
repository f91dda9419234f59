"""The user's function and constraints, as checked functions of a flat vector."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esta_jax.core.protocol import Solver
from esta_jax.inputs.constraint import as_levels
from esta_jax.inputs.functions import Detailed, Details, Functions
from esta_jax.inputs.layout import Layout, is_traced
from esta_jax.xla.callbacks import can_raise
from esta_jax.xla.compiling import guarded
from esta_jax.xla.computation import computation, has_rules
from esta_jax.xla.costs import cost_of
from esta_jax.xla.jaxprs import equations
from esta_jax.xla.settings import Promotion, library_settings

_TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)

# The operations for one value from which it takes far longer than a solver's step does.
_COSTLY = 100_000

# Weighs the objective's value and the constraints' levels into one number.
Merit = Callable[[Array, Any], Array]


class UntraceableError(TypeError):
    """The objective needs concrete values."""


class Objective:
    """`measure(x, data)` and its derivatives. The user's Python code is traced once.

    Attributes:
        measure: The value, and the levels of all constraints as one vector or `None`.
        evaluate: Those two, and the `Details`.
        level_shapes: What each constraint returns.
        footprint: The most numbers that one point's value holds at once.
        captured: Traced values that the functions read from outside. They are to follow `data`, so
            that derivatives of the answer reach them too.
    """

    def __init__(self, functions: Functions, layout: Layout, data: list[Any]) -> None:
        self.level_shapes: list[tuple[int, ...]] = []
        callers_promotion = Promotion.current()

        def objective(x: Array, data: list[Any]) -> tuple[Array, Array | None, Details]:
            (fun, constraints), args = functions.join(data)
            with callers_promotion.applied():
                value, *returned = [g(*layout.arguments(x), *args) for g in (fun, *constraints)]
            value, details = value if isinstance(fun, Detailed) else (value, Details())
            levels = [as_levels(jnp, g, i).astype(layout.dtype) for i, g in enumerate(returned)]
            self.level_shapes = [level.shape for level in levels]
            joined = jnp.concatenate([level.ravel() for level in levels]) if levels else None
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
        self.footprint, self.is_costly = cost.footprint, cost.operations > _COSTLY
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
        return self._derived(functools.partial(self.forward_gradient, merit=_total)) is not None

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
            gradient, (value, levels) = jax.grad(weighed, has_aux=True)(x)
            return value, levels, gradient
        gradient = self.forward_gradient(x, data, merit) if self.mode else jnp.full_like(x, jnp.nan)
        value, levels = self.measure(x, data)
        return value, levels, gradient

    def linearized(self, x: Array, data: list[Any]) -> tuple[Array, Details, Array]:
        """For a summed loss: its value and `Details`, and the residuals' slopes along each axis."""

        def residuals(x: Array) -> tuple[Array, Any]:
            value, _, details = self.evaluate(x, data)
            return details.residuals, (value, details._replace(aux=None))

        derive = jax.jacfwd if self.has_forward_mode else jax.jacrev
        jacobian, (value, details) = derive(residuals, has_aux=True)(x)
        return value, details, jacobian.T

    @functools.cached_property
    def linearized_safely(self) -> jax.stages.Wrapped:
        """`linearized` as a program of its own."""
        return jax.jit(guarded(self.linearized))

    def with_matrix(self, x: Array, data: list[Any]) -> tuple[Array, None, Array]:
        """`with_gradient`, where the rows of the Gauss-Newton matrix follow the gradient."""
        value, details, slopes = self.linearized(x, data)
        # As in 0 * log(0), where the model itself is fine.
        slopes = jnp.where(jnp.isnan(slopes), 0, slopes)
        weighed, columns = 2 * details.weights * slopes, jnp.vstack([details.residuals, slopes])
        products = jnp.matmul(columns, weighed.T, precision="highest")
        return value, None, products.ravel().astype(x.dtype)

    def with_jacobian(self, x: Array, data: list[Any]) -> tuple[Array, Any, Array]:
        """`measure`, and the gradients of the value and of each level, end to end."""
        # Apart, so that a value that is NaN beyond a limit leaves the levels their slopes.
        value, levels, gradient = self.with_gradient(x, data, lambda value, _: value)
        is_forward = self.mode == "forward" or (levels.size > x.size and self.has_forward_mode)
        jacobian = (jax.jacfwd if is_forward else jax.jacrev)(lambda x: self.measure(x, data)[1])(x)
        return value, levels, jnp.append(gradient, jacobian)

    def derived(self, x: Array, data: list[Any], solver: Solver, merit: Merit) -> tuple[Any, ...]:
        """`measure`, and the derivatives that this solver takes."""
        if solver._takes_matrix:
            return self.with_matrix(x, data)
        if solver._takes_jacobian:
            return self.with_jacobian(x, data)
        return self.with_gradient(x, data, merit)

    def forward_gradient(self, x: Array, data: list[Any], merit: Merit) -> Array:
        """One coordinate at a time, so that memory stays proportional to n."""
        axes = jnp.arange(x.size)

        def slope(axis: Array) -> Array:
            direction = (axes == axis).astype(x.dtype)
            return jax.jvp(lambda y: merit(*self.measure(y, data)), (x,), (direction,))[1]

        return lax.map(slope, axes)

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


def _total(value: Array, levels: Array | None) -> Array:
    return value if levels is None else value + jnp.sum(levels)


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
