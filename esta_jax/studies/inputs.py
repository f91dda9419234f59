"""The solvers, problems and dimensions of a study, checked."""

import collections
import dataclasses
import itertools
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from esta_jax import problems as catalogue
from esta_jax.baselines.evosax import Evosax
from esta_jax.core import checks
from esta_jax.core.protocol import Solver
from esta_jax.problems import Problem, paper
from esta_jax.problems.coco import suite
from esta_jax.problems.competitions import suite as cec_suite
from esta_jax.solvers import registry
from esta_jax.storage.identity import describe

MAX_CELLS = 100_000
# Counted over all of a study's cells of the BBOB suite.
MAX_INSTANCES = 100_000
# The most items in any list that a study takes.
_MAX_LISTED = 1_000_000


class SuiteFunction(NamedTuple):
    """A function of BBOB, whose instances the trials of a cell divide among them."""

    name: str
    dim: int


def read_solvers(solvers: Any) -> dict[str, Solver]:
    """Each solver under its label."""
    if isinstance(solvers, Mapping):
        labelled = [(label, registry.resolve(solver)) for label, solver in solvers.items()]
    else:
        labelled = [(_label(one), one) for one in map(registry.resolve, listed("solvers", solvers))]
    labels = listed("solvers", [label for label, _ in labelled])
    counts = collections.Counter(map(str, labels))
    for label in labels:
        if not isinstance(label, str) or not label:
            raise TypeError(f"A solver's label must be a string with some text, not {label!r}.")
        if counts[label] > 1:
            raise ValueError(
                f"Two solvers are called {label!r}. Drop one, or label them in a dict."
            )
    return dict(labelled)


def read_dims(dims: Any) -> list[int]:
    """One dimension or several."""
    dims = [checks.integer("dim", dim, maximum=catalogue.MAX_DIM) for dim in listed("dims", dims)]
    checks.integer("The sum of dims", sum(set(dims)), maximum=catalogue.MAX_DIM)
    return list(dict.fromkeys(dims))


def read_instances(instances: Any) -> list[int]:
    """Numbers, or a text such as `"1-5,71-80"`."""
    if isinstance(instances, str):
        spans = [re.fullmatch(r"(\d+)(?:-(\d+))?", word.strip()) for word in instances.split(",")]
        ranges = [span and range(int(span[1]), int(span[2] or span[1]) + 1) for span in spans]
        if not all(ranges):
            raise ValueError(f"Write instances as in 1-5,71-80, not {instances!r}.")
        instances = itertools.chain(*filter(None, ranges))
    numbers = listed("instances", instances, MAX_INSTANCES)
    return [checks.integer("instance", one, maximum=suite.MAX_INSTANCE) for one in numbers]


def read_problems(problems: Any, dims: list[int]) -> list[Problem | SuiteFunction]:
    """Names and functions of `dim` in every dimension, and each `Problem` as it is."""
    found: list[Any] = []
    for item in listed("problems", problems):
        if isinstance(item, str):
            names = [name for word in item.split(",") for name in _names(word.strip())]
            found += [
                SuiteFunction(name, dim) if name in suite.NAMES else catalogue.get(name, dim)
                for name in names
                for dim in dims
            ]
        elif callable(item):
            found += [_build(item, dim) for dim in dims]
        else:
            found.append(item)
    for problem in found:
        if not isinstance(problem, Problem | SuiteFunction) or not isinstance(problem.name, str):
            raise TypeError(f"{_PROBLEM_FORMS}, not {problem!r}.")
    return list(dict.fromkeys(found))


def problem_names(text: str) -> list[str]:
    """The built-in problems in a text such as `"F1-F5,trid"`."""
    names = []
    for word in map(str.strip, text.split(",")):
        span = re.fullmatch(r"(F\d+)-(F\d+)", word, re.IGNORECASE)
        if span is None:
            name = checks.one_of("problem", word, [*paper.IDS, *catalogue.names()])
            names.append(paper.IDS.get(name, name))
            continue
        first, last = (int(checks.one_of("problem", end, paper.IDS)[1:]) for end in span.groups())
        if first > last:
            raise ValueError(f"The range {word} is empty. Write F{last}-F{first}.")
        names += list(paper.IDS.values())[first - 1 : last]
    return names


def listed(name: str, value: Any, limit: int = _MAX_LISTED) -> list[Any]:
    """One item or several, as a list that is not empty."""
    several = isinstance(value, Iterable) and not isinstance(value, str)
    several = several and getattr(value, "shape", None) != ()
    items = list(itertools.islice(value, limit + 1)) if several else [value]
    if len(items) > limit:
        raise ValueError(f"{name} has more entries than the limit of {limit:,}.")
    if not items:
        raise ValueError(f"{name} is empty. Give at least one.")
    return items


_PROBLEM_FORMS = (
    "A problem is a built-in name, a Problem(name, fun, lower, upper), or a function from dim to a "
    "Problem"
)


def _names(word: str) -> list[str]:
    """`problem_names`, and those of BBOB and CEC."""
    if word.lower().startswith("cec"):
        return cec_suite.names(word)
    if not word.lower().startswith("bbob"):
        return problem_names(word)
    if word.lower() == "bbob":
        return list(suite.NAMES)
    if (numbers := suite.numbers(word)) and numbers[1] is not None:
        return [word]
    span = re.fullmatch(r"bbob_f(\d+)(?:-(?:bbob_)?f(\d+))?", word.lower())
    first, last = (int(span[1]), int(span[2] or span[1])) if span else (0, 0)
    if not 1 <= first <= last <= len(suite.NAMES):
        raise ValueError(
            f"Unknown problem {word!r}. BBOB has the functions 1 to 24: write bbob for all, "
            "bbob_f8 or bbob_f1-f5 for some, or bbob_f8_i3 for one instance."
        )
    return list(suite.NAMES)[first - 1 : last]


def _build(builder: Any, dim: int) -> Any:
    try:
        return builder(dim)
    except Exception as error:  # Most often an objective, given in the place of its Problem.
        raise TypeError(
            f"{_PROBLEM_FORMS}. For dim={dim}, {builder!r} raised {error!r}."
        ) from error


def _label(solver: Solver) -> str:
    """Such as `esta(samples=60)`: the name, and the settings that are not the default."""
    if isinstance(solver, Evosax):
        return repr(solver)
    name, usual = type(solver).__name__, None
    for known, make in registry.SOLVERS.items():  # A name that fixes a setting comes later.
        kind: Any = getattr(make, "func", make)
        fixed = getattr(make, "keywords", {}).items()
        if kind is type(solver) and all(getattr(solver, key) == value for key, value in fixed):
            name, usual = known, make()
        elif isinstance(solver, kind) and usual is None:
            usual = kind()

    def default(field: dataclasses.Field[Any]) -> Any:
        return getattr(usual, field.name, None) if field.default is None else field.default

    changed = [
        f"{field.name}={value}"
        for field in dataclasses.fields(solver)
        if (value := describe(getattr(solver, field.name))) != describe(default(field))
    ]
    return f"{name}({', '.join(changed)})" if changed else name
