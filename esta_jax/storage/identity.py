"""How stored work knows its run: by its settings. `probes` and `witnesses` check its functions."""

import dataclasses
import functools
import hashlib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from esta_jax.core.protocol import ADDED_LATER
from esta_jax.inputs.call import Call


def identify(call: Call[Any]) -> dict[str, Any]:
    """All that decides the course of a run, apart from its functions and its budget."""
    inputs, static = call.inputs, call.static
    leaves = jax.tree.leaves_with_path(static.layout.unflatten(np.zeros(static.layout.size)))
    return {
        "precision": f"{static.layout.dtype} with {inputs.max_evals.dtype} counts",
        "solver": describe(static.given),
        "number of trials": static.trials,
        "shape of x": [list(one) for one in static.layout.shapes],
        "names of x": [jax.tree_util.keystr(p, simple=True, separator=".") for p, _ in leaves],
        "box": _digest((inputs.space.lower, inputs.space.upper)),
        "starts": _digest(inputs.starts),
        "x0": _digest(inputs.space.x0),
        "evaluated": _digest(call.evaluated),
        "integrality": _digest(inputs.space.integer),
        "log": _digest(inputs.space.log),
        "constraints": _digest(inputs.limits),
        "args": _digest(call.args),
        "key": np.asarray(inputs.key).tolist(),
        "target": float(inputs.target),
        "history": static.history,
        "measurements": _digest(call.measurements),
    }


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


def describe(value: Any) -> Any:
    """`value` as JSON holds it. A function or an unknown object is known by its name alone."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return describe(value.tolist())
    if isinstance(value, functools.partial):
        return describe([value.func, value.args, value.keywords])
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {
            field.name: getattr(value, field.name)
            for field in dataclasses.fields(value)
            if not (field.metadata == ADDED_LATER and getattr(value, field.name) == field.default)
        }
        return {"class": type(value).__name__, **describe(fields)}
    if isinstance(value, Mapping):
        return {str(name): describe(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    text = repr(value)  # An address would differ in the next process.
    return getattr(value, "__name__", type(value).__name__) if " at 0x" in text else text


def show(value: Any) -> str:
    """A description, short enough for an error message."""
    text = str(value)
    return text if len(text) <= 240 else f"{text[:240]}..."
