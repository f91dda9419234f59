"""Processes that call the user's Python functions."""

import contextlib
import os
from collections.abc import Iterator

import jax

from esta_jax.inputs.plain_calls import Map
from esta_jax.xla.settings import INHERITED


@contextlib.contextmanager
def mapping(workers: Map | int) -> Iterator[Map]:
    """A `map`, on a pool of processes with the caller's JAX settings if `workers` is a count.

    loky starts its processes afresh, which is safe beside JAX's threads, and still sends them
    lambdas and functions from a notebook.
    """
    if callable(workers):
        yield workers
        return
    import loky

    # A worker reads them if the function imports JAX.
    names = (*INHERITED, "platforms", "num_cpu_devices")
    settings = {f"JAX_{name.upper()}": getattr(jax.config, f"jax_{name}", None) for name in names}
    # A process can be told only the kind of its default device.
    device = getattr(jax.config, "jax_default_device", None)
    settings["JAX_DEFAULT_DEVICE"] = getattr(device, "platform", device)
    # Otherwise the first to touch a GPU would reserve most of it.
    settings["XLA_PYTHON_CLIENT_PREALLOCATE"] = os.getenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    pool = loky.ProcessPoolExecutor(
        loky.cpu_count() if workers == -1 else workers,
        env={name: str(value) for name, value in settings.items() if value is not None},
    )
    try:
        yield pool.map
    finally:
        pool.shutdown(kill_workers=True)
