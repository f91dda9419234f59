"""CEC's problems, by number and by name."""

import os
import re
from collections.abc import Iterable

import jax
import numpy as np
from jax import Array

from esta_jax.core import checks
from esta_jax.problems import pairs
from esta_jax.problems.choice import Choice
from esta_jax.problems.competitions import formulas
from esta_jax.problems.competitions.data import find_folder, read_frames
from esta_jax.problems.competitions.definitions import SUITES
from esta_jax.problems.competitions.landscapes import Composition, Frame, Hybrid, Landscape, Simple
from esta_jax.problems.problem import Problem, read_only

_BOUND = 100.0
# More would save little, and delay the first result.
_MOST_IN_A_PROGRAM = 12

# By name and data. One object for each lets a study know it, and `minimize` reuse its program.
_built: dict[tuple[str, bytes], Problem] = {}


def cec(year: int, function: int, dim: int, data: str | os.PathLike[str] | None = None) -> Problem:
    """A function of CEC 2017 or 2022 in the box [-100, 100], as the organisers' code computes it.

    Args:
        year: 2017 or 2022.
        function: Its number, from 1 to 30 in 2017 and from 1 to 12 in 2022.
        dim: 10 or 20 in 2022, and 10, 30, 50 or 100 in 2017. Most functions also have 2 and 20.
        data: The organisers' folder `input_data` of that year, or the folder that holds it. By
            default, the copy that `pip install 'esta-jax[cec]'` brings.
    """
    year, function = checks.integer("year", year), checks.integer("function", function)
    if year not in SUITES:
        raise ValueError(f"year must be 2017 or 2022, not {year}.")
    dims, functions = SUITES[year]
    if function > len(functions):
        raise ValueError(f"CEC {year} has the functions 1 to {len(functions)}, not {function}.")
    if (dim := checks.integer("dim", dim)) not in dims:
        raise ValueError(f"CEC {year} has the dimensions {', '.join(map(str, dims))}, not {dim}.")

    f_min, landscape = list(functions.items())[function - 1]
    parts: list[Landscape] = [landscape]
    if isinstance(landscape, Composition):
        parts = [component.landscape for component in landscape.components]
    is_shuffled = isinstance(parts[0], Hybrid)
    frames = read_frames(find_folder(year, data), function, dim, len(parts), is_shuffled)
    name = f"cec{year}_f{function}"
    content = b"".join(array.tobytes() for frame in frames for array in frame)
    return _built.setdefault((name, content), _problem(name, landscape, frames, float(f_min)))


def numbers(name: object) -> tuple[int, int] | None:
    """The year and the function in a name such as `cec2022_f3`."""
    found = isinstance(name, str) and re.fullmatch(r"cec(\d+)_f(\d+)", name.lower())
    return (int(found[1]), int(found[2])) if found else None


def names(word: str) -> list[str]:
    """The problems that `cec2022`, `cec2022_f3` or `cec2022_f1-f5` stands for."""
    found = re.fullmatch(r"cec(\d+)(?:_f(\d+)(?:-(?:cec\1_)?f(\d+))?)?", word.lower())
    if found and (year := int(found[1])) in SUITES:
        count = len(SUITES[year].functions)
        first, last = int(found[2] or 1), int(found[3] or found[2] or count)
        if 1 <= first <= last <= count:
            return [f"cec{year}_f{function}" for function in range(first, last + 1)]
    raise ValueError(
        f"Unknown problem {word!r}. The suite cec2017 has the functions 1 to 30, and cec2022 has 1 "
        "to 12: write cec2022 for all, and cec2022_f3 or cec2022_f1-f5 for some."
    )


def choices(problems: Iterable[object]) -> dict[Problem, Choice]:
    """For those that are CEC's, the same objectives in groups that share a compiled program."""
    built = set(_built.values())
    found: dict[Problem, Choice] = {}
    own = [one for one in problems if isinstance(one, Problem) and one in built]
    for dim in {len(problem.lower) for problem in own}:
        alike = [problem for problem in own if len(problem.lower) == dim]
        for first in range(0, len(alike) - 1, _MOST_IN_A_PROGRAM):
            group = alike[first : first + _MOST_IN_A_PROGRAM]
            funs = tuple(problem.fun for problem in group)
            found |= {problem: Choice(np.int32(i), funs) for i, problem in enumerate(group)}
    return found


def _problem(name: str, landscape: Landscape, frames: list[Frame], f_min: float) -> Problem:
    @jax.jit  # So that a plain call is one program.
    def values(columns: Array) -> Array:
        return landscape(columns, *frames) + f_min

    x_min, dim = frames[0].shift, len(frames[0].shift)
    if landscape == Simple(formulas.levy_off_centre):
        x_min = x_min + np.linalg.solve(frames[0].rotation, np.ones(dim))
    fun = pairs.objective(dim, values, jax.value_and_grad(lambda x: values(x[:, None])[0]))
    lower, upper = (read_only(np.full(dim, side)) for side in (-_BOUND, _BOUND))
    return Problem(name, fun, lower, upper, f_min, read_only(x_min.copy()))
