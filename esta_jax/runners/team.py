"""The devices of a run, and the processes of `jax.distributed` that own them."""

import dataclasses
import hashlib
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Team:
    """This process is number `rank` of `size`. `devices` are its own, or `None` for the default."""

    devices: tuple[Any, ...] | None = None
    rank: int = 0
    size: int = 1

    @classmethod
    def of(cls, devices: tuple[Any, ...] | None) -> "Team":
        """From checked devices."""
        if devices is None:
            return cls()
        own = tuple(device for device in devices if device.process_index == jax.process_index())
        if len(own) == len(devices):
            return cls(own)
        return cls(own, jax.process_index(), jax.process_count())

    @property
    def leads(self) -> bool:
        """Whether this is the process that writes."""
        return self.rank == 0

    def gather(self, tree: T) -> T:
        """Every process's NumPy arrays, of equal shapes, joined along the leading axis."""
        if self.size == 1:
            return tree
        leaves, treedef = jax.tree.flatten(tree)
        # As bytes: one message, and the same bits in any precision mode.
        own = np.frombuffer(b"".join(leaf.tobytes() for leaf in leaves), np.uint8)
        try:
            everyone = _stack_across_processes(own)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            raise ConnectionError(
                f"Process {self.rank} lost contact with another of the {self.size} processes. "
                "Start them all again: a run with a checkpoint goes on from it."
            ) from error
        parts = np.split(everyone, np.cumsum([leaf.nbytes for leaf in leaves])[:-1], axis=1)
        joined = [
            part.copy().view(leaf.dtype).reshape(self.size * len(leaf), *leaf.shape[1:])
            for part, leaf in zip(parts, leaves, strict=True)
        ]
        return jax.tree.unflatten(treedef, joined)

    def anyone(self, *flags: bool) -> list[bool]:
        """For each flag, whether it holds in any process."""
        if self.size == 1:
            return list(flags)
        return [bool(column.any()) for column in self.gather(np.array([flags], bool)).T]

    def agree(self, text: str, subject: str) -> None:
        """Refuse, in every process, unless all have the same `text`."""
        if self.size == 1:
            return
        digests = self.gather(np.frombuffer(hashlib.sha256(text.encode()).digest(), np.uint8)[None])
        if np.any(digests != digests[0]):
            raise ValueError(
                f"The processes disagree on {subject}. Start the same script in each, with the "
                "same arguments, and keep its files in a folder that all of them see."
            )


def _stack_across_processes(row: np.ndarray) -> np.ndarray:
    """Each process's `row`, sent through its first device.

    JAX's `process_allgather` needs the same number of devices in every process.
    """
    speakers = [jax.local_devices(rank)[0] for rank in range(jax.process_count())]
    mesh = Mesh(np.array(speakers), ("processes",))
    with jax.set_mesh(mesh):
        rows = jax.make_array_from_single_device_arrays(
            (len(speakers), row.size),
            NamedSharding(mesh, P("processes")),
            [jax.device_put(row[None], speakers[jax.process_index()])],
        )
        return np.asarray(jax.jit(_unchanged, out_shardings=P())(rows).addressable_data(0))


def _unchanged(rows: jax.Array) -> jax.Array:
    """Not a lambda, which `jit` would compile anew for every message."""
    return rows
