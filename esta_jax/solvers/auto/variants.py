"""Which variant of `Auto` serves a problem."""

from esta_jax.core.protocol import Features, Solver
from esta_jax.solvers.auto.solver import Auto
from esta_jax.solvers.auto.special import Special
from esta_jax.solvers.auto.surrogate.solver import modelled
from esta_jax.solvers.auto.under_constraints import UnderConstraints
from esta_jax.solvers.stochastic import Stochastic


def variant(solver: Auto, features: Features) -> Solver:
    settings = solver.tol, solver.patience, solver.width
    is_fit = solver._traits(features).derivatives == "gauss_newton"
    if features.is_stochastic:
        return Stochastic(*settings)
    if features.has_constraints:
        return UnderConstraints(*settings)
    if is_fit or features.minima:
        return Special(*settings, is_fit, features.minima)
    if features.is_external and not features.has_gradient:
        return modelled(solver, features.size)
    return solver
