"""A front for code that was written for SciPy's `differential_evolution` or `dual_annealing`."""

from esta_jax.scipy.front import state_transition

__all__ = ["state_transition"]
