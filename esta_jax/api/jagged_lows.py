"""False lows of a Python function, whose rounding only its values can show.

They lie where a coordinate is almost 0 beside its side of the box, and the values jump up and down
along it. Around a true minimum they fall and then rise, whatever its scale.
"""

import numpy as np

from esta_jax.core.status import Status
from esta_jax.inputs.call import Call
from esta_jax.inputs.python_objective import PythonObjective
from esta_jax.results.result import Result

_ENDED_ITSELF = (Status.CONVERGED, Status.TARGET_REACHED, Status.STALLED)
# The multiples of that coordinate which are evaluated. The answer itself goes in their middle.
_FACTORS = np.geomspace(1 / 4, 4, 12)
# A minimum that more searchers agree on is no accident.
_MOST_HITS = 2
# The jumps must be this share of the value, and each this share of the largest.
_MATERIAL, _CLEAR = 1e-3, 0.05


def with_jagged_lows(result: Result, call: Call[PythonObjective]) -> Result:
    """With the status `ROUNDING` for each such trial. The calls that show it count in `nfev`."""
    space, layout = call.inputs.space, call.static.layout
    status, nfev, x = result.status.copy(), result.nfev.copy(), layout.flatten(result.x)
    eps = np.finfo(layout.dtype).eps
    with np.errstate(all="ignore"):
        shares = np.abs(x) / (space.upper - space.lower)
    is_linear = space.can_move if space.log is None else space.can_move & ~space.log
    shares = np.where((shares > 0) & is_linear, shares, 1)
    is_suspect = np.isin(status, _ENDED_ITSELF) & (shares.min(-1) < eps**0.6)
    is_suspect &= nfev + result.ngev <= call.inputs.max_evals - len(_FACTORS)
    is_suspect &= np.abs(result.fun) > eps**0.5  # A minimum of 0 is often at 0.
    is_suspect &= np.asarray(result.hits) <= _MOST_HITS
    for trial in np.flatnonzero(is_suspect):
        points = np.tile(x[trial], (len(_FACTORS), 1))
        points[:, np.argmin(shares[trial])] *= _FACTORS
        tables = call.objective.measure(points.clip(space.lower, space.upper))
        nfev[trial] += len(points)
        if _is_jagged(np.concatenate(list(tables))[:, 0], float(result.fun[trial])):
            status[trial] = Status.ROUNDING
    success = result.success & (status != Status.ROUNDING)
    return result.replace(status=status, success=success, nfev=nfev)


def _is_jagged(values: np.ndarray, lowest: float) -> bool:
    values = np.insert(values, len(values) // 2, lowest)
    jumps = np.diff(values[np.isfinite(values)])
    largest = np.max(np.abs(jumps), initial=0)
    turns = np.count_nonzero(np.diff(np.sign(jumps[np.abs(jumps) > _CLEAR * largest])))
    return bool(turns > 1 and largest > _MATERIAL * abs(lowest))
