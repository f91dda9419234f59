"""A low that is only the rounding of the objective's formula is no answer.

A search is drawn to such lows, since they may be far below the true minimum. Each answer that could
be one is checked, and the default solver then searches again on an upper bound of the true value.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from esta_jax.api.rounding import MARGIN, ErrorAnalysis, UpperBound
from esta_jax.core.loops import each
from esta_jax.core.status import Status
from esta_jax.core.units import epsilon
from esta_jax.inputs.call import Call
from esta_jax.inputs.objective import Objective
from esta_jax.inputs.python_objective import PythonObjective
from esta_jax.inputs.space import Space
from esta_jax.results.result import Result, discredited
from esta_jax.runners.routes import is_inside, run_trials
from esta_jax.xla.compiling import compile_one, guarded
from esta_jax.xla.placement import Placement, on_mesh_of
from esta_jax.xla.settings import library_settings
from esta_jax.xla.stores.cache import Recent

_CHECKED = np.array(
    [Status.CONVERGED, Status.TARGET_REACHED, Status.MAX_EVALS, Status.STALLED], np.int32
)
# An answer is compared with this many points across the box, and as many on the way to them.
_RIVALS = 12
# An error of this many times the value's own rounding comes from cancellation.
_CANCELLED = 1e3
# A rival is precise if it has this share of the answer's error.
_PRECISE = 1e-2
# An error of this share of the objective's rise over the box hides any minimum.
_SWAMPING = 0.1
# At a smooth minimum, the gradient amounts to less than this share of the objective across the box.
_FLAT = 1e-2

_kept: Recent[Any] = Recent(32)


def past_false_lows(result: Result, call: Call[Any]) -> Result:
    """The trials' result, where a false low is searched past or has the status `ROUNDING`."""
    if call.static.features.is_stochastic:  # A mean was not chosen for its low value.
        return result
    if not isinstance(call.objective, Objective):
        return _with_jagged_lows(result, call) if call.static.traits.is_default else result
    if is_inside(call):
        with on_mesh_of(call.inputs):
            is_possible = _analysis(call.objective).is_possible
            return _checked_in_trace(result, call) if is_possible else result
    if not (_may_be_false(result, call) and _analysis(call.objective).is_possible):
        return result
    result = _checked(result, call)[0]
    is_default = call.static.traits.is_default  # Any other solver runs just as it is published.
    return _searched_again(result, call) if is_default and not call.controls.max_time else result


def _analysis(objective: Objective) -> ErrorAnalysis:
    return _kept.get((objective, ErrorAnalysis), lambda: ErrorAnalysis(objective))


def _may_be_false(result: Result, call: Call[Objective]) -> bool:
    """A false low is no stationary point, so a smooth minimum is spared the check's compilation."""
    space = call.inputs.space
    lower, upper = space.lower, space.upper
    x, size = call.static.layout.flatten(result.x), np.abs(result.fun)
    with np.errstate(all="ignore"):
        width = np.where(np.isfinite(upper - lower), upper - lower, np.abs(x) + 1)
        if result.history is not None:
            # Some minima are 0, and some objectives have a large offset.
            first = np.max(
                result.history.fun, -1, where=result.history.fun < np.inf, initial=-np.inf
            )
            size = np.minimum(np.maximum(size, 1), first - result.fun)
        is_flat = result.grad_norm * width.max(-1) <= _FLAT * size
    is_free = np.all(((lower < x) & (x < upper)) | ~space.can_move, -1)
    return bool(np.any(_is_checked(result.status) & ~(is_flat & is_free)))


@library_settings()
def _checked(result: Result, call: Call[Objective]) -> tuple[Result, np.ndarray]:
    """With the status of each false low; and the objective's own value at each answer.

    All but the error analysis is NumPy's, since compiling it would take longer than many searches.
    """
    objective, data = call.objective, jax.device_put(call.inputs.data)
    points = call.static.layout.flatten(result.x)

    def compiled() -> Any:
        program = jax.jit(guarded(_analysis(objective).value_and_error))
        platform = Placement.of(None, data).platform
        return compile_one(program.lower(points[0], data), platform, is_rare=True)

    program = _kept.get((objective, tuple(array.sharding for array in data)), compiled)
    with np.errstate(all="ignore"):
        is_false, values = _judged(np, program, points, result.fun, call.inputs.space, data)
    return _marked(np, result, is_false), values


@library_settings()
def _checked_in_trace(result: Result, call: Call[Objective]) -> Result:
    judge = functools.partial(_judged, jnp, _analysis(call.objective).value_and_error)
    program = _kept.get((call.objective, _judged), lambda: jax.jit(guarded(judge)))
    answers = call.static.layout.flatten(result.x), result.fun, call.inputs.space
    return _marked(jnp, result, program(*lax.stop_gradient(answers), call.inputs.data)[0])


def _judged(
    xp: Any, value_and_error: Callable[..., Any], points: Any, funs: Any, space: Space, data: Any
) -> tuple[Any, Any]:
    """For each answer, whether it is a false low, and the objective's own value there."""

    def one(x: Any, fun: Any) -> tuple[Any, Any]:
        if xp is np:  # Only the host can spare the rivals' calls at no cost in compilation.
            value, error = map(np.asarray, value_and_error(x, data))
            if not _has_cancelled(value, error):
                return False, value
        rows = xp.vstack([x, _rivals(xp, x, space)])
        values, errors = each(xp, lambda y: value_and_error(y, data), rows)
        is_false = _is_false(xp, fun, errors[0], values[1:], errors[1:])
        return _has_cancelled(values[0], errors[0]) & is_false, values[0]

    return each(xp, one, points, funs)


def _marked(xp: Any, result: Result, is_false: Any) -> Result:
    return discredited(xp, result, is_false & _is_checked(result.status), Status.ROUNDING)


def _is_checked(status: Any) -> Any:
    return (status[:, None] == _CHECKED).any(1)


def _has_cancelled(values: Any, errors: Any) -> Any:
    return errors > _CANCELLED * epsilon(values) * abs(values)


def _is_false(xp: Any, fun: Any, error: Any, values: Any, errors: Any) -> Any:
    """Whether this `error` may be all that makes `fun` low, beside the rivals' values."""
    rises = values - fun
    # How much the objective rises over the box: a geometric mean, in which outliers barely count.
    is_usable = (rises[:_RIVALS] > 0) & (rises[:_RIVALS] < np.inf)
    rise = xp.exp(xp.log(xp.where(is_usable, rises[:_RIVALS], 1)).sum() / is_usable.sum())
    has_precise_match = xp.any((errors < _PRECISE * error) & (rises < MARGIN * error))
    return error > xp.where(has_precise_match, epsilon(values) ** (1 / 3), _SWAMPING) * rise


def _rivals(xp: Any, x: Any, space: Space) -> Any:
    """Points that are spread over the box, and then points that lie ever nearer to `x`."""
    turns = np.arange(1, _RIVALS + 1, dtype=x.dtype)[:, None]
    shares = turns * (xp.sqrt(xp.arange(x.size, dtype=x.dtype) + 0.382) % 1) % 1
    steps = epsilon(x) ** (turns / (2 * _RIVALS))

    def between(start: Any, end: Any, share: Any) -> Any:
        linear = start * (1 - share) + end * share
        if space.log is None:
            return linear
        return xp.where(space.log, start ** (1 - share) * end**share, linear)

    reach = 2 * xp.maximum(abs(x), 1)
    low = xp.where(xp.isfinite(space.lower), space.lower, x - reach)
    high = xp.where(xp.isfinite(space.upper), space.upper, x + reach)
    far = between(low, high, shares)
    points = xp.vstack([far, between(x, far, steps)])
    points = points if space.integer is None else xp.where(space.integer, xp.round(points), points)
    return xp.clip(points, space.lower, space.upper).astype(x.dtype)


def _searched_again(first: Result, call: Call[Objective]) -> Result:
    """The trials at a false low, if half of their budget is left. The others stay as they are."""
    inputs, spent = call.inputs, first.nfev + first.ngev
    again = (first.status == Status.ROUNDING) & (spent <= inputs.max_evals // 2)
    if not again.any():
        return first
    objective, layout = call.objective, call.static.layout
    bound = _kept.get((objective, UpperBound), lambda: UpperBound(objective, layout, inputs.data))
    second = run_trials(
        dataclasses.replace(
            call,
            objective=bound,
            inputs=inputs._replace(max_evals=inputs.max_evals - spent[again].max()),
            controls=dataclasses.replace(call.controls, checkpoint=None),
        )
    )
    second, values = _checked(second, call)
    second = _continuing(first, second, np.where(np.isfinite(second.fun), values, second.fun))

    if first.is_local_minimum is None:  # It is from an older checkpoint.
        second = second.replace(is_local_minimum=None, unseen=None)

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


_ENDED_ITSELF = (Status.CONVERGED, Status.TARGET_REACHED, Status.STALLED)
# The multiples of that coordinate which are evaluated. The answer itself goes in their middle.
_FACTORS = np.geomspace(1 / 4, 4, 12)
# A minimum that more local searches agree on is no accident.
_MOST_HITS = 2
# The jumps must be this share of the value, and each this share of the largest.
_MATERIAL, _CLEAR = 1e-3, 0.05


def _with_jagged_lows(result: Result, call: Call[PythonObjective]) -> Result:
    """For a Python function, whose rounding only its values can show. The calls count in `nfev`.

    Its false lows lie where a coordinate is almost 0 beside its side of the box, and the values
    jump up and down along it. Around a true minimum they fall and then rise, whatever its scale.
    """
    space, layout = call.inputs.space, call.static.layout
    nfev, x = result.nfev.copy(), layout.flatten(result.x)
    eps = np.finfo(layout.dtype).eps
    with np.errstate(all="ignore"):
        shares = np.abs(x) / (space.upper - space.lower)
    is_linear = space.can_move if space.log is None else space.can_move & ~space.log
    shares = np.where((shares > 0) & is_linear, shares, 1)
    is_suspect = np.isin(result.status, _ENDED_ITSELF) & (shares.min(-1) < eps**0.6)
    is_suspect &= nfev + result.ngev <= call.inputs.max_evals - len(_FACTORS)
    is_suspect &= np.abs(result.fun) > eps**0.5  # A minimum of 0 is often at 0.
    is_suspect &= np.asarray(result.hits) <= _MOST_HITS
    for trial in np.flatnonzero(is_suspect):
        points = np.tile(x[trial], (len(_FACTORS), 1))
        points[:, np.argmin(shares[trial])] *= _FACTORS
        nfev[trial] += len(points)
        values = call.objective.table(points.clip(space.lower, space.upper))[:, 0]
        is_suspect[trial] = _is_jagged(values, float(result.fun[trial]))
    return _marked(np, result.replace(nfev=nfev), is_suspect)


def _is_jagged(values: np.ndarray, lowest: float) -> bool:
    values = np.insert(values, len(values) // 2, lowest)
    jumps = np.diff(values[np.isfinite(values)])
    largest = np.max(np.abs(jumps), initial=0)
    turns = np.count_nonzero(np.diff(np.sign(jumps[np.abs(jumps) > _CLEAR * largest])))
    return bool(turns > 1 and largest > _MATERIAL * abs(lowest))
