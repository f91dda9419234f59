"""The state transformations: pure functions of a key and a `State`.

Each returns `samples` candidates, one to a row. Given a `box`, a coordinate that leaves it is drawn
again uniformly between its bounds. `select` then moves to the lowest candidate, and `remember` adds
the incumbent to the archive. Below, U is uniform, N is standard normal and A is the archive.

>>> import jax, jax.numpy as jnp
>>> import esta_jax as ej
>>> def f(x): return jnp.sum(x**2)
>>> state = ej.State.create(jnp.ones(3), f(jnp.ones(3)))
>>> candidates = rotation(jax.random.key(0), state, samples=30)
>>> state = remember(select(state, candidates, jax.vmap(f)(candidates)))
>>> bool(state.fbest < 3), int(state.archive.size)
(True, 2)

Reference: X. Zhou, C. Yang, W. Gui and T. Huang, "Efficient State Transition Algorithm With
Guaranteed Optimality", IEEE Transactions on Systems, Man, and Cybernetics: Systems, 2026.
"""

from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from esta_jax.core import random
from esta_jax.core.box import Box
from esta_jax.core.protocol import Ask, Batch
from esta_jax.core.state import State
from esta_jax.xla.settings import library_settings

__all__ = [
    "axesion",
    "expansion",
    "predictive_translation",
    "remember",
    "rotation",
    "select",
    "translation",
]

S = TypeVar("S", bound=State)


@library_settings()
def rotation(key: Array, state: State, samples: int = 30, *, box: Box | None = None) -> Array:
    """`best + alpha r u / |u|`, with `u ~ U(-1, 1)^n` and `r ~ U(0, 1)`: always within `alpha`."""
    heading, radius, redraw = random.split(key, 3)
    u, inverse_norm = random.cube_directions(heading, samples, state.best.size, state.best.dtype)
    r = random.uniform(radius, (samples, 1), u.dtype)
    return _confine(redraw, state.best + (state.alpha * r * inverse_norm) * u, box)


@library_settings()
def expansion(
    key: Array,
    state: State,
    samples: int = 30,
    *,
    additive: ArrayLike = False,
    box: Box | None = None,
) -> Array:
    """`best + gamma z * best` with `z ~ N^n`, or `best + gamma z` where `additive`.

    `additive` is one boolean, or one for each candidate.
    """
    step, redraw = random.split(key)
    z = random.normal(step, (samples, state.best.size), state.best.dtype)
    scale = jnp.where(jnp.asarray(additive)[..., None], 1, state.best)
    return _confine(redraw, state.best + state.gamma * z * scale, box)


@library_settings()
def axesion(
    key: Array,
    state: State,
    samples: int = 30,
    *,
    additive: ArrayLike = False,
    box: Box | None = None,
) -> Array:
    """`best` with one random coordinate moved by `delta z best[j]`, or `delta z` where `additive`.

    `z ~ N`. `additive` is one boolean, or one for each candidate.
    """
    choice, step, redraw = random.split(key, 3)
    axes = random.integers(choice, (samples,), state.best.size)
    new = _confine(redraw, axesion_moves(step, state, axes, additive), box and box.at(axes))
    moved = lax.iota(jnp.int32, state.best.size) == axes[:, None]
    return jnp.where(moved, new[:, None], state.best)


def axesion_moves(key: Array, state: State, axes: Array, additive: ArrayLike) -> Array:
    """Where axesion moves each of these coordinates."""
    old = state.best.at[axes].get(mode="promise_in_bounds", wrap_negative_indices=False)
    z = random.normal(key, axes.shape, old.dtype)
    return old + state.delta * z * jnp.where(additive, 1, old)


@library_settings()
def translation(
    key: Array,
    state: State,
    samples: int = 30,
    *,
    previous: Array | None = None,
    box: Box | None = None,
) -> Array:
    """`best + beta r d / |d|`, with `d = best - previous` and `r ~ U(0, 1)`.

    `previous` defaults to the newest entry of the archive that is not `best` itself.
    """
    length, redraw = random.split(key)
    if previous is None:
        age = jnp.all(state.archive.recall(0) == state.best) & (state.archive.size > 1)
        previous = state.archive.recall(age.astype(jnp.int32))
    d = state.best / 2 - previous / 2  # Halved and rescaled, so that the norm cannot overflow.
    d /= jnp.maximum(jnp.max(jnp.abs(d)), jnp.finfo(d.dtype).tiny)
    direction = d / jnp.maximum(jnp.linalg.norm(d), jnp.finfo(d.dtype).tiny)
    r = random.uniform(length, (samples, 1), d.dtype)
    return _confine(redraw, state.best + state.beta * r * direction, box)


@library_settings()
def predictive_translation(
    key: Array, state: State, samples: int = 30, *, order: ArrayLike = 1, box: Box | None = None
) -> Array:
    """`best + beta r (best - A[i])` in first order, `best + beta r (A[i] - A[j])` in second.

    `r ~ U(-1, 1)`, `i` and `j` are drawn for each candidate. `order` is 1 or 2, or one of them for
    each candidate.
    """
    first, second, length, redraw = random.split(key, 4)
    tail = state.archive.sample(first, samples)
    head = state.archive.sample(second, samples)
    head = jnp.where(jnp.asarray(order)[..., None] == 1, state.best, head)
    r = random.symmetric(length, (samples, 1), tail.dtype)
    return _confine(redraw, state.best + state.beta * r * (head - tail), box)


@library_settings()
def select(state: S, candidates: Array, values: Array) -> S:
    """Move to the lowest candidate if it is strictly lower than `best`. NaN never wins."""
    batch = Batch.create(Ask(candidates), values.astype(state.fbest.dtype))
    lower = batch.fbest < jnp.where(jnp.isnan(state.fbest), jnp.inf, state.fbest)
    return state.replace(
        best=jnp.where(lower, batch.best, state.best),
        fbest=jnp.where(lower, batch.fbest, state.fbest),
    )


@library_settings()
def remember(state: S) -> S:
    """Append `best` to the archive, unless it equals the newest entry."""
    is_new = jnp.any(state.archive.recall(0) != state.best)
    return state.replace(archive=state.archive.append(state.best, is_new))


def _confine(key: Array, points: Array, box: Box | None) -> Array:
    return points if box is None else box.redraw(key, points)
