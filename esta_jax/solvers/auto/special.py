"""`Auto` for a call that offers or wants more than one value and one answer."""

import dataclasses

from esta_jax.solvers.auto.solver import Auto


@dataclasses.dataclass(frozen=True)
class Special(Auto):
    """It lists so many `_minima`. If it `_takes_matrix`, it descends by Levenberg and Marquardt."""

    _takes_matrix: bool = False  # type: ignore[misc]
    _minima: int = 0  # type: ignore[misc]
