"""The points that `Auto` waited for in a checkpoint of format 1, which held its state but not them.

That release had one searcher, whose sweeps and rotations asked just as today's do.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esta_jax.core.box import Box
from esta_jax.core.protocol import Ask
from esta_jax.core.units import epsilon
from esta_jax.solvers.auto import axes, rotation

T = TypeVar("T")
Arrays = Mapping[str, Any]

_DIFFERENCE, _SEARCH, _COMBINE, _TRANSLATE, _ROTATE = 0, 2, 3, 4, 6
_PROBES = 24


def waiting_points(key: Array, trial: Arrays, box: Box) -> np.ndarray:
    """From the arrays of one trial of ask and tell that has a finite value."""
    is_constrained = "trial.state.inner.phase" in trial
    if is_constrained and trial["trial.state.phase"] == 0:
        ask = Ask(jnp.vstack([trial["trial.state.lead.x"], box.sample(key, (_PROBES - 1,))]))
    else:
        prefix = "trial.state" + ".inner" * is_constrained
        ask = _ask(key, {name.removeprefix(prefix): a for name, a in trial.items()}, box)
    return np.asarray(box.clip(ask.points))[: ask.count]


def _ask(key: Array, state: Arrays, box: Box) -> Ask:
    phase, x = state[".phase"], jnp.asarray(state[".lead"])
    sweep = _filled(axes.create(x), ".axes", state)
    if phase == _DIFFERENCE:
        return _ask_differences(state, box, sweep.jump.size)
    if phase == _ROTATE:
        zero = jnp.zeros_like(x[0])
        blank = rotation.begin(rotation.blank_samples(x, False), x, x, zero, zero, zero)
        return rotation.ask(key, _filled(blank, ".rotation", state), box)
    if phase == _SEARCH:
        return axes.ask_search(key, sweep, box)
    if phase == _COMBINE:
        return axes.ask_combine(sweep)
    return axes.ask_translate(sweep) if phase == _TRANSLATE else Ask(x[None], 0)


def _filled(blank: T, prefix: str, state: Arrays) -> T:
    def stored(path: Any, leaf: Array) -> Array:
        return jnp.asarray(state.get(prefix + jax.tree_util.keystr(path), leaf))

    return jax.tree.map_with_path(stored, blank)


def _ask_differences(state: Arrays, box: Box, rows: int) -> Ask:
    x, scale, length, direction = (
        jnp.asarray(state[f".descent.{name}"]) for name in ("x", "scale", "length", "direction")
    )
    x, n, eps = box.clip(x + scale * (length * direction)), x.size, epsilon(x)
    step = eps ** (1 / 3) / 4 * jnp.clip(jnp.abs(x), scale / 100, scale)
    step = jnp.maximum(step, 4 * eps * jnp.abs(x))
    step = jnp.where(box.upper - x < jnp.minimum(step, x - box.lower), -step, step)
    taken = int(state[".differences.taken"])
    entry = taken + np.arange(rows)[:, None] - np.arange(n)
    points = np.where(entry == 1, x + step, np.where(entry == n + 1, x - step, x))
    count = 1 + n * (1 + bool(state[".descent.closing_in"])) * bool(np.any(box.continuous))
    return Ask(jnp.asarray(points), min(count - taken, rows))
