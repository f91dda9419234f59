"""The lowest point of the searches that have ended, and how well it is confirmed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from esta_jax.core import random
from esta_jax.core.box import Box
from esta_jax.core.lanes import choose
from esta_jax.core.protocol import Ask
from esta_jax.core.pytree import Record
from esta_jax.core.units import box_scale, epsilon, reflect

# The gauge's steps from the incumbent, as powers of epsilon: none, to see noise; ever longer ones,
# to see the smallest change that f can make; and long ones, to see whether it lies on a plateau.
_REPEATS, _LADDER = 2, (0.97, 0.8, 0.62, 0.5, 0.4, 0.32, 0.25)
_LONG_STEP, _LONG_STEPS = 1e-3, 3
# A smallest change above this share of f is a step of the landscape, and not rounding.
_COARSEST = 1e-5
# Values within this many times the noise are the same.
_NOISES = 4
# The rounding of a sum spans this many of its smallest changes.
_GRAINS = 3
_LEAST_WEIGHT = 0.05
# If the margin at a new point is below this share of the last, it was no margin of agreement.
_FAR_FINER = 1e-6


class Incumbent(Record):
    """The best point and what is known of it.

    Attributes:
        x: The point.
        f: Its value.
        scale: The scale at which it was found.
        depth: How much f rises around it: a size for values near 0.
        noise: How precise f is seen to be there.
        is_plateau: Whether f is the same all around it.
        is_gauged: Whether those three are up to date.
        hits: Independent searchers that reached its value.
        evidence: Those, with less weight on any that reached it at another point.
        descents_due: Descents yet to start from it: 2 for one at each coordinate's own magnitude,
            and then 1 for one at the scale of the box.
        unpolished: Whether nothing has yet shown it to be a local minimum.
    """

    x: Array
    f: Array
    scale: Array
    depth: Array
    noise: Array
    is_plateau: Array
    is_gauged: Array
    hits: Array
    evidence: Array
    descents_due: Array
    unpolished: Array

    @property
    def blur(self) -> Array:
        """The share of f that is noise."""
        share = self.noise / (jnp.abs(self.f) + self.depth)
        return jnp.where(share > 1e3 * epsilon(share), jnp.minimum(share, 1e-3), epsilon(share))

    @property
    def is_rounded(self) -> Array:
        """Whether f has lost several digits, as where large terms cancel."""
        return self.noise > 100 * epsilon(self.f) * (jnp.abs(self.f) + self.depth)

    def margin(self, f: Array, tol: float) -> Array:
        """How far a value may lie from `f` and still be the same."""
        eps = epsilon(self.x)
        return max(tol, 50 * eps) * jnp.abs(f) + _NOISES * self.noise + eps * self.depth

    def is_near(self, x: Array, known: Array) -> Array:
        """For each column of `x`, whether it is the point `known`."""
        # Values fix a smooth minimum to the square root of their precision.
        share = jnp.maximum(epsilon(x) ** 0.3, _NOISES * self.blur**0.5)
        near = share * jnp.minimum(self.scale, jnp.abs(known) + self.scale / 100)
        return jnp.all(jnp.abs(x - known[:, None]) <= near[:, None], 0)


class Ends(NamedTuple):
    """Where searches have ended, a column for each. One that has not has the value `inf`.

    Attributes:
        scale: The scale that it searched at.
        independent: It owed nothing to the incumbent.
        polished: It ended at what it takes for a local minimum.
        finishing: It only finished the incumbent, and so found no new minimum.
        descents_due: Those that its end would need as the incumbent.
    """

    x: Array
    f: Array
    scale: Array
    independent: Array
    polished: Array
    finishing: Array
    descents_due: Array


def create(x: Array, fx: Array, scale: Array) -> Incumbent:
    zero, count, no = jnp.zeros_like(fx), jnp.int32(0), jnp.asarray(False)
    due = jnp.where(_is_tiny(x, scale), 2, count)
    return Incumbent(x, fx, scale, zero, zero, no, ~no, count, zero, due, ~no)


def _is_tiny(x: Array, scale: Array) -> Array:
    """A coordinate far below the scale it was sought at may be nowhere near its own minimum."""
    return jnp.any((jnp.abs(x) < epsilon(x) ** 0.5 * scale) & (x != 0))


def enter(
    old: Incumbent, ends: Ends, doubt: Array, box: Box, tol: float
) -> tuple[Incumbent, Array, Array]:
    """The new incumbent; the search that found it, if it is a new minimum; and those that agree."""
    place = lax.argmin(ends.f, 0, jnp.int32)
    x, f, scale, _, _, finishing, due = (
        lax.dynamic_index_in_dim(field, place, field.ndim - 1, False) for field in ends
    )
    lower, changed = f < old.f, f < old.f - old.margin(old.f, tol)
    elsewhere = lower & ~old.is_near(x[:, None], old.x)[0]
    gained = changed & elsewhere
    unresolved = _is_tiny(x, scale) & (changed | (lower & (jnp.abs(f) < jnp.abs(old.f) / 2)))
    scale = jnp.where(gained, scale, old.scale)
    scale = jnp.minimum(jnp.maximum(scale, jnp.abs(x)), box_scale(box, x))
    # Until the next gauge, what was measured at a far larger value shrinks with it.
    shrunk = jnp.where(jnp.abs(f) < jnp.abs(old.f), jnp.abs(f / old.f), 1)
    moved = old.replace(x=x, f=f, scale=scale)
    moved = choose(
        changed, moved.replace(noise=old.noise * shrunk, depth=old.depth * shrunk), moved
    )
    new = choose(lower, moved, old)

    same_point = new.is_near(ends.x, new.x) & (ends.f < jnp.inf)
    same_value = ends.f - new.f <= new.margin(new.f, tol)
    # Whatever falls onto a plateau ends at its value, which says nothing of the rest of the box.
    agrees = same_point | (same_value & ~new.is_plateau)
    is_lowest = lax.iota(jnp.int32, len(ends.f)) == place
    is_polished = jnp.any(ends.polished & (same_point | (is_lowest & lower)))
    is_new = gained & ~finishing
    new = new.replace(
        is_gauged=old.is_gauged & ~changed & ~elsewhere,
        hits=jnp.where(is_new, 0, old.hits),
        evidence=jnp.where(is_new, 0, old.evidence),
        descents_due=jnp.where(unresolved, 2, jnp.maximum(due * changed, old.descents_due)),
        unpolished=(gained | old.unpolished) & ~is_polished,
    )
    hits = agrees & (ends.independent | (is_lowest & is_new))
    return confirmed(new, hits, same_point, doubt), is_lowest & is_new, agrees


def confirmed(best: Incumbent, hits: Array, same_point: Array, doubt: Array) -> Incumbent:
    """With more searchers that have reached its value.

    Among many minima, the second lowest may be tied many times over, and be reached far more often
    than the lowest. So once a tie is seen, a hit counts the less, the more `doubt` there is.
    """
    is_alone = same_point & (best.evidence >= best.hits)
    weights = jnp.where(is_alone, 1, jnp.maximum(1 - doubt, _LEAST_WEIGHT))
    return best.replace(
        hits=best.hits + jnp.sum(hits, dtype=jnp.int32),
        evidence=best.evidence + jnp.sum(hits * weights),
    )


def ask_gauge(key: Array, best: Incumbent, box: Box, rows: int) -> Ask:
    """Points at ever greater distances from the incumbent, along any bound that it lies on.

    Off a bound, f may rise by a hundred orders of magnitude, which says nothing of its precision.
    """
    short = [0.0] * _REPEATS + [epsilon(best.x) ** power for power in _LADDER]
    lengths = jnp.asarray(short + [_LONG_STEP] * (rows - len(short)), box.dtype)
    size = jnp.clip(jnp.abs(best.x), best.scale / 100, best.scale)
    room = jnp.minimum(best.x - box.lower, box.upper - best.x)
    size = jnp.where(room > epsilon(size) ** 0.5 * best.scale, size, 0)
    steps = lengths[:, None] * size * random.symmetric(key, (rows, box.size), box.dtype)
    return Ask(reflect(best.x + steps, box), len(short) + _LONG_STEPS)


def tell_gauge(best: Incumbent, values: Array, box: Box) -> Incumbent:
    changes = jnp.where(values < jnp.inf, jnp.abs(values - best.f), 0)
    ladder = changes[_REPEATS:]
    depth = jnp.min(changes[_REPEATS + len(_LADDER) :][:_LONG_STEPS]) / _LONG_STEP
    grain = jnp.min(jnp.where(ladder > 0, ladder, jnp.inf))
    grain = jnp.where(grain <= _COARSEST * (jnp.abs(best.f) + depth), grain, 0)
    noise = jnp.maximum(jnp.max(changes[:_REPEATS]), _GRAINS * grain)
    is_level = jnp.max(changes) <= 100 * epsilon(changes) * jnp.abs(best.f)
    is_plateau = is_level & jnp.any(box.continuous)
    new = best.replace(depth=depth, noise=noise, is_plateau=is_plateau, is_gauged=jnp.asarray(True))
    doubted = new.replace(
        hits=jnp.minimum(best.hits, 1),
        evidence=jnp.minimum(best.evidence, 1),
        descents_due=jnp.maximum(best.descents_due, 1),
    )
    return choose(new.margin(new.f, 0) < _FAR_FINER * best.margin(best.f, 0), doubted, new)
