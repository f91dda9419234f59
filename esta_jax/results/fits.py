"""A fit at a glance: its values with their errors, the strong correlations, and the reduced χ²."""

import math
from typing import Any

import jax
import numpy as np

# The values of `Result.held`. They are stored in files, so they never change.
FREE, FIXED, ON_A_BOUND, WHOLE = range(4)

_NOTES = {FIXED: "fixed", ON_A_BOUND: "on its bound", WHOLE: "a whole number"}
_STRONG, _MOST_PAIRS, _MOST_ROWS = 0.9, 5, 40


def note(held: int, error: float) -> str:
    """Why a parameter has no standard error, if there is a reason in the parameter."""
    return _NOTES.get(held, "not determined by the data" * math.isinf(error))


def table(fit: Any) -> list[tuple[str, ...]]:
    """A header and a row for each parameter, from one trial's `Result` of NumPy arrays."""
    names, values, errors, held = _names(fit), *map(_flat, (fit.x, fit.stderr, fit.held))
    rows: list[tuple[str, ...]] = [
        (name, f"{value:.10g}", f"{error:.5g}" * math.isfinite(error), note(code, error))
        for name, value, error, code in zip(names[:_MOST_ROWS], values, errors, held, strict=False)
    ]
    rest = [(f"... and {len(names) - _MOST_ROWS} more", "", "", "")] * (len(names) > _MOST_ROWS)
    return [("parameter", "value", "standard error", ""), *rows, *rest]


def remarks(fit: Any) -> list[str]:
    """The lines under the table."""
    names, errors = _names(fit), _flat(fit.stderr)
    with np.errstate(all="ignore"):
        correlations = np.triu(np.nan_to_num(fit.covariance / errors / errors[:, None]), 1)
    strong = sorted(
        np.argwhere(np.abs(correlations) >= _STRONG), key=lambda pair: -abs(correlations[*pair])
    )
    return [
        *(
            f"correlation of {names[i]} and {names[j]}: {correlations[i, j]:+.4f}"
            for i, j in strong[:_MOST_PAIRS]
        ),
        f"reduced chi-square {fit.reduced_chi2:.6g}, with {fit.dof} degrees of freedom",
    ]


def rivals(result: Any, best: Any) -> list[str]:
    """A line, if trials fit as well as `best` at parameters that its errors would rule out."""
    count, close = np.size(result.fun), np.finfo(best.fun.dtype).eps ** 0.5
    x, errors = (
        np.hstack([np.reshape(leaf, (count, -1)) for leaf in jax.tree.leaves(tree)])
        for tree in (result.x, result.stderr)
    )
    own = _flat(best.x)
    with np.errstate(invalid="ignore"):
        is_tied = np.ravel(np.abs(result.fun - best.fun) < close * best.fun)
        reach = errors + _flat(best.stderr) + close * np.abs(own)
        differs = is_tied[:, None] & (np.abs(x - own) > reach)
    if not differs.any():
        return []
    trial, place = np.argwhere(differs)[0]
    return [
        f"another fit is as good, in {differs.any(1).sum()} of {count} trials: "
        f"trial {trial} has {_names(best)[place]} = {x[trial, place]:.6g}"
    ]


def _flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def _names(fit: Any) -> list[str]:
    def name(path: Any, index: tuple[int, ...]) -> str:
        is_named = path and not isinstance(path[0], jax.tree_util.SequenceKey)
        keys = jax.tree_util.keystr(path, simple=True, separator=".")
        stem = keys if is_named else f"x{jax.tree_util.keystr(path)}"
        return stem + f"{list(index)}" * bool(index)

    leaves = jax.tree.leaves_with_path(fit.x)
    return [name(path, index) for path, leaf in leaves for index in np.ndindex(leaf.shape)]
