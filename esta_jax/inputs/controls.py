"""The arguments that say how a run is carried out and watched, and not what it searches."""

import dataclasses
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from esta_jax.core import checks
from esta_jax.inputs.plain_calls import Map


@dataclasses.dataclass(frozen=True)
class Controls:
    """`minimize`'s arguments of these names. `workers` is a `map`, or a count of processes."""

    progress: bool = False
    callback: Callable[[Any], Any] | None = None
    max_time: float | None = None
    checkpoint: Path | None = None
    devices: tuple[Any, ...] | None = None
    workers: Map | int = map

    @property
    def given(self) -> list[str]:
        """The names of those that the user set."""
        fields = dataclasses.fields(self)
        return [field.name for field in fields if getattr(self, field.name) is not field.default]


def read_controls(
    progress: Any = False,
    callback: Any = None,
    max_time: Any = None,
    checkpoint: Any = None,
    devices: Any = None,
    workers: Any = 1,
) -> Controls:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of a Result or None, not {callback!r}.")
    if max_time is not None and not (isinstance(max_time, float) and max_time == math.inf):
        max_time = checks.positive("max_time", max_time)
    path = None if checkpoint is None else _read_path(checkpoint)
    return Controls(
        bool(progress), callback, max_time, path, read_devices(devices), _read_workers(workers)
    )


def read_devices(devices: Any) -> tuple[Any, ...] | None:
    """Those of all processes."""
    if devices is None:
        return None
    if isinstance(devices, jax.sharding.Mesh):
        devices = devices.devices
    listed = list(np.ravel(np.asarray(devices, object)))
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f"devices must be a list such as jax.devices(), not {devices!r}.")
    if len(set(listed)) < len(listed) or len({device.platform for device in listed}) > 1:
        raise ValueError(f"devices must be distinct and of one kind, but they are {listed}.")
    mesh = jax.sharding.get_abstract_mesh()
    if not (mesh.empty or mesh.manual_axes):
        raise ValueError(
            "devices spreads the trials over a mesh of its own, which JAX forbids under "
            "jax.set_mesh. Make the call outside that block, or leave devices out."
        )
    owners = {device.process_index for device in listed}
    if owners != {jax.process_index()} and len(owners) < jax.process_count():
        raise ValueError(
            "devices must be this process's alone, or include some of every process. Pass "
            "jax.local_devices() or jax.devices()."
        )
    return tuple(listed)


def _read_path(checkpoint: Any) -> Path:
    if not isinstance(checkpoint, str | os.PathLike) or not os.fspath(checkpoint):
        raise TypeError(f"checkpoint must be the path of a file, not {checkpoint!r}.")
    path = Path(checkpoint).expanduser().resolve()
    if path.is_dir():
        raise ValueError(f"checkpoint={str(checkpoint)!r} is a folder. Give the path of a file.")
    return path


def _read_workers(workers: Any) -> Map | int:
    if callable(workers):
        return workers
    if checks.integer("workers", workers, minimum=-1) == 0:
        raise ValueError(
            "workers must be a count, -1 for every core, or a function like map, not 0."
        )
    return map if workers == 1 else int(workers)
