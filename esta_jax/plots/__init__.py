"""Figures. Each function draws on `ax`, or on a new figure of pyplot's, and returns the axes.

They need matplotlib, which the extra `plot` installs and only this package imports.
"""

import importlib.util

if importlib.util.find_spec("matplotlib") is None:
    raise ModuleNotFoundError(
        "Figures need matplotlib. Install it, or esta-jax with the extra [plot].", name="matplotlib"
    )

from esta_jax.plots.clouds import candidates
from esta_jax.plots.curves import convergence, solved
from esta_jax.plots.evidence import ecdf, ranks
from esta_jax.plots.fits import fit
from esta_jax.plots.intervals import profiles
from esta_jax.plots.minima import minima
from esta_jax.plots.networks import sensors
from esta_jax.plots.paths import factors, landscape

__all__ = [
    "candidates",
    "convergence",
    "ecdf",
    "factors",
    "fit",
    "landscape",
    "minima",
    "profiles",
    "ranks",
    "sensors",
    "solved",
]
