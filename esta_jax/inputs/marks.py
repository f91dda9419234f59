"""`integrality` and `log`: booleans that mark some coordinates of the space."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from esta_jax.inputs.layout import Layout, is_traced
from esta_jax.inputs.space import Space, read_marks


def with_integrality(layout: Layout, space: Space, integrality: Any) -> Space:
    """The space with its whole coordinates marked, their bounds rounded inward and `x0` rounded."""
    integer, xp = read_marks("integrality", layout, integrality), jnp if is_traced(space) else np
    if integer is None:
        return space
    lower = xp.where(integer, xp.ceil(space.lower) + 0.0, space.lower)
    upper = xp.where(integer, xp.floor(space.upper), space.upper)
    if xp is np and np.any(lower > upper):
        i = int(np.argmax(lower > upper))
        raise ValueError(
            f"{layout.name(i)} is to be a whole number, but there is none from {space.lower[i]} to "
            f"{space.upper[i]}. Widen its bounds."
        )
    x0 = space.x0
    if x0 is not None:
        inside = (x0 >= space.lower) & (x0 <= space.upper)
        x0 = xp.where(integer & inside, xp.clip(xp.round(x0), lower, upper), x0)
    return Space(lower, upper, x0, integer)


def with_logarithms(layout: Layout, space: Space, log: Any) -> Space:
    """Traced bounds cannot be checked here."""
    marks = read_marks("log", layout, log)
    if marks is None:
        return space
    faults = {
        "is a whole number too. Choose one, or search for its exponent.": space.integer,
        "needs a lower bound above 0. The default solver searches from 0 without log.": (
            None if is_traced(space.lower) else space.lower <= 0
        ),
    }
    for reason, faulty in faults.items():
        if faulty is not None and np.any(marks & faulty):
            raise ValueError(
                f"log marks {layout.name(int(np.argmax(marks & faulty)))}, which {reason}"
            )
    return space._replace(log=marks)
