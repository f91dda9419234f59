"""Projected quasi-Newton descents with a backtracking line search: one point to a round."""

import jax.numpy as jnp
from jax import Array

from esta_jax.core.batching import choose
from esta_jax.core.box import Box
from esta_jax.core.evaluation import Evaluation
from esta_jax.core.units import epsilon, in_units
from esta_jax.solvers.auto.descents import curvature, iterates
from esta_jax.solvers.auto.descents.iterates import Iterates, StepRule, dot
from esta_jax.solvers.auto.search import Context
from esta_jax.xla.fusion import once

# Of Armijo's condition and of Wolfe's curvature condition (Nocedal and Wright, 2006, section 3.1).
_DECREASE_RTOL, _CURVATURE_RTOL = 1e-4, 0.9
# The step's growth where f is concave, so that nothing can be learnt of its curvature.
_EXPANSION = 4
# The first step mostly sees the stiffest direction. By differences the model takes the others to be
# far flatter, since a step too long costs one value, and one too short a whole gradient.
_BOLDNESS = 1e3


class QuasiNewton(StepRule):
    def init(self, count: int, context: Context) -> curvature.BFGS | curvature.LBFGS:
        return curvature.init(context.box.size, count, context.box.dtype)

    def accepts(self, old: Iterates, measured: Evaluation, context: Context) -> Array:
        """By Armijo's condition."""
        f, slope = measured.value, dot(old.gradient, in_units(old.trial - old.x, old.scale))
        is_lower = (f < old.f) & (f <= old.f + _DECREASE_RTOL * slope)
        return jnp.isfinite(f) & (old.is_first | is_lower)

    def tell(
        self, old: Iterates, measured: Evaluation, told: Array, box: Box, context: Context
    ) -> Iterates:
        f, gradient, first = measured.value, measured.gradient, old.is_first & told
        eps, noise, is_exact = epsilon(f), context.best.noise, context.task.has_gradient
        if not is_exact:
            gradient = jnp.where(jnp.isnan(gradient), 0, gradient)
        gradient = iterates.projected(old, gradient, box)
        s = in_units(old.trial - old.x, old.scale)
        before, after = dot(old.gradient, s), dot(gradient, s)
        accepted = self.accepts(old, measured, context)
        if is_exact:  # Where rounding hides a decrease, trust the gradient (Hager and Zhang, 2005).
            has_flattened = (after > _CURVATURE_RTOL * before) & (after < -0.5 * before)
            accepted |= has_flattened & (f <= old.f + 4 * eps * jnp.abs(f) + noise)
        accepted = once(accepted & told & jnp.isfinite(f + after))
        is_convex = once(accepted & (after - before > -(eps**0.5) * before) & (before < 0))
        new = iterates.stepped(old, f, gradient, told, accepted)

        # The first step is `length` long, whatever the units of f.
        unit = jnp.max(jnp.abs(gradient), 0) / old.length
        step = curvature.Step(s, gradient - old.gradient, new.gradient, is_convex, first, unit)
        model = old.model.updated(step, least=0 if is_exact else _BOLDNESS)
        direction = jnp.where(iterates.is_pinned(new, box), 0, model.newton_step(new.gradient))
        shorter = iterates.shortened(-before / (2 * (f - old.f - before)))
        length = old.length * jnp.where(accepted, _EXPANSION, shorter)
        length = jnp.where(is_convex | first, 1, length)
        reach = jnp.where(box.closed, jnp.maximum(1, jnp.abs(in_units(new.x, new.scale))), jnp.inf)
        length = jnp.minimum(length, 1 / jnp.max(jnp.abs(direction) / reach, 0))
        rounding = eps * jnp.abs(new.f) + (0 if is_exact else noise)
        trial, goes_on = iterates.aimed(new, length * direction, rounding, box)

        # A model that has seen a cliff or a kink takes steps far too short, so it starts anew.
        restarts = ~goes_on & (new.frestart - new.f > 100 * rounding) & ~first
        aimed = new.replace(
            trial=choose(goes_on, trial, new.x),
            length=jnp.where(restarts, eps**0.5, length),
            frestart=jnp.where(restarts, new.f, new.frestart),
            is_first=restarts,
            is_running=goes_on | restarts,
        )
        return choose(told, aimed, new).replace(model=model)
