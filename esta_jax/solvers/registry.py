"""Solvers by name."""

import functools
from collections.abc import Callable
from typing import Any

from esta_jax.baselines.clpso import CLPSO
from esta_jax.baselines.cmaes.solver import CMAES
from esta_jax.baselines.gl25 import GL25
from esta_jax.baselines.gwo import GWO
from esta_jax.baselines.kla import KLA
from esta_jax.baselines.lshade import LSHADE
from esta_jax.baselines.lsrtde import LSRTDE
from esta_jax.baselines.pga import PGA
from esta_jax.baselines.woa import WOA
from esta_jax.core import checks
from esta_jax.core.protocol import Solver
from esta_jax.solvers.auto.solver import Auto
from esta_jax.solvers.dasta import DaSTA
from esta_jax.solvers.esta import ESTA
from esta_jax.solvers.exsta import EXSTA
from esta_jax.solvers.population_esta import PopulationESTA
from esta_jax.solvers.posta import POSTA
from esta_jax.solvers.sta import STA

SOLVERS: dict[str, Callable[..., Solver]] = {
    "auto": Auto,
    "esta": ESTA,
    "exsta": EXSTA,
    "population-esta": PopulationESTA,
    "sta": STA,
    "dasta": DaSTA,
    "posta": POSTA,
    "cma-es": CMAES,
    "ipop-cma-es": functools.partial(CMAES, restarts="ipop"),
    "bipop-cma-es": functools.partial(CMAES, restarts="bipop"),
    "lshade": LSHADE,
    "l-srtde": LSRTDE,
    "clpso": CLPSO,
    "gl25": GL25,
    "gwo": GWO,
    "woa": WOA,
    "pga": PGA,
    "kla": KLA,
}
DEFAULT = "auto"


def resolve(solver: Any) -> Solver:
    """A configured solver, from a name or from itself."""
    if isinstance(solver, Solver):
        return solver
    if isinstance(solver, type) and issubclass(solver, Solver):
        raise TypeError(f"solver is the class {solver.__name__}. Call it: {solver.__name__}().")
    return SOLVERS[checks.one_of("solver", solver, SOLVERS)]()
