"""The trials of one solver on one problem, and the file that holds them."""

import contextlib
import dataclasses
import datetime
import platform
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from esta_jax import __version__, files, problems
from esta_jax.results.history import History
from esta_jax.results.result import Result

FORMAT = 1

_FIELDS = ("fun", "grad_norm", "status", "success", "nit", "nfev", "ngev")


class Key(NamedTuple):
    """A cell's place in a study."""

    solver: str
    problem: str
    dim: int

    def __str__(self) -> str:
        return f"{self.solver} on {self.problem}, n = {self.dim}"


@dataclasses.dataclass(frozen=True, eq=False)
class Cell:
    """All trials of one solver on one problem. The arrays have one entry for each trial.

    Attributes:
        solver: The solver's label.
        problem: The problem's name.
        dim: Its number of coordinates.
        fun: The final values.
        grad_norm: The final gradient norms.
        evals: `nfev + ngev`.
        seconds: The wall-clock time of all trials together, without their compilation.
        settings: What decides the result: the seed, the budget, the solver's options and so on.
        environment: The versions and the device.
        finished: When it ended, in ISO 8601.
        f_min: The minimum of each trial's problem, or `None` if that is unknown.
        instances: In a cell of the BBOB suite, the instance of each trial.
    """

    solver: str
    problem: str
    dim: int
    fun: np.ndarray = dataclasses.field(repr=False)
    grad_norm: np.ndarray = dataclasses.field(repr=False)
    evals: np.ndarray = dataclasses.field(repr=False)
    seconds: float
    settings: dict[str, Any] = dataclasses.field(repr=False)
    environment: dict[str, str] = dataclasses.field(repr=False)
    finished: str
    _source: Path | bytes = dataclasses.field(repr=False)
    f_min: np.ndarray | None = dataclasses.field(default=None, repr=False)
    instances: np.ndarray | None = dataclasses.field(default=None, repr=False)

    @property
    def key(self) -> Key:
        """`(solver, problem, dim)`."""
        return Key(self.solver, self.problem, self.dim)

    @property
    def _is_built_in(self) -> bool:
        return self.settings.get(f"problem {self.problem} at n = {self.dim}") == "built in"

    @property
    def error(self) -> np.ndarray | None:
        """`fun - f_min`, or `None` if the minimum is unknown."""
        return None if self.f_min is None else above(self.fun, self.f_min)

    def result(self) -> Result:
        """The whole `Result`, as NumPy arrays and with `x` flat. It is read when asked for."""
        with _opened(self._source) as (_, arrays):
            history = History(arrays["history_evals"], arrays["history_fun"])
            return Result(**{name: arrays[name] for name in ("x", *_FIELDS)}, history=history)


def above(values: np.ndarray, f_min: np.ndarray) -> np.ndarray:
    """`values - f_min` in float64, with trials on the first axis.

    `f_min` is first rounded as the values were, so that the minimum has an error of 0.
    """
    return (values.T.astype(np.float64) - f_min.astype(values.dtype)).T


def encode(
    key: Key,
    result: Result,
    seconds: float,
    settings: dict[str, Any],
    device: Any = None,
    **known: np.ndarray | None,
) -> bytes:
    """A cell as an `.npz` file: plain arrays, and JSON in the entry `about`.

    `device` is where it ran. `known` are `f_min` and `instances`.
    """
    assert result.history is not None
    about = {
        "format": FORMAT,
        **key._asdict(),
        "seconds": seconds,
        "settings": settings,
        "environment": {
            "esta_jax": __version__,
            "jax": jax.__version__,
            "numpy": np.__version__,
            "python": platform.python_version(),
            "device": f"{(device or jax.local_devices()[0]).device_kind} ({platform.machine()})",
        },
        "finished": datetime.datetime.now(datetime.UTC).isoformat(timespec="microseconds"),
    }
    leaves = [np.asarray(leaf).reshape(len(result.fun), -1) for leaf in jax.tree.leaves(result.x)]
    arrays = {name: getattr(result, name) for name in _FIELDS}
    arrays |= {"history_evals": result.history.evals, "history_fun": result.history.fun}
    arrays |= {name: array for name, array in known.items() if array is not None}
    return files.encode(about, {"x": np.concatenate(leaves, axis=1), **arrays}, compressed=True)


def decode(source: Path | bytes) -> Cell:
    """The cell in a file. Its points and curves stay there, so a large study stays small."""
    with _opened(source) as (about, arrays):
        plain = ("solver", "problem", "dim", "seconds", "settings", "environment", "finished")
        cell = Cell(
            **{name: about[name] for name in plain},
            fun=arrays["fun"],
            grad_norm=arrays["grad_norm"],
            evals=arrays["nfev"] + arrays["ngev"],
            _source=source,
            f_min=arrays.get("f_min"),
            instances=arrays.get("instances"),
        )
        if cell.f_min is not None or not cell._is_built_in:
            return cell
        f_min = problems.get(cell.problem, cell.dim).f_min  # Earlier releases did not store it.
    return cell if f_min is None else dataclasses.replace(cell, f_min=np.full(len(cell.fun), f_min))


def _opened(source: Path | bytes) -> contextlib.AbstractContextManager[files.Content]:
    return files.opened(source, "cell of a study", FORMAT, "Remove it, and it is run again.")
