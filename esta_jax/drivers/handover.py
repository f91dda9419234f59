"""Answers that were paid for under a solver that is no more, handed over to today's."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from esta_jax.core import precision
from esta_jax.core.protocol import Ask
from esta_jax.core.status import RUNNING, Status
from esta_jax.drivers.gathering import stacked
from esta_jax.engine.stepper import Stepper
from esta_jax.engine.trial import Answer, Setting, Trial
from esta_jax.inputs.call import Call, Inputs
from esta_jax.storage.checkpoint import Saved
from esta_jax.xla.settings import library_settings


def with_journal_entered(saved: Saved, stepper: Stepper, call: Call) -> Saved:
    """Today's solver never asks for those points. So each counts as a starting point instead."""
    journal, owners = saved.notes["journal"], saved.notes["journal_trials"]
    is_entered = saved.trials.status[owners] == RUNNING  # The others' are their tests of noise.
    trials = []
    for number in range(len(saved.trials.status)):
        trial = jax.tree.map(lambda leaf, number=number: leaf[number], saved.trials)
        with precision.mode(call.blueprint.is_wide), library_settings():
            for entry in journal[is_entered & (owners == number)]:
                trial = _entered(stepper, trial, call.inputs, entry)
        trials.append(jax.device_get(trial))
    left = {"journal": journal[~is_entered], "journal_trials": owners[~is_entered]}
    return Saved(stacked(trials), saved.notes | left)


@functools.partial(jax.jit, static_argnums=0)
def _entered(stepper: Stepper, trial: Trial, inputs: Inputs, entry: np.ndarray) -> Trial:
    n, count = trial.x.size, 0 if trial.levels is None else trial.levels.size
    x, f, levels, gradient = jnp.split(entry[None], np.cumsum([n, 1, count]), axis=1)
    ask, answer = Ask(x, jnp.int32(1)), Answer(f[0], levels if count else None)
    kind, setting = stepper.kinds[0], Setting.of(inputs)
    new = stepper.tell(kind, jnp.int32(0), trial, setting, ask, answer, is_alone=True)
    # It stays open to a larger budget, and to more such points.
    return new.replace(
        state=trial.state,
        ngev=new.ngev + jnp.any(~jnp.isnan(gradient)).astype(new.ngev.dtype),
        seeking=trial.seeking,
        status=jnp.where(new.status == Status.TARGET_REACHED, new.status, trial.status),
    )
