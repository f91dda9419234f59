"""Test problems: plain functions with a box, which know no solver."""

import dataclasses
import functools

from esta_jax.core import checks
from esta_jax.problems import paper
from esta_jax.problems.clusters import lennard_jones
from esta_jax.problems.coco import suite
from esta_jax.problems.coco.suite import bbob
from esta_jax.problems.competitions import suite as cec_suite
from esta_jax.problems.competitions.suite import cec
from esta_jax.problems.localization import Localization
from esta_jax.problems.problem import Problem

__all__ = ["Localization", "Problem", "bbob", "cec", "get", "lennard_jones", "names"]

MAX_DIM = 1_000_000

_ANCHORS = {"localization": "border", "localization_hard": "corners"}


def names() -> list[str]:
    """The names that `get` knows. The first fifteen are also `F1` to `F15`."""
    return [*paper.BUILDERS, *_ANCHORS, "lennard_jones"]


def get(name: str, dim: int) -> Problem:
    """A built-in problem in `dim` dimensions, by name or number in any letter case.

    `dim` always counts coordinates: 200 for 100 sensors, and 39 for a cluster of 13 atoms.
    `bbob_f8_i3` is `bbob(8, dim, 3)`, and `bbob_f8` is its first instance. `cec2022_f3` is
    `cec(2022, 3, dim)`.

    >>> problem = get("F2", 30)
    >>> problem.name, float(problem.fun(problem.x_min))
    ('rosenbrock', 0.0)
    """
    if numbered := suite.numbers(name):
        function, instance = numbered
        return bbob(function, dim, 1 if instance is None else instance)
    if year_and_function := cec_suite.numbers(name):
        return cec(*year_and_function, dim)
    name = checks.one_of("problem", name, [*paper.IDS, *names()])
    name = paper.IDS.get(name, name)
    return _build(name, checks.integer("dim", dim, 2 if name == "rosenbrock" else 1, MAX_DIM))


@functools.lru_cache(maxsize=128)
def _build(name: str, dim: int) -> Problem:
    # The same function object each time, so that `minimize` reuses its compiled program.
    if name in paper.BUILDERS:
        return paper.BUILDERS[name](dim)
    if name == "lennard_jones":
        return lennard_jones(_count_points(name, dim, "atoms", each=3, fewest=2))
    sensors = _count_points(name, dim, "sensors", each=2, fewest=1)
    # The range is 0.3 at 100 sensors, and gives a sensor as many neighbours at any other count.
    network = Localization.random(sensors, _ANCHORS[name], radio_range=3 / sensors**0.5)
    return dataclasses.replace(network, name=name)


def _count_points(name: str, dim: int, points: str, each: int, fewest: int) -> int:
    if dim % each or dim < each * fewest:
        raise ValueError(
            f"dim counts coordinates, so for {name} it is a multiple of {each}, from "
            f"{each * fewest}, not {dim}. For {max(dim, fewest)} {points}, use "
            f"{each * max(dim, fewest)}."
        )
    return dim // each
