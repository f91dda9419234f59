"""How a checkpoint knows a JAX objective: by its values at fixed points, and at the best ones."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from esta_jax.inputs.call import Call
from esta_jax.inputs.objective import Objective
from esta_jax.storage.checkpoint import Saved
from esta_jax.xla import callbacks
from esta_jax.xla.settings import library_settings

# The fixed points for a costly objective, and for a cheap one whose values fit in so many numbers.
_FEWEST_PROBES, _MOST_PROBES, _MOST_NUMBERS = 32, 512, 2**16
# Files before format 4 hold these alone, which are uniform along a logarithmic coordinate too.
_FIRST_PROBES = 4
# The trials whose best points are checked.
_MOST_TRIALS = 16
# A value that differs is compared with up to so many from close by.
_NEIGHBOURS = 32


def probe(call: Call[Objective]) -> np.ndarray:
    """The functions' values at the fixed points, up to the first at which they raise an error."""
    count = np.clip(_MOST_NUMBERS // _width(call), _FEWEST_PROBES, _MOST_PROBES)
    count = _FEWEST_PROBES if call.objective.is_costly else count
    rows = (_values(call, x) for x in itertools.islice(_fixed_points(call), count))
    table = list(itertools.takewhile(lambda row: row is not None, rows))
    return np.array(table, call.static.layout.dtype).reshape(-1, _width(call))


def is_same_problem(call: Call[Objective], saved: Saved, probes: np.ndarray) -> bool:
    """Whether the functions give the saved values. `probes` are what `probe` gives today."""
    stored, eps = saved.notes.get("probes", np.empty(0)), np.finfo(probes.dtype).eps
    if stored.shape[1:] != probes.shape[1:]:
        return False
    for number, (known, x) in enumerate(zip(stored, _fixed_points(call), strict=False)):
        is_equal = number < len(probes) and np.array_equal(known, probes[number], equal_nan=True)
        if not (is_equal or _gives(call, x, known, 16 * eps)):
            return False
    # Far from its best point, a model may dwarf its data.
    trials: Any = saved.trials
    stderr = saved.notes.get("findings.stderr", np.zeros_like(trials.fun))
    answers = np.column_stack(jax.tree.leaves((trials.fun, trials.constraints)))
    is_known = np.isfinite(trials.fun + stderr)
    # A value near 0 is all rounding. That is less than what a step of half the digits changes.
    return all(
        _gives(call, trials.x[row], answers[row], eps**0.5, stderr[row])
        for row in np.argsort(trials.fun)[:_MOST_TRIALS]
        if is_known[row] and not call.was_given(trials.x[row])
    )


def _fixed_points(call: Call[Objective]) -> Iterator[np.ndarray]:
    space, random = call.inputs.space, np.random.RandomState(0)
    with library_settings():
        box = jax.device_get(space.box())
    for number in itertools.count():
        share = random.random(box.size).astype(box.dtype)
        x = box.low * (1 - share) + box.high * share
        if space.log is not None and number >= _FIRST_PROBES:
            with np.errstate(invalid="ignore"):
                x = np.where(space.log, box.low ** (1 - share) * box.high**share, x)
        yield np.clip(x if box.integer is None else np.where(box.integer, x.round(), x), *space[:2])


def _gives(
    call: Call[Objective], x: np.ndarray, known: np.ndarray, reach: float, stderr: float = 0
) -> bool:
    """Whether `known` lies among the values at `x` and within a share `reach` of the box from it.

    Their spread stands for the rounding of another machine or batch, and for any noise. With a
    `stderr`, `known` is a mean over keys.
    """
    space, random = call.inputs.space, np.random.RandomState(0)
    half = np.nan_to_num(space.upper / 2 - space.lower / 2, posinf=1)
    size = np.maximum(np.abs(x), half if space.log is None else half * ~space.log)
    step = reach * size * space.can_move
    if stderr:
        step[-call.static.layout.seeds :] = half[-1]
    rounding = np.finfo(x.dtype).eps ** 0.6 * np.abs(np.nan_to_num(known)) + 6 * stderr
    lowest, highest = np.full((2, len(known)), np.nan)
    is_met, point = np.zeros(len(known), bool), x
    for _ in range(1 + _NEIGHBOURS):
        values = _values(call, point)
        values = np.full_like(known, np.nan) if values is None else values
        is_met |= (values == known) | (np.isnan(values) & np.isnan(known))
        values = np.where(np.isfinite(values), values, np.nan)
        lowest, highest = np.fmin(lowest, values), np.fmax(highest, values)
        with np.errstate(over="ignore"):
            slack = rounding + 2 * (highest - lowest)
            is_met |= (lowest - slack <= known) & (known <= highest + slack) & np.isfinite(known)
            point = np.clip(x + step * random.uniform(-1, 1, x.size), *space[:2]).astype(x.dtype)
        if is_met.all():
            return True
    return False


def _values(call: Call[Objective], x: np.ndarray) -> np.ndarray | None:
    """The value and the constraints' values, or `None` if the functions raise an error."""
    try:
        return np.hstack(jax.tree.leaves(call.objective.evaluate_safely(x, call.inputs.data)[:2]))
    except callbacks.RUNTIME_ERRORS as error:
        if callbacks.as_failure(error) is None:
            raise
        return None


def _width(call: Call[Objective]) -> int:
    return 1 + sum(map(math.prod, call.objective.constraint_shapes))
