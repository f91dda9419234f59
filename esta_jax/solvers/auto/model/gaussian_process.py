"""A Gaussian process, in the coordinates in which CMA-ES's samples are standard normal.

Its kernel is a quadratic one plus a Matern 5/2 kernel for what that leaves over. So a few points
give the quadratic of least curvature through them, and enough give lq-CMA-ES's full quadratic.
Each constraint has a process of its own, with the same kernel.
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
    count = jnp.sum(is_filled, dtype=f.dtype)

    def whitened(x: Array) -> Array:
        return in_units(x - run.mean, run.scale * run.sigma) @ inverse.T

    z = jnp.where(is_filled[:, None], whitened(x), 0)
    squares = jnp.sum(z * z, 1) + x.shape[1]
    radius = jnp.exp(jnp.sum(jnp.where(is_filled, jnp.log(squares), 0)) / count / 2)
    z /= radius

    def kernel(other: Array) -> Array:
        inner = other @ z.T
        squares = jnp.maximum(jnp.sum(other**2, 1)[:, None] + jnp.sum(z * z, 1) - 2 * inner, 0)
        d = jnp.sqrt(5 * squares) / _LENGTH
        return _QUADRATIC * (1 + inner) ** 2 + (1 + d + d * d / 3) * jnp.exp(-d)

    gram = jnp.where(is_filled & is_filled[:, None], kernel(z), 0)
    nugget = max(1e-12, len(z) * epsilon(f)) * jnp.diag(gram) + _NUGGET
    gram += jnp.diag(jnp.where(is_filled, nugget, 1))
    factor = lax.linalg.cholesky(gram, symmetrize_input=False)
    weights = _weights(factor, f, count)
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


def _weights(factor: Array, f: Array, count: Array) -> Array:
    """For the likeliest warping (Snelson and others, 2003). A failure counts as the highest f."""
    finite = jnp.where(f < jnp.inf, f / 2, jnp.nan)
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
