"""BBOB's problems, by number and by name."""

import re
import weakref

import jax
import numpy as np

from esta_jax.core import checks
from esta_jax.problems.coco import instances
from esta_jax.problems.coco.landscape import FORMULAS, Landscape
from esta_jax.problems.problem import Problem, read_only

NAMES = {f"bbob_f{function}": function for function in range(1, 25)}
# The time to make an instance grows with the cube of its dimension. COCO itself stops at 640.
MAX_DIM = 1_000
# COCO's generator is not defined for the seeds of much higher numbers.
MAX_INSTANCE = 1_000_000

# A study knows a built-in problem by its identity, so one that is in use is never built again.
_in_use: weakref.WeakValueDictionary[tuple[int, int, int], Problem] = weakref.WeakValueDictionary()


def bbob(function: int, dim: int, instance: int = 1) -> Problem:
    """One of the 24 noiseless BBOB functions in the box [-5, 5], with the values that COCO gives.

    Args:
        function: Its number, from 1 to 24.
        dim: The number of coordinates, from 2.
        instance: COCO's instance number, from 1. It decides the shift, the rotations and `f_min`.

    Examples:
        >>> problem = bbob(8, 10, instance=3)
        >>> problem.name, problem.f_min
        ('bbob_f8_i3', 98.62)
    """
    function = checks.integer("function", function)
    if function > len(NAMES):
        raise ValueError(f"BBOB's functions are numbered from 1 to {len(NAMES)}, not {function}.")
    dim = checks.integer("dim", dim, minimum=2, maximum=MAX_DIM)
    instance = checks.integer("instance", instance, maximum=MAX_INSTANCE)
    if (problem := _in_use.get((function, dim, instance))) is None:
        formula, parameters = instances.create(function, dim, instance)
        fun = Landscape(np.int32(FORMULAS.index(formula)), jax.tree.map(read_only, parameters))
        lower, upper = (read_only(np.full(dim, side)) for side in (-5.0, 5.0))
        name = f"bbob_f{function}_i{instance}"
        problem = Problem(name, fun, lower, upper, float(parameters.f_opt), parameters.x_opt)
        _in_use[function, dim, instance] = problem
    return problem


def numbers(name: object) -> tuple[int, int | None] | None:
    """The function and the instance in a name such as `bbob_f8_i3` or `bbob_f8`."""
    found = isinstance(name, str) and re.fullmatch(r"bbob_f(\d+)(?:_i(\d+))?", name.lower())
    return (int(found[1]), int(found[2]) if found[2] else None) if found else None
