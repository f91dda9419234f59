"""What `Auto` does for the mean of a noisy function."""

from esta_jax.solvers.stochastic.search import check_patience, phases, report, start, warm_start

__all__ = ["check_patience", "phases", "report", "start", "warm_start"]
