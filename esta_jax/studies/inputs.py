"""The solvers, problems and dimensions of a study, checked."""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from typing import Any

from esta_jax import problems as catalogue
from esta_jax.core import checks
from esta_jax.core.protocol import Solver
from esta_jax.problems import Problem, paper
from esta_jax.solvers import registry
from esta_jax.storage.describing import describe


def read_solvers(solvers: Any) -> dict[str, Solver]:
    """Each solver under its label."""
    if isinstance(solvers, Mapping):
        labelled = [(label, registry.resolve(solver)) for label, solver in solvers.items()]
    else:
        labelled = [(_label(one), one) for one in map(registry.resolve, listed("solvers", solvers))]
    labels = [label for label, _ in labelled]
    for label in listed("solvers", labels):
        if not isinstance(label, str) or not label:
            raise TypeError(f"A solver's label must be a string with some text, not {label!r}.")
        if labels.count(label) > 1:
            raise ValueError(
                f"Two solvers are called {label!r}. Drop one, or label them in a dict."
            )
    return dict(labelled)


def read_dims(dims: Any) -> list[int]:
    """One dimension or several."""
    return list(dict.fromkeys(checks.whole("dim", dim) for dim in listed("dims", dims)))


def read_problems(problems: Any, dims: list[int]) -> list[Problem]:
    """Names and functions of `dim` in every dimension, and each `Problem` as it is."""
    found = []
    for item in listed("problems", problems):
        if isinstance(item, str):
            found += [catalogue.get(name, dim) for name in problem_names(item) for dim in dims]
        elif callable(item):
            found += [_build(item, dim) for dim in dims]
        else:
            found.append(item)
    for problem in found:
        if not isinstance(problem, Problem) or not isinstance(problem.name, str):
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


def listed(name: str, value: Any) -> list[Any]:
    """One item or several, as a list that is not empty."""
    several = isinstance(value, Iterable) and not isinstance(value, str)
    items = list(value) if several and getattr(value, "shape", None) != () else [value]
    if not items:
        raise ValueError(f"{name} is empty. Give at least one.")
    return items


_PROBLEM_FORMS = (
    "A problem is a built-in name, a Problem(name, fun, lower, upper), or a function from dim to a "
    "Problem"
)


def _build(builder: Any, dim: int) -> Any:
    try:
        return builder(dim)
    except Exception as error:  # Most often an objective, given in the place of its Problem.
        raise TypeError(
            f"{_PROBLEM_FORMS}. For dim={dim}, {builder!r} raised {error!r}."
        ) from error


def _label(solver: Solver) -> str:
    """Such as `esta(samples=60)`: the name, and the settings that are not the default."""
    names = {kind: name for name, kind in registry.SOLVERS.items()}
    changed = [
        f"{field.name}={value}"
        for field in dataclasses.fields(solver)
        if (value := describe(getattr(solver, field.name))) != describe(field.default)
    ]
    name = names.get(type(solver), type(solver).__name__)
    return f"{name}({', '.join(changed)})" if changed else name
