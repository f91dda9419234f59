"""A Gaussian process, in the coordinates in which CMA-ES's samples are standard normal.

Its kernel is a quadratic one plus a Matern 5/2 kernel for what that leaves over. So a few points
give the quadratic of least curvature through them, and enough give lq-CMA-ES's full quadratic.
Each constraint has a process of its own, with the same kernel.

One more process tells where f fails. A failure that the other points predict is part of a *wall*,
and counts as the highest f. Any other is taken for an accident, and left out.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from esta_jax.core.evaluation import Evaluation
from esta_jax.core.units import epsilon, in_units
from esta_jax.solvers.auto.samplers.cma_es import Strategy

# The weight of the quadratic kernel, the Matern kernel's length in units of the points' typical
# distance from the mean, and the variance of the noise.
_QUADRATIC, _LENGTH, _NUGGET = 100.0, 3.0, 1e-7
# The values are modelled as log(1 + rise / knee), for the likeliest of these multiples of their
# typical rise above the lowest. The first leaves them as they are.
_KNEES = (1e6, 10, 1, 0.1)
# The variance of the noise in the process of failures, which are 1 where other points are 0.
_ACCIDENTS = 0.1


class Process(NamedTuple):
    """It predicts values that rise with f, and any constraints. Its derivatives are at the mean."""

    predict: Callable[[Array], Evaluation]
    gradient: Array
    curvature: Array
    jacobian: Array | None


def fitted(x: Array, known: Evaluation, run: Strategy) -> Process:
    """To the rows whose value is not NaN."""
    f, constraints = known.value, known.constraints
    is_filled, inverse = ~jnp.isnan(f), jnp.linalg.inv(run.root)

    def whitened(x: Array) -> Array:
        return in_units(x - run.mean, run.scale * run.sigma) @ inverse.T

    z = jnp.where(is_filled[:, None], whitened(x), 0)
    squares = jnp.sum(z * z, 1) + x.shape[1]
    radius = jnp.exp(jnp.mean(jnp.log(squares), where=is_filled) / 2)
    z /= radius
    f = lax.cond(jnp.any(f == jnp.inf), _without_accidents, lambda _, f: f, z, f)
    is_filled = ~jnp.isnan(f)

    def kernel(other: Array) -> Array:
        return _QUADRATIC * (1 + other @ z.T) ** 2 + _matern(other, z)

    factor = _factor(kernel(z), is_filled, _NUGGET)
    weights = _weights(factor, f)
    if constraints is not None:
        is_usable = is_filled[:, None] & jnp.isfinite(constraints)
        mean = jnp.nan_to_num(jnp.mean(constraints, 0, where=is_usable))
        their_weights = cho_solve((factor, True), jnp.where(is_usable, constraints - mean, 0))

    def predict(x: Array) -> Evaluation:
        similarity = kernel(whitened(x) / radius)
        predicted = None if constraints is None else mean + similarity @ their_weights
        return Evaluation(similarity @ weights, constraints=predicted)

    # The kernel's first two derivatives at the mean are multiples of z, z z' and the identity.
    rate = 5 / _LENGTH**2
    d = jnp.sqrt(rate * jnp.sum(z * z, 1))
    decay = rate / 3 * jnp.exp(-d)
    first = (2 * _QUADRATIC + decay * (1 + d))[:, None] * z / radius
    curvature = z.T @ ((weights * (2 * _QUADRATIC + decay * rate))[:, None] * z)
    curvature -= jnp.sum(weights * decay * (1 + d)) * jnp.eye(x.shape[1], dtype=f.dtype)
    jacobian = None if constraints is None else their_weights.T @ first
    return Process(predict, weights @ first, curvature / radius**2, jacobian)


def _matern(other: Array, z: Array) -> Array:
    squares = jnp.sum(other**2, 1)[:, None] + jnp.sum(z * z, 1) - 2 * other @ z.T
    d = jnp.sqrt(5 * jnp.maximum(squares, 0)) / _LENGTH
    return (1 + d + d * d / 3) * jnp.exp(-d)


def _factor(gram: Array, is_filled: Array, noise: float) -> Array:
    """Cholesky's, in which the rows that are not filled stand apart."""
    gram = jnp.where(is_filled & is_filled[:, None], gram, 0)
    nugget = max(1e-12, len(gram) * epsilon(gram)) * jnp.diag(gram) + noise
    gram += jnp.diag(jnp.where(is_filled, nugget, 1))
    return lax.linalg.cholesky(gram, symmetrize_input=False)


def _without_accidents(z: Array, f: Array) -> Array:
    """With NaN for each failure at which the other points make a value more likely than not."""
    factor, failures = _factor(_matern(z, z), ~jnp.isnan(f), _ACCIDENTS), f == jnp.inf
    precision = cho_solve((factor, True), jnp.eye(len(f), dtype=f.dtype))
    # Each target less what the others predict (Rasmussen and Williams, 2006, equation 5.12).
    surprise = precision @ failures.astype(f.dtype) / jnp.diag(precision)
    return jnp.where(failures & (surprise > 0.5), jnp.nan, f)


def _weights(factor: Array, f: Array) -> Array:
    """For the likeliest warping (Snelson and others, 2003). A failure counts as the highest f."""
    finite, count = jnp.where(f < jnp.inf, f / 2, jnp.nan), jnp.sum(~jnp.isnan(f), dtype=f.dtype)
    rise = jnp.where(f == jnp.inf, jnp.nanmax(finite), finite) - jnp.nanmin(finite)
    rise = jnp.where(rise > 0, rise, 0)
    logarithms = jnp.log(jnp.where(rise > 0, rise, 1))
    typical = jnp.exp(jnp.sum(logarithms) / jnp.sum(rise > 0, dtype=f.dtype))
    knees = np.array(_KNEES, f.dtype)
    targets = jnp.log1p(rise[:, None] / typical / knees)
    tops = jnp.max(targets, 0)
    weights = cho_solve((factor, True), targets / tops)
    # The negative log likelihood at the best variance, and the warping's Jacobian.
    misfits = count / 2 * jnp.log(jnp.sum(weights * targets / tops, 0))
    misfits += jnp.sum(targets, 0) + count * jnp.log(knees * tops)
    return weights[:, jnp.argmin(misfits)]
