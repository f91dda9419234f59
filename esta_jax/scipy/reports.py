"""A search as SciPy reports one: to a callback, and as an `OptimizeResult`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from esta_jax.core.status import Status
from esta_jax.inputs import differences
from esta_jax.inputs.call import Call
from esta_jax.results.result import Result
from esta_jax.scipy.sparing import SparingObjective

_EPSILON = np.finfo(float).eps


@dataclasses.dataclass
class Monitor:
    """Calls SciPy's kind of callback once for each iteration, and counts those.

    Attributes:
        tol: `differential_evolution`'s, by which `convergence` is measured.
    """

    callback: Callable[[OptimizeResult], Any] | None
    maxiter: int | None
    tol: float
    objective: SparingObjective
    nit: int = 0
    reason: str = "The search is under way."

    def __call__(self, result: Result) -> bool:
        if result.nit == self.nit:
            return False
        self.nit = int(result.nit)
        try:
            stops = self.callback and self.maxiter != 0 and self.callback(self.converted(result))
        except StopIteration:
            stops = True
        if stops:
            self.reason = "callback function requested stop early"
        elif self.maxiter is not None and self.nit >= self.maxiter:
            stops, self.reason = True, "Maximum number of iterations has been exceeded."
        return bool(stops)

    def converted(self, result: Result) -> OptimizeResult:
        status, objective = Status(int(result.status)), self.objective
        message = self.reason if status == Status.INTERRUPTED else status.message
        x, fun = np.array(result.x), float(result.fun)
        population, energies = objective.population(x, fun)
        found = OptimizeResult(
            x=x,
            fun=fun,
            success=bool(result.success),
            status=status,
            message=message.replace("max_evals", "maxfun"),
            nfev=objective.calls,
            njev=objective.gradient_calls,
            nhev=0,
            # With no iterations, SciPy still polishes its best starting point.
            nit=0 if self.maxiter == 0 else int(result.nit),
            population=population,
            population_energies=energies,
            convergence=self._convergence(energies, bool(result.success)),
        )
        if result.violation is not None:
            found.maxcv = found.constr_violation = float(result.violation)
            found.constr = objective.violations(x)
        return found

    def _convergence(self, energies: np.ndarray, has_converged: bool) -> float:
        """SciPy's measure. There as here, it passes 1 exactly when the search stops."""
        with np.errstate(all="ignore"):
            spread = np.std(energies) / (np.abs(np.mean(energies)) + _EPSILON)
        share = float(np.nan_to_num(self.tol / (spread + _EPSILON)))
        return max(share, np.nextafter(1, 2)) if has_converged else min(share, np.nextafter(1, 0))


def with_jac(found: OptimizeResult, call: Call[SparingObjective], spent: int) -> OptimizeResult:
    """With the gradient at `x`, by central differences within the box, if the budget has room."""
    objective, space = call.objective, call.inputs.space
    if not np.isfinite(found.fun) or spent + 2 * space.can_move.sum() > call.inputs.max_evals:
        return found
    value = np.array([found.fun])
    gradient = differences.central(lambda rows: objective.table(rows)[:, :1], found.x, value, space)
    found.jac, found.nfev = gradient[:, 0], objective.calls
    return found
