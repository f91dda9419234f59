"""How a checkpoint knows its run: by its settings, and by the values that its functions give."""

import hashlib
import math
from typing import Any

import jax
import numpy as np

from esta_jax.inputs.call import Call
from esta_jax.inputs.objective import Objective
from esta_jax.storage.describing import describe
from esta_jax.xla import callbacks
from esta_jax.xla.settings import library_settings

_PROBES = 4


def identify(call: Call[Any]) -> dict[str, Any]:
    """All that decides the course of a run, apart from its functions and its budget."""
    inputs, blueprint = call.inputs, call.blueprint
    return {
        "precision": f"{blueprint.layout.dtype} with {inputs.max_evals.dtype} counts",
        "solver": describe(blueprint.solver._as_given()),
        "number of trials": blueprint.trials,
        "shape of x": [list(one) for one in blueprint.layout.shapes],
        "box": _digest((inputs.space.lower, inputs.space.upper)),
        "x0": _digest(inputs.space.x0),
        "integrality": _digest(inputs.space.whole),
        "constraints": _digest(inputs.limits),
        "args": _digest(call.args),
        "key": np.asarray(inputs.key).tolist(),
        "target": float(inputs.target),
        "history": blueprint.history,
    }


def probe(call: Call[Objective]) -> np.ndarray:
    """The functions' values at a few fixed points. They are NaN where the functions fail."""
    objective, inputs = call.objective, call.inputs
    with library_settings():
        box = inputs.space.box()
        share = np.random.RandomState(0).random((_PROBES, box.size)).astype(box.dtype)
        points = np.asarray(box.clip(box.low * (1 - share) + box.high * share))
    table = np.full((_PROBES, 1 + sum(map(math.prod, objective.level_shapes))), np.nan, box.dtype)
    for row, x in zip(table, points, strict=True):
        try:
            row[:] = np.hstack(jax.tree.leaves(objective.evaluate_safely(x, inputs.data)[:2]))
        except callbacks.RUNTIME_ERRORS as error:
            if callbacks.as_failure(error) is None:
                raise
    return table


def alike(known: np.ndarray | None, values: np.ndarray) -> bool:
    """Whether values are those known, but for another machine's or another batch's rounding."""
    if known is None or known.shape != values.shape:
        return False
    eps = float(np.finfo(values.dtype).eps)
    return np.allclose(known, values, rtol=eps**0.6, atol=0, equal_nan=True)


def _digest(tree: Any) -> str:
    """Of the numbers and the text in `tree`. Other objects are judged by the values they give."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        if isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | str):
            array = np.asarray(leaf)
            if array.dtype != object:
                digest.update(repr(array.shape).encode() + array.tobytes())
    return "#" + digest.hexdigest()[:16]
