"""Programs from arrays to arrays that outlive their process, as the compiler's client stores them.

JAX's own way to store one is a pickle. The client's is no promised interface, so wherever it is
missing or fails, the program is compiled and called in the usual way.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from esta_jax.xla.placement import alone_on
from esta_jax.xla.stores import disk

Executable = Callable[..., Sequence[Array]]

# What an object file shows in ELF, Mach-O and COFF.
_MACHINE_CODE = (b"\x7fELF", b"\xcf\xfa\xed\xfe", b".text\0\0\0")


def to_store(fun: Executable) -> Executable:
    """`fun` by the name of this release, or JAX's own cache could answer with an earlier one's."""

    def named(*arrays: Array) -> Sequence[Array]:
        return fun(*arrays)

    named.__name__ = f"esta_jax_{disk.release()}"
    return named


def embedding_constants() -> contextlib.AbstractContextManager[Any]:
    """A block to trace and lower in. JAX 0.12.2 makes arguments of constants above 1 KiB.

    Only JAX could pass those, so the program could not be stored. The setting has no public block.
    """
    settings = getattr(jax.config, "_value_holders", {})
    most_bytes = settings.get("jax_embedded_constants_max_bytes")
    return most_bytes(-1) if callable(most_bytes) else contextlib.nullcontext()


def stored(name: str | None, device: Any, build: Callable[[], jax.stages.Compiled]) -> Executable:
    """The program of this name from the disk, or else built and put there. `None` keeps it off.

    It takes arrays that are on `device`, and returns a list. It must keep its unused arguments.
    """
    if name is None or device.platform != "cpu" or not disk.is_on():
        return build()
    name = f"{name} on device {device.id}"
    if (content := disk.read(name)) is not None:
        with contextlib.suppress(Exception):
            if b"lapack_" in content:
                _load_lapack()
            return _direct(device.client.deserialize_executable(content, [device], None))
    compiled = build()
    with contextlib.suppress(Exception):
        loaded: Any = compiled.runtime_executable()
        # JAX may have turned constants into arguments, which only it can pass.
        if len(loaded.get_parameter_layouts()) == len(jax.tree.leaves(compiled.args_info)):
            direct, content = _direct(loaded), device.client.serialize_executable(loaded)
            # One out of JAX's own cache is serialized without its code, and fails when it is run.
            if any(mark in content for mark in _MACHINE_CODE):
                disk.write(name, content)
            return direct
    return compiled


@functools.cache
def _load_lapack() -> None:
    """jaxlib looks its routines up when it first lowers a call. Until then, a call is a crash."""
    matrix = jax.ShapeDtypeStruct((2, 2), np.float32)
    jax.jit(jax.lax.linalg.cholesky).trace(matrix).lower(lowering_platforms=("cpu",))


def _direct(loaded: Any) -> Executable:
    execute = loaded.execute_sharded

    def call(*arrays: Array) -> list[Array]:
        return [one[0] for one in execute(arrays).disassemble_into_single_device_arrays()]

    return call


def feed(arrays: Any, device: Any) -> Any:
    """`jax.device_put` in a quarter of its time, for arrays that are sent at every batch."""
    if not jax.sharding.get_abstract_mesh().empty:  # There, `jit` allows no lone device.
        return jax.device_put(arrays, device)
    return _identity(device)(arrays)


@functools.cache
def _identity(device: Any) -> Callable[[Any], Any]:
    return jax.jit(lambda arrays: arrays, out_shardings=alone_on(device))
