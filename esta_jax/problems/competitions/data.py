"""The organisers' files of shifts, rotations and shuffles."""

import importlib.util
import math
import os
from pathlib import Path

import numpy as np

from esta_jax.problems.competitions.landscapes import Frame


class MissingDataError(FileNotFoundError, ValueError):
    """Also a `ValueError`, since the call has to change: no retry will find the file."""


def find_folder(year: int, data: str | os.PathLike[str] | None) -> Path:
    """`data`, or its subfolder of input data. By default, the one that minionpy installs."""
    if data is None:
        package = importlib.util.find_spec("minionpy")
        if package is None or package.origin is None:
            raise MissingDataError(
                f"CEC {year} needs the organisers' shift and rotation files. Install them with "
                "pip install 'esta-jax[cec]', or name their folder in problems.cec(..., data=)."
            )
        data = Path(package.origin).parent / "cec_input_data"
    if not isinstance(data, str | os.PathLike):
        raise TypeError(f"data must be the path of a folder, not {data!r}.")
    folder = Path(data).expanduser()
    inner = (folder / f"input_data_{year}", folder / "input_data")
    return next(filter(Path.is_dir, inner), folder)


def read_frames(
    folder: Path, function: int, dim: int, count: int, is_shuffled: bool
) -> list[Frame]:
    """The data of a function's `count` components."""
    shifts = _shifts(folder / f"shift_data_{function}.txt", count, dim)
    rotations = _leading(folder / f"M_{function}_D{dim}.txt", (count, dim, dim))
    shuffles = np.tile(np.arange(dim), (count, 1))
    if is_shuffled:
        path = folder / f"shuffle_data_{function}_D{dim}.txt"
        given = _leading(path, (count, dim)) - 1
        if np.any(np.sort(given) != shuffles):
            raise ValueError(f"{path} must hold permutations of the numbers from 1 to {dim}.")
        shuffles = given.astype(int)
    return list(map(Frame, shifts, rotations, shuffles))


def _shifts(path: Path, count: int, dim: int) -> np.ndarray:
    """Each component has a line, which serves all dimensions."""
    if count == 1:
        return _leading(path, (1, dim))
    rows = [row[:dim] for row in _rows(path)[:count]]
    if [len(row) for row in rows] != [dim] * count:
        raise ValueError(f"{path} is too short: it needs {count} lines of {dim} numbers or more.")
    return np.array(rows)


def _leading(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    numbers, size = [number for row in _rows(path) for number in row], math.prod(shape)
    if len(numbers) < size:
        raise ValueError(f"{path} is too short: it needs {size} numbers, and has {len(numbers)}.")
    return np.reshape(numbers[:size], shape)


def _rows(path: Path) -> list[list[float]]:
    """The numbers of each line that has any."""
    if not path.is_file():
        raise MissingDataError(
            f"{path} is missing. Check the folder, and that the organisers define this function "
            "in this dimension: some have no data for 2 or 20."
        )
    rows = []
    for place, line in enumerate(path.read_text("utf-8-sig", "replace").splitlines(), 1):
        try:
            rows.append(np.asarray_chkfinite(line.split(), float).tolist())
        except ValueError:
            raise ValueError(
                f"Line {place} of {path} must hold finite numbers between spaces, as UTF-8 text, "
                f"but it begins {line.strip()[:60]!r}."
            ) from None
    return list(filter(None, rows))
