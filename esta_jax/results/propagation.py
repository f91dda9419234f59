"""The delta method: the standard errors of a function of a fit's parameters.

With a gradient g and a covariance F Fᵀ, the error is the length of gᵀF. The product with the
covariance itself would lose twice as many digits where the parameters are strongly correlated.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from esta_jax.core import precision
from esta_jax.inputs.layout import Layout, is_traced
from esta_jax.inputs.strong_zeros import differentiated
from esta_jax.xla.settings import library_settings

# Differences go at most this share of a standard error to both sides.
_NUDGE = 0.01


def propagated(
    g: Callable[..., Any], layout: Layout, x: Any, covariance: Any, factor: Any
) -> tuple[Any, Any]:
    """`x` is flat. It and the matrices may have leading axes, which the results get too."""

    def of_flat(x: Any) -> Any:
        return g(*layout.arguments(x))

    def exactly(x: Any, factor: Any) -> tuple[Any, Any]:
        errors = row_norms(jnp, factor)
        tangents = jnp.where(jnp.isfinite(errors), errors, jnp.where(x == 0, 1, x))

        def derive(fun: Callable[..., Any]) -> Callable[..., Any]:
            along = jax.vmap(lambda x, axis: jax.jvp(fun, (x,), (axis,)), (None, 0), (None, 0))
            return lambda x: along(x, jnp.diag(tangents))

        value, changes = differentiated(of_flat, derive)(x)
        with library_settings():
            return value, jax.tree.map(lambda one: _errors(jnp, one, factor), changes)

    factor = factor_of(covariance, factor)
    if x.dtype == np.float32 or precision.has_x64():
        each = exactly
        for _ in x.shape[:-1]:
            each = jax.vmap(each)
        try:
            with _beside(covariance):
                return each(jnp.asarray(x), factor)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError, TypeError, ValueError):
            if is_traced((x, factor)):
                raise
    return _by_differences(of_flat, np.asarray(x), np.asarray(factor, float))


def _beside(array: Any) -> contextlib.AbstractContextManager[Any]:
    """A block that computes where the array is. The fit of a NumPy model leaves a GPU alone."""
    is_placed = isinstance(array, jax.Array) and not is_traced(array) and len(array.devices()) == 1
    return jax.default_device(*array.devices()) if is_placed else contextlib.nullcontext()


@np.errstate(all="ignore")
def row_norms(xp: Any, matrix: Any) -> Any:
    """The lengths along the last axis. No square overflows or underflows."""
    largest = xp.max(xp.abs(matrix), -1, keepdims=True)
    unit = xp.where((largest > 0) & (largest < xp.inf), largest, 1)
    return unit[..., 0] * xp.sqrt(xp.sum((matrix / unit) ** 2, -1))


@np.errstate(all="ignore")
def factor_of(covariance: Any, factor: Any) -> Any:
    """A result's own, or one for an older file's. It is NaN if no parameter has an error."""
    xp: Any = jnp if is_traced((covariance, factor)) else np
    errors = xp.sqrt(xp.diagonal(covariance, 0, -2, -1))[..., None]
    if factor is None:
        correlations = covariance / errors / xp.swapaxes(errors, -1, -2)
        values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(correlations), correlations, 0))
        factor = errors * vectors * xp.sqrt(xp.maximum(values, 0))[..., None, :]
        factor = xp.where(xp.isinf(errors), xp.inf, xp.where(xp.isnan(errors), 0, factor))
    is_blank = xp.all(xp.isnan(errors) & (factor == 0), (-2, -1), keepdims=True)
    return xp.where(is_blank, xp.nan, factor)


def _by_differences(g: Callable[..., Any], x: np.ndarray, factor: np.ndarray) -> Any:
    """For a function in NumPy, and for digits that JAX's present mode would lose."""
    if x.ndim > 1:
        rows = [_by_differences(g, *pair) for pair in zip(x, factor, strict=True)]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
    errors, value = row_norms(np, factor), g(x.copy())
    sizes = np.where(np.isfinite(errors), errors, np.abs(x) + (x == 0))
    # An error may be far larger than the range in which the function is linear, or than rounding.
    steps = np.clip(1e-4 * np.abs(x), np.finfo(x.dtype).eps ** 0.4 * sizes, _NUDGE * sizes)
    steps = np.maximum(steps, 100 * np.spacing(np.abs(x))) * (sizes > 0)

    def change(axis: int) -> Any:
        move = steps * (np.arange(x.size) == axis)
        # The points suit a function that rounds them to the fit's precision, and one that does not.
        up, down = ((x + way * move).astype(x.dtype).astype(float) for way in (1, -1))
        share = sizes[axis] / ((up - down)[axis] or 1)
        return jax.tree.map(lambda a, b: (np.asarray(a) - np.asarray(b)) * share, g(up), g(down))

    changes = jax.tree.map(lambda *rows: np.stack(rows), *map(change, range(x.size)))
    return value, jax.tree.map(lambda one: _errors(np, one, factor), changes)


@np.errstate(all="ignore")
def _errors(xp: Any, changes: Any, factor: Any) -> Any:
    """`changes` has a row for each parameter: the effect of one standard error of it.

    A held parameter adds nothing. An error of inf or NaN reaches whatever depends on it.
    """
    if changes.dtype.kind == "c":
        return _errors(xp, changes.real, factor) + 1j * _errors(xp, changes.imag, factor)
    rows, errors = changes.reshape(len(changes), -1).T, row_norms(xp, factor)
    is_known = (errors > 0) & (errors < xp.inf)
    directions = xp.where(is_known[:, None], factor / errors[:, None], 0)
    known = xp.where(is_known, rows, 0)
    product = known @ directions if xp is np else jnp.matmul(known, directions, precision="highest")
    unknown = xp.sum(xp.where(~is_known & (rows != 0), errors, 0), 1)
    return (row_norms(xp, product) + unknown).reshape(changes.shape[1:])
