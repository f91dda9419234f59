"""`Auto` for a call that offers or wants more than one value and one answer."""

import dataclasses
from typing import Any

from esta_jax.core.protocol import Solver
from esta_jax.solvers.auto.solver import Auto


@dataclasses.dataclass(frozen=True)
class Special(Auto):
    """It lists so many `_minima`. If it `_takes_matrix`, it descends by Levenberg and Marquardt."""

    _takes_matrix: bool = False  # type: ignore[misc]
    _minima: int = 0  # type: ignore[misc]

    def _as_given(self) -> Solver:
        return Auto(self.tol, self.patience, self.width)


def can_be_special(solver: Solver) -> bool:
    """Not under constraints, nor a user's subclass, whose own methods would be lost."""
    return type(solver) in (Auto, Special)


def special(solver: Solver, **features: Any) -> Special:
    """`solver` with more features."""
    return Special(**dataclasses.asdict(solver) | features)
