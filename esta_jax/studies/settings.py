"""Problems as plain data, which tells whether stored results belong to them."""

import hashlib
import json
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from esta_jax.inputs.layout import Layout
from esta_jax.inputs.space import Space
from esta_jax.problems import Problem

_PROBES = 4


def fingerprint(problem: Problem, layout: Layout, space: Space) -> dict[str, Any]:
    """A digest of the box, and the objective's values at a few fixed points of it."""
    lower, upper = np.asarray(space.lower), np.asarray(space.upper)
    share = np.random.RandomState(0).random((_PROBES, layout.size)).astype(layout.dtype)
    points = layout.unflatten(np.clip(lower * (1 - share) + upper * share, lower, upper))
    if problem.jit:
        values = jax.jit(jax.vmap(lambda x: problem.fun(x)))(points)
    else:
        values = [problem.fun(jax.tree.map(itemgetter(i), points)) for i in range(_PROBES)]
    return {
        "box": hashlib.sha256(lower.tobytes() + upper.tobytes()).hexdigest()[:16],
        "precision": layout.dtype.name,
        "probes": np.asarray(values, float).ravel().tolist(),
        **({} if problem.jit else {"jit": False}),
    }


def same(first: Any, second: Any) -> bool:
    """Whether two descriptions agree. Probes may differ by another machine's rounding."""
    if all(isinstance(one, dict) and one.keys() >= {"box", "probes"} for one in (first, second)):
        rounding = np.finfo(first["precision"]).eps ** 0.75
        return all(first.get(name) == second.get(name) for name in ("box", "jit")) and np.allclose(
            first["probes"], second["probes"], rtol=rounding, atol=0, equal_nan=True
        )
    return json.dumps(first, sort_keys=True) == json.dumps(second, sort_keys=True)
