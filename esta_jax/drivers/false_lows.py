"""A low that is only the rounding of the objective's formula is no answer.

A search is drawn to such lows, since they may be far below the true minimum. Each answer that could
be one is checked, and the default solver then searches again on an upper bound of the true value.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esta_jax.core import lanes
from esta_jax.core.status import Status
from esta_jax.core.units import epsilon
from esta_jax.drivers.choice import drive
from esta_jax.drivers.jagged_lows import with_jagged_lows
from esta_jax.drivers.traced import is_inside
from esta_jax.inputs.call import Call
from esta_jax.inputs.objective import Objective
from esta_jax.inputs.rounding import MARGIN, UpperBound, value_and_error
from esta_jax.inputs.space import Space
from esta_jax.results.result import Result
from esta_jax.xla.compiling import guarded
from esta_jax.xla.settings import library_settings
from esta_jax.xla.stores.cache import Recent

_CHECKED = (Status.CONVERGED, Status.TARGET_REACHED, Status.MAX_EVALS, Status.STALLED)
# An answer is compared with this many points across the box, and as many on the way to them.
_RIVALS = 12
# An error of this many times the value's own rounding comes from cancellation.
_CANCELLED = 1e3
# A rival is precise if it has this share of the answer's error.
_PRECISE = 1e-2
# An error of this share of the objective's rise over the box hides any minimum.
_SWAMPING = 0.1
# At a smooth minimum, the slope amounts to less than this share of the objective across the box.
_LEVEL = 1e-2

_kept: Recent[Any] = Recent(16)


def drive_past_false_lows(call: Call[Any]) -> Result:
    """`drive`, where a false low is either searched past or has the status `ROUNDING`."""
    result = drive(call)
    if call.blueprint.layout.seeds:  # The answer is a mean, and was not chosen for its low value.
        return result
    if not isinstance(call.objective, Objective):
        return with_jagged_lows(result, call) if call.blueprint.shuns_repeats else result
    if not _can_check(call.objective) or not (is_inside(call) or _may_be_false(result, call)):
        return result
    result = _checked(result, call)[0]
    is_default = call.blueprint.shuns_repeats  # Any other solver runs just as it is published.
    if is_inside(call) or not is_default or call.controls.max_time is not None:
        return result
    return _searched_again(result, call)


def _can_check(objective: Objective) -> bool:
    """A callback would see calls that `nfev` does not count."""
    return objective.mode == "reverse" and not (objective.can_raise or objective.jaxpr.effects)


def _may_be_false(result: Result, call: Call[Objective]) -> bool:
    """A false low is no stationary point, so a smooth minimum is spared the check's compilation."""
    space = call.inputs.space
    lower, upper = space.lower, space.upper
    x, size = call.blueprint.layout.flatten(result.x), np.abs(result.fun)
    with np.errstate(all="ignore"):
        width = np.where(np.isfinite(upper - lower), upper - lower, np.abs(x) + 1)
        if result.history is not None:
            # Some minima are 0, and some objectives have a large offset.
            first = np.max(
                result.history.fun, -1, where=result.history.fun < np.inf, initial=-np.inf
            )
            size = np.minimum(np.maximum(size, 1), first - result.fun)
        is_level = result.grad_norm * width.max(-1) <= _LEVEL * size
    is_free = np.all(((lower < x) & (x < upper)) | ~space.can_move, -1)
    return bool(np.any(np.isin(result.status, _CHECKED) & ~(is_level & is_free)))


@library_settings()
def _checked(result: Result, call: Call[Objective]) -> tuple[Result, Array]:
    """With the status of each false low; and the objective's own value at each answer."""
    objective, space, data = call.objective, call.inputs.space, call.inputs.data

    def compiled() -> Any:
        return jax.jit(guarded(functools.partial(_judge_all, objective)))

    judge = compiled() if objective.closes_over_tracers else _kept.get((objective,), compiled)
    values, is_false = judge(call.blueprint.layout.flatten(result.x), result.fun, space, data)
    xp: Any = jnp
    if not is_inside(call):
        xp, values, is_false = np, np.asarray(values), np.asarray(is_false)
    is_false = is_false & xp.isin(result.status, np.array(_CHECKED, np.int32))
    status = xp.where(is_false, np.int32(Status.ROUNDING), result.status)
    return result.replace(status=status, success=result.success & ~is_false), values


def _judge_all(objective: Objective, x: Array, fun: Array, space: Space, data: list[Any]) -> Any:
    x, fun, space = jax.tree.map(lax.stop_gradient, (x, fun, space))
    return lax.map(lambda answer: _judge(objective, *answer, space, data), (x, fun))


def _judge(
    objective: Objective, x: Array, fun: Array, space: Space, data: list[Any]
) -> tuple[Array, Array]:
    """The value at `x`, and whether rounding may be all that makes `fun` low.

    The two may be far apart, since each program rounds in its own way.
    """
    eps, count = epsilon(x), 1 + 2 * _RIVALS

    def has_cancelled(table: Array) -> Array:
        return table[0, 1] > _CANCELLED * eps * jnp.abs(table[0, 0])

    def measure(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        row, table = carry
        point = jnp.where(row == 0, x, _rival(x, row - 1, space))
        return row + 1, table.at[row].set(jnp.stack(value_and_error(objective, point, data)))

    def goes_on(carry: tuple[Array, Array]) -> Array:
        row, table = carry
        return (row == 0) | (has_cancelled(table) & (row < count))

    blank = jnp.int32(0), jnp.full((count, 2), jnp.nan, x.dtype)
    table = lax.while_loop(goes_on, measure, lanes.varying(blank, x))[1]
    (value, error), rises, errors = table[0], table[1:, 0] - fun, table[1:, 1]

    # How much the objective rises over the box: a geometric mean, in which outliers barely count.
    is_usable = (rises[:_RIVALS] > 0) & (rises[:_RIVALS] < jnp.inf)
    rise = jnp.exp(jnp.mean(jnp.log(rises[:_RIVALS]), where=is_usable))
    has_precise_match = jnp.any((errors < _PRECISE * error) & (rises < MARGIN * error))
    tolerated = jnp.where(has_precise_match, eps ** (1 / 3), _SWAMPING) * rise
    return value, has_cancelled(table) & (error > tolerated)


def _rival(x: Array, number: Array, space: Space) -> Array:
    """The first are spread over the box, and the others lie ever nearer to `x`."""
    logarithms, turn = space.logarithms(), (number % _RIVALS + 1).astype(x.dtype)
    box, start = (logarithms.inner, logarithms.inward(x)) if logarithms else (space.box(), x)
    share = turn * (jnp.sqrt(jnp.arange(x.size, dtype=x.dtype) + 0.382) % 1) % 1
    far = box.low * (1 - share) + box.high * share
    step = jnp.where(number < _RIVALS, 1, epsilon(x) ** (turn / (2 * _RIVALS)))
    point = box.clip(start * (1 - step) + far * step)
    return logarithms.outward(point) if logarithms else point


def _searched_again(first: Result, call: Call[Objective]) -> Result:
    """The trials at a false low, if half of their budget is left. The others stay as they are."""
    inputs, spent = call.inputs, first.nfev + first.ngev
    again = (first.status == Status.ROUNDING) & (spent <= inputs.max_evals // 2)
    if not again.any():
        return first
    objective, layout = call.objective, call.blueprint.layout
    bound = _kept.get((objective, UpperBound), lambda: UpperBound(objective, layout, inputs.data))
    second = drive(
        dataclasses.replace(
            call,
            objective=bound,
            inputs=inputs._replace(max_evals=inputs.max_evals - spent[again].max()),
            controls=dataclasses.replace(call.controls, checkpoint=None),
        )
    )
    second, values = _checked(second, call)
    second = _continuing(first, second, np.where(np.isfinite(second.fun), values, second.fun))

    def chosen(new: Any, old: Any) -> Any:
        return np.where(again.reshape(-1, *[1] * (old.ndim - 1)), new, old)

    return jax.tree.map(chosen, second, first)


def _continuing(first: Result, second: Result, values: Any) -> Result:
    """`second` with these values for its bounds on them, and with the counts of both searches."""
    history = second.history and second.history.replace(
        evals=second.history.evals + (first.nfev + first.ngev)[:, None],
        fun=np.where(
            second.history.fun == second.fun[:, None], values[:, None], second.history.fun
        ),
    )
    counts = {
        name: getattr(first, name) + getattr(second, name) for name in ("nit", "nfev", "ngev")
    }
    return second.replace(fun=values, history=history, **counts)
