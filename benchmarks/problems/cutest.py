"""Thirty small problems of the CUTEst collection, as the package `sif2jax` has them in JAX.

SLSQP reaches the stated optimum of each of these, and never goes below it.
"""

import importlib
import importlib.util
import sys
import types
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems.designs import Design

_HOCK_SCHITTKOWSKI = "7 10 15 18 24 26 29 36 39 43 44 46 57 60 61 63 66 73 77 79 95 98 100 113"
NAMES = ["BYRDSPHR", "GIGOMEZ2", "MINMAXRB", "PORTFL1", "MATRIX2", "BT8"]
NAMES += [f"HS{number}" for number in _HOCK_SCHITTKOWSKI.split()]


def cutest(name: str) -> Design:
    problem = getattr(_module(name.lower()), name)()
    x0 = np.asarray(problem.y0, float)

    def parts(x: Any) -> list[Any]:
        """The equalities, and the inequalities, which are met from 0 up."""
        return [
            jnp.hstack([jnp.zeros(0), *map(jnp.ravel, jax.tree.leaves(part))])
            for part in problem.constraint(x)
        ]

    equalities, inequalities = map(len, parts(jnp.asarray(x0)))
    lower, upper = problem.bounds or (-np.inf, np.inf)
    return Design(
        fun=lambda x: problem.objective(x, problem.args),
        levels=lambda x: jnp.hstack(parts(x)),
        floor=0,
        ceiling=np.repeat([0, np.inf], [equalities, inequalities]),
        lower=np.broadcast_to(lower, x0.shape).tolist(),
        upper=np.broadcast_to(upper, x0.shape).tolist(),
        best=float(problem.expected_objective_value),
        x0=np.clip(x0, lower, upper).tolist(),
    )


def _module(name: str) -> types.ModuleType:
    """One problem's file alone: importing the whole package takes minutes."""
    spec = importlib.util.find_spec("sif2jax") if "sif2jax" not in sys.modules else None
    if spec is None and "sif2jax" not in sys.modules:
        raise SystemExit("The CUTEst problems need: pip install --no-deps sif2jax equinox")
    root = Path((spec.submodule_search_locations if spec else sys.modules["sif2jax"].__path__)[0])
    (file,) = root.glob(f"cutest/_[cq]*/{name}.py")
    parts = file.relative_to(root.parent).with_suffix("").parts
    for depth in range(1, len(parts)):
        package = types.ModuleType(".".join(parts[:depth]))
        package.__path__ = [str(root.parent.joinpath(*parts[:depth]))]
        sys.modules.setdefault(package.__name__, package)
    return importlib.import_module(".".join(parts))
