"""The delta method: the standard errors of a function of a fit's parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from esta_jax.core import precision
from esta_jax.inputs.layout import Layout, is_traced
from esta_jax.xla.settings import library_settings

# Differences go this share of a standard error to both sides.
_NUDGE = 0.01


def propagated(
    g: Callable[..., Any], layout: Layout, x: Any, covariance: Any, factor: Any = None
) -> tuple[Any, Any]:
    """`x` is flat. It and `covariance` may have leading axes, which the results get too."""

    def of_flat(x: Any) -> Any:
        return g(*layout.arguments(x))

    def exactly(x: Any, covariance: Any) -> tuple[Any, Any]:
        def slope(axis: Any) -> Any:
            return jax.jvp(of_flat, (x,), (axis,))

        value, slopes = jax.vmap(slope, out_axes=(None, 0))(jnp.eye(x.size, dtype=x.dtype))
        with library_settings():
            return value, jax.tree.map(lambda one: _errors(jnp, one, covariance), slopes)

    if x.dtype == np.float32 or precision.is_wide():
        each = exactly
        for _ in x.shape[:-1]:
            each = jax.vmap(each)
        try:
            return each(jnp.asarray(x), covariance)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError, TypeError, ValueError):
            if is_traced((x, covariance)):
                raise
    return _by_differences(of_flat, np.asarray(x), np.asarray(covariance, float))


def _by_differences(g: Callable[..., Any], x: np.ndarray, covariance: np.ndarray) -> Any:
    """For a function in NumPy, and for digits that JAX's present mode would lose."""
    if x.ndim > 1:
        rows = [_by_differences(g, *pair) for pair in zip(x, covariance, strict=True)]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
    variances, value = np.nan_to_num(np.diagonal(covariance), posinf=np.inf), g(x.copy())
    steps = _NUDGE * np.where(np.isinf(variances), np.abs(x) + (x == 0), np.sqrt(variances))
    # An error may be far larger than the range in which the function is linear, or than rounding.
    steps = np.where(x == 0, steps, np.minimum(steps, 1e-4 * np.abs(x))) * (variances > 0)
    steps = np.maximum(steps, 100 * np.spacing(np.abs(x))) * (variances > 0)

    def slope(axis: int) -> Any:
        up, down = (
            (x + way * steps * (np.arange(x.size) == axis)).astype(x.dtype) for way in (1, -1)
        )
        run = (up - down)[axis] or 1
        return jax.tree.map(lambda a, b: (np.asarray(a) - np.asarray(b)) / run, g(up), g(down))

    slopes = jax.tree.map(lambda *rows: np.stack(rows), *map(slope, range(x.size)))
    return value, jax.tree.map(lambda one: _errors(np, one, covariance), slopes)


def _errors(xp: Any, slopes: Any, covariance: Any) -> Any:
    """A held parameter adds nothing, and one that is not determined makes the error infinite."""
    if slopes.dtype.kind == "c":
        return _errors(xp, slopes.real, covariance) + 1j * _errors(xp, slopes.imag, covariance)
    rows, variances = slopes.reshape(len(slopes), -1), xp.diagonal(covariance)
    is_loose = xp.any(xp.isinf(variances)[:, None] & (rows != 0), 0)
    rows = xp.where(xp.isfinite(variances)[:, None], rows, 0)
    known = xp.where(xp.isfinite(covariance), covariance, 0)
    errors = xp.sqrt(xp.maximum(xp.sum(rows * (known @ rows), 0), 0))
    errors = xp.where(xp.all(xp.isnan(variances)), xp.nan, errors)
    return xp.where(is_loose, xp.inf, errors).reshape(slopes.shape[1:])
