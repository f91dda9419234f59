"""Projected quasi-Newton descents with a backtracking line search: one point to a round."""

import jax.numpy as jnp
from jax import Array

from esta_jax.core.batching import choose
from esta_jax.core.box import Box
from esta_jax.core.units import epsilon, in_units
from esta_jax.solvers.auto.descents import lanes
from esta_jax.solvers.auto.descents.lanes import Descents, dot
from esta_jax.xla.fusion import once

# Of Armijo's condition and of Wolfe's curvature condition (Nocedal and Wright, 2006, section 3.1).
_DECREASE_RTOL, _CURVATURE_RTOL = 1e-4, 0.9
# The step's growth where f is concave, so that nothing can be learnt of its curvature.
_EXPANSION = 4
# The first step mostly sees the stiffest direction. By differences the model takes the others to be
# far flatter, since a step too long costs one value, and one too short a whole gradient.
_BOLDNESS = 1e3


def satisfies_armijo(old: Descents, f: Array) -> Array:
    """Whether `trial` has lowered f by enough. It needs no new gradient."""
    slope = dot(old.gradient, in_units(old.trial - old.x, old.scale))
    return jnp.isfinite(f) & (old.is_first | ((f < old.f) & (f <= old.f + _DECREASE_RTOL * slope)))


def tell(
    old: Descents, f: Array, gradient: Array, told: Array, noise: Array, box: Box, is_exact: bool
) -> Descents:
    """Unless it `is_exact`, the gradient is only read where `satisfies_armijo`."""
    eps, first = epsilon(f), old.is_first & told
    gradient = lanes.projected(old, gradient, box)
    s = in_units(old.trial - old.x, old.scale)
    before, after = dot(old.gradient, s), dot(gradient, s)
    accepted = satisfies_armijo(old, f)
    if is_exact:  # Where rounding hides a decrease, trust the slopes (Hager and Zhang, 2005).
        has_flattened = (after > _CURVATURE_RTOL * before) & (after < -0.5 * before)
        accepted |= has_flattened & (f <= old.f + 4 * eps * jnp.abs(f) + noise)
    accepted = once(accepted & told & jnp.isfinite(f + after))
    is_convex = once(accepted & (after - before > -(eps**0.5) * before) & (before < 0))
    new = lanes.stepped(old, f, gradient, told, accepted)

    # The first step is `length` long, whatever the units of f.
    unit = jnp.max(jnp.abs(gradient), 0) / old.length
    least = 0 if is_exact else _BOLDNESS
    model = old.model.updated(s, gradient - old.gradient, is_convex, first, unit, least)
    direction = jnp.where(lanes.is_pinned(new, box), 0, -model.times(new.gradient))
    # After a rejected point, to the minimum of the parabola along the step.
    vertex = -before / (2 * (f - old.f - before))
    shorter = jnp.where(vertex > 0.1, jnp.minimum(vertex, 0.5), 0.1)
    length = jnp.where(is_convex | first, 1, old.length * jnp.where(accepted, _EXPANSION, shorter))
    reach = jnp.where(box.closed, jnp.maximum(1, jnp.abs(in_units(new.x, new.scale))), jnp.inf)
    length = jnp.minimum(length, 1 / jnp.max(jnp.abs(direction) / reach, 0))
    rounding = eps * jnp.abs(new.f) + (0 if is_exact else noise)
    trial, goes_on = lanes.aimed(new, length * direction, rounding, box)

    # A model that has seen a cliff or a kink takes steps far too short, so it gets another start.
    restarts = ~goes_on & (new.frestart - new.f > 100 * rounding) & ~first
    aim = old.replace(
        trial=choose(goes_on, trial, new.x),
        length=jnp.where(restarts, eps**0.5, length),
        frestart=jnp.where(restarts, new.f, new.frestart),
        is_first=restarts,
        is_running=goes_on | restarts,
    )
    aim = choose(told, aim, old)
    return new.replace(
        model=model,
        trial=aim.trial,
        length=aim.length,
        frestart=aim.frestart,
        is_first=aim.is_first,
        is_running=aim.is_running,
    )
