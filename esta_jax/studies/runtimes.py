"""The evaluations that trials needed to reach targets, which are errors `f - f_min`."""

import warnings
from typing import Any

import numpy as np

from esta_jax.studies.cell import Cell, above

# COCO's: five to a decade.
TARGETS = 10 ** np.linspace(2, -8, 51)


def read_targets(targets: Any) -> np.ndarray:
    """One or several."""
    array = np.atleast_1d(targets)
    is_real = array.ndim == 1 and array.size and array.dtype.kind in "iuf"
    if not (is_real and np.isfinite(array).all()):
        raise ValueError(f"targets must be finite numbers, such as [1, 1e-8], not {targets!r}.")
    return array.astype(float)


def curves(cell: Cell) -> tuple[Any, Any]:
    """Evaluations and errors, with a row for each trial. Without an `f_min`, the values."""
    history = cell.result().history
    assert history is not None
    evals, values = np.asarray(history.evals), np.asarray(history.fun)
    return evals, values if cell.f_min is None else above(values, cell.f_min)


def of(cell: Cell, targets: np.ndarray) -> np.ndarray:
    """A row for each trial and a column for each target. A target never reached takes infinity."""
    assert cell.f_min is not None
    grain = np.spacing(np.abs(cell.f_min).max().astype(cell.fun.dtype))
    if cell.fun.dtype == np.float32 and np.any((targets > 0) & (targets < grain)):
        warnings.warn(
            "float32 cannot resolve the lowest targets beside f_min, so they count as reached too "
            'soon. Run the study after jax.config.update("jax_enable_x64", True).',
            stacklevel=1,
        )
    evals, errors = curves(cell)
    return np.column_stack([np.where(errors <= one, evals, np.inf).min(axis=1) for one in targets])


def expected(needed: np.ndarray, spent: np.ndarray) -> float:
    """The mean evaluations to one target, if a trial that fails is followed by a new one."""
    reached = np.isfinite(needed)
    return (
        float(np.where(reached, needed, spent).sum() / reached.sum()) if reached.any() else np.inf
    )
