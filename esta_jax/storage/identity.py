"""How a checkpoint knows its run: by its settings, and by the values that its functions give."""

import hashlib
import math
from typing import Any

import jax
import numpy as np

from esta_jax.engine.trial import Trial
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
        "solver": describe(blueprint.given),
        "number of trials": blueprint.trials,
        "shape of x": [list(one) for one in blueprint.layout.shapes],
        "box": _digest((inputs.space.lower, inputs.space.upper)),
        "x0": _digest(inputs.space.x0),
        "evaluated": _digest(call.evaluated),
        "integrality": _digest(inputs.space.whole),
        "log": _digest(inputs.space.log),
        "constraints": _digest(inputs.limits),
        "args": _digest(call.args),
        "key": np.asarray(inputs.key).tolist(),
        "target": float(inputs.target),
        "history": blueprint.history,
        "measurements": _digest(call.measurements),
    }


def probe(call: Call[Objective]) -> np.ndarray:
    """The functions' values at a few fixed points. They are NaN where the functions fail."""
    with library_settings():
        box = call.inputs.space.box()
        share = np.random.RandomState(0).random((_PROBES, box.size)).astype(box.dtype)
        points = np.asarray(box.clip(box.low * (1 - share) + box.high * share))
    return _values(call, points)


def has_its_value(call: Call[Objective], trials: Trial) -> bool:
    """Whether the saved best point still has its value. Far from it, a model may dwarf its data."""
    best = np.argmin(np.where(np.isfinite(trials.fun), trials.fun, np.inf))
    x, known, (lower, upper, _, whole, _) = trials.x[best], trials.fun[best], call.inputs.space
    if not np.isfinite(known) or call.blueprint.layout.seeds or call.was_given(x):
        return True
    # A value near 0 is all rounding. That is less than what a step of half the digits changes.
    eps, half = np.finfo(x.dtype).eps, np.nan_to_num(upper / 2 - lower / 2, posinf=1)
    step = 4 * eps**0.5 * np.maximum(np.abs(x), half) * (1 if whole is None else ~whole)
    points = np.clip([x, x - step, x + step], lower, upper).astype(x.dtype)
    here, *beside = _values(call, points)[:, 0]
    slack = eps**0.6 * abs(known) + np.max(np.nan_to_num(np.abs(np.array(beside) - here)))
    return bool(abs(here - known) <= slack)


def _values(call: Call[Objective], points: np.ndarray) -> np.ndarray:
    objective, data = call.objective, call.inputs.data
    width = 1 + sum(map(math.prod, objective.level_shapes))
    table = np.full((len(points), width), np.nan, points.dtype)
    for row, x in zip(table, points, strict=True):
        try:
            row[:] = np.hstack(jax.tree.leaves(objective.evaluate_safely(x, data)[:2]))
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


NOTHING = _digest(None)
