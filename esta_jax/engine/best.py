"""A trial's best point, brought up to date with a batch."""

import jax.numpy as jnp
from jax import Array

from esta_jax.core.batching import choose
from esta_jax.core.evaluation import Evaluation
from esta_jax.core.protocol import Ask, Batch
from esta_jax.engine.trial import Trial

# In a fit, a later point must be lower by this share. Otherwise rounding would choose the same of
# two aliases in every trial, and the result could not warn of the other. The polish does the rest.
_TIE_OF_FITS = 1e-12


def lowest(trial: Trial, batch: Batch, is_fit: bool) -> Trial:
    """While no value is finite, the latest point stands in for the best."""
    best = trial.replace(x=batch.best, fun=batch.fbest)
    bar = trial.fun - _TIE_OF_FITS * jnp.abs(trial.fun) if is_fit else trial.fun
    new = choose((batch.fbest < bar) | (trial.fun == jnp.inf), best, trial)
    known = jnp.where(trial.fun < jnp.inf, trial.fun, batch.fbest)
    is_level = jnp.all((batch.values == known) | (batch.values == jnp.inf))
    return new.replace(flat=trial.flat & is_level)


def lowest_feasible(trial: Trial, ask: Ask, evaluation: Evaluation, violations: Array) -> Trial:
    """A point with a value beats one without. Then the lower violation wins, and then the value."""
    f, constraints = evaluation.value, evaluation.constraints
    assert constraints is not None and trial.violation is not None
    counts = ask.wanted & (violations < jnp.inf)
    has_value = counts & (jnp.isfinite(f) | ((f < 0) & (violations == 0)))
    violations = jnp.where(jnp.where(has_value.any(), has_value, counts), violations, jnp.inf)
    values = jnp.where(has_value & (violations == violations.min()), f, jnp.inf)
    row = jnp.argmin(jnp.where(has_value.any(), values, violations))
    best = trial.replace(
        x=ask.points[row], fun=values[row], constraints=constraints[row], violation=violations[row]
    )
    is_tie, had_value = violations[row] == trial.violation, trial.fun < jnp.inf
    lower = jnp.where(
        is_tie, (best.fun < trial.fun) | ~had_value, violations[row] < trial.violation
    )
    return choose(jnp.where(has_value.any() == had_value, lower, ~had_value), best, trial)
