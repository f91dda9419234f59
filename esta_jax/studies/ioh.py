"""A study in IOHprofiler's format: a JSON index and `.dat` files for each solver and function."""

import json
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from esta_jax import __version__
from esta_jax.files import make_folder
from esta_jax.problems.coco import suite
from esta_jax.studies import runtimes
from esta_jax.studies.cell import Cell
from esta_jax.studies.store import file_stem, save

# The release of IOHexperimenter whose layout this is. Readers choose their parser by it.
_VERSION = "0.4.2"
_COLUMNS = ("evaluations", "raw_y")
# Other problems are numbered from here, clear of BBOB's.
_FIRST_OWN_ID = 101


def write(cells: Sequence[Cell], folder: str | os.PathLike[str]) -> None:
    """The instances of a BBOB function become runs of that function."""
    groups: dict[tuple[str, str], list[Cell]] = {}
    for cell in cells:
        numbers = _bbob_numbers(cell)
        name = f"bbob_f{numbers[0]}" if numbers else cell.problem
        groups.setdefault((cell.solver, name), []).append(cell)
    own = dict.fromkeys(name for _, name in groups if name not in suite.NAMES)
    ids = suite.NAMES | {name: number for number, name in enumerate(own, start=_FIRST_OWN_ID)}
    for (solver, name), group in groups.items():
        home, stem = Path(folder).expanduser() / file_stem([solver]), file_stem([name])
        make_folder(home / f"data_{stem}")
        scenarios = []
        for dim in sorted({cell.dim for cell in group}):
            runs = [run for cell in group if cell.dim == dim for run in _runs(cell)]
            if not runs:
                continue
            path = f"data_{stem}/IOHprofiler_f{ids[name]}_DIM{dim}.dat"
            save(home / path, "".join(text for _, text in runs).encode())
            scenarios.append({"dimension": dim, "path": path, "runs": [about for about, _ in runs]})
        if not scenarios:
            continue
        index = {
            "version": _VERSION,
            "suite": "BBOB" if not own else "esta-jax",
            "function_id": ids[name],
            "function_name": name,
            "maximization": False,
            "algorithm": {"name": solver, "info": f"esta-jax {__version__}"},
            "attributes": _COLUMNS,
            "scenarios": scenarios,
        }
        save(home / f"IOHprofiler_{stem}.json", json.dumps(index).encode())


def _bbob_numbers(cell: Cell) -> tuple[int, int | None] | None:
    return suite.numbers(cell.problem) if cell._is_built_in or cell.instances is not None else None


def _runs(cell: Cell) -> list[tuple[dict[str, Any], str]]:
    """Each trial's entry in the index, and its lines: the first, each improvement, and the last."""
    instance = (_bbob_numbers(cell) or (0, 1))[1]
    instances = [instance] * len(cell.fun) if cell.instances is None else cell.instances.tolist()
    points, runs = np.nan_to_num(cell.result().x), []
    for instance, x, evals, errors in zip(instances, points, *runtimes.curves(cell), strict=True):
        # A reader would take any stand-in for a missing value as a target.
        is_finite = np.isfinite(errors)
        if not is_finite.any():
            message = f"A trial of {cell.key} found no finite value, and is left out of the export."
            warnings.warn(message, stacklevel=1)
            continue
        evals, first = np.unique(np.maximum(evals[is_finite], 1), return_index=True)
        y = errors[is_finite][first].astype(float)
        kept = np.append(True, y[1:] < y[:-1])
        kept[-1] = True
        lines = [_COLUMNS, *zip(evals[kept].tolist(), y[kept].tolist(), strict=True)]
        best = {"evals": int(evals[y.argmin()]), "y": float(y.min()), "x": x.tolist()}
        about = {"instance": instance, "evals": int(evals[-1]), "best": best}
        runs.append((about, "".join(f"{count} {value}\n" for count, value in lines)))
    return runs
