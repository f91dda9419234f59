"""A global optimizer for JAX: give `minimize` a function and a box.

This file is the whole public surface. Names load on first use, so that `esta-jax --help` answers
without importing JAX.
"""

import importlib
import time
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from esta_jax import operators as operators
    from esta_jax import plots as plots
    from esta_jax import problems as problems
    from esta_jax import scipy as scipy
    from esta_jax import studies as studies
    from esta_jax.api.ask_tell import AskTell as AskTell
    from esta_jax.api.minimize import minimize as minimize
    from esta_jax.baselines.clpso import CLPSO as CLPSO
    from esta_jax.baselines.cmaes import CMAES as CMAES
    from esta_jax.baselines.gl25 import GL25 as GL25
    from esta_jax.baselines.gwo import GWO as GWO
    from esta_jax.baselines.kla import KLA as KLA
    from esta_jax.baselines.lshade import LSHADE as LSHADE
    from esta_jax.baselines.pga import PGA as PGA
    from esta_jax.baselines.woa import WOA as WOA
    from esta_jax.core.archive import Archive as Archive
    from esta_jax.core.box import Box as Box
    from esta_jax.core.protocol import Ask as Ask
    from esta_jax.core.protocol import Batch as Batch
    from esta_jax.core.protocol import Minima as Minima
    from esta_jax.core.protocol import Phase as Phase
    from esta_jax.core.protocol import Solver as Solver
    from esta_jax.core.protocol import Task as Task
    from esta_jax.core.state import State as State
    from esta_jax.core.status import Status as Status
    from esta_jax.fitting.curves import curve_fit as curve_fit
    from esta_jax.fitting.least_squares import least_squares as least_squares
    from esta_jax.fitting.likelihood import max_likelihood as max_likelihood
    from esta_jax.inputs.constraint import Constraint as Constraint
    from esta_jax.results.fits import Interval as Interval
    from esta_jax.results.history import History as History
    from esta_jax.results.result import Result as Result
    from esta_jax.runners.interrupts import Interrupted as Interrupted
    from esta_jax.solvers.auto.solver import Auto as Auto
    from esta_jax.solvers.dasta import DaSTA as DaSTA
    from esta_jax.solvers.esta import ESTA as ESTA
    from esta_jax.solvers.exsta import EXSTA as EXSTA
    from esta_jax.solvers.posta import POSTA as POSTA
    from esta_jax.solvers.sta import STA as STA

__version__ = "0.1.0"

# Sources that change after this are not the code that runs, which the disk cache must know.
_IMPORTED_AT = time.time()

_MODULES = ("operators", "plots", "problems", "scipy", "studies")
_HOMES = {
    "Archive": "core.archive",
    "Box": "core.box",
    "Ask": "core.protocol",
    "Batch": "core.protocol",
    "Minima": "core.protocol",
    "Phase": "core.protocol",
    "Solver": "core.protocol",
    "Task": "core.protocol",
    "State": "core.state",
    "Status": "core.status",
    "AskTell": "api.ask_tell",
    "Constraint": "inputs.constraint",
    "Interrupted": "runners.interrupts",
    "History": "results.history",
    "minimize": "api.minimize",
    "least_squares": "fitting.least_squares",
    "curve_fit": "fitting.curves",
    "max_likelihood": "fitting.likelihood",
    "Interval": "results.fits",
    "Result": "results.result",
    "Auto": "solvers.auto.solver",
    "ESTA": "solvers.esta",
    "EXSTA": "solvers.exsta",
    "STA": "solvers.sta",
    "DaSTA": "solvers.dasta",
    "POSTA": "solvers.posta",
    "CMAES": "baselines.cmaes",
    "LSHADE": "baselines.lshade",
    "CLPSO": "baselines.clpso",
    "GL25": "baselines.gl25",
    "GWO": "baselines.gwo",
    "WOA": "baselines.woa",
    "PGA": "baselines.pga",
    "KLA": "baselines.kla",
}

# Without `plots`, which needs an extra, and `scipy`, which would hide the user's own import.
__all__ = ["operators", "problems", "studies", *_HOMES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*_MODULES, *_HOMES, "__version__"])
