"""Why a trial ended."""

import enum


class Status(enum.IntEnum):
    """The values of `Result.status`. They are stored in files, so they never change."""

    CONVERGED = 0
    TARGET_REACHED = 1
    MAX_EVALS = 2
    NO_FINITE_VALUE = 3
    UNBOUNDED = 4
    INVALID_INPUT = 5
    INTERRUPTED = 6
    STALLED = 7
    NOISY = 8
    INFEASIBLE = 9
    INVALID_PHASE = 10
    ROUNDING = 11
    TOO_FEW_ROWS = 12
    RAISED = 13

    @property
    def message(self) -> str:
        """What happened, and what to try next."""
        return _MESSAGES[self]


# A trial under way, and one that waits before its last batches. Neither reaches a result.
RUNNING, PAUSED = -1, -2

_MESSAGES = {
    Status.CONVERGED: "The solver's own stopping rule was met.",
    Status.TARGET_REACHED: "The value reached the target.",
    Status.MAX_EVALS: "The budget ran out. Raise max_evals for a lower value, or to meet a "
    "constraint that this point misses.",
    Status.NO_FINITE_VALUE: "Every value was NaN or +inf. Check the objective, or give an x0 "
    "where it is finite. If it overflows in float32, turn on jax_enable_x64.",
    Status.UNBOUNDED: "The value is -inf at x, or x ran off along an open side. Check the "
    "objective's sign, or choose bounds that leave this x out.",
    Status.INVALID_INPUT: "The bounds, x0 or starts hold NaN, lower is above upper, x0 or a start "
    "is outside the box, or a bound is infinite and there is no x0.",
    Status.INTERRUPTED: "The run was stopped early. This is the best point so far.",
    Status.STALLED: "The value stopped improving or never varied, which is no sign of a minimum. "
    "See grad_norm.",
    Status.NOISY: "Noise hides any further gain. With stochastic=True, fun is the mean at x, and "
    "more patience may lower it. Otherwise fun is a lucky draw: pass stochastic=True, or fix the "
    "noise with a key or seed in args.",
    Status.INFEASIBLE: "No point met the constraints, and this one violates them least. Check "
    "the limits, or give a feasible x0.",
    Status.INVALID_PHASE: "The solver's state.phase is no index into its phases. Each tell must "
    "set it to a phase that phases() lists.",
    Status.ROUNDING: "The value is low only by rounding, since the objective's formula cancels at "
    "x. Use a stable form such as log1p, bounds that leave this x out, or jax_enable_x64.",
    Status.TOO_FEW_ROWS: "The group has fewer measurements than there are free parameters, and was "
    "not fitted. Fix or share some parameters.",
    Status.RAISED: "The model raised an error for this group. Fit its rows alone to see it.",
}
