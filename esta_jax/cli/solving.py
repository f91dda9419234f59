"""How the commands that solve start JAX, hear signals and report."""

import argparse
import json
import math
import os
import signal
import sys
from collections.abc import Iterable
from typing import Any

from esta_jax.cli import loading

# The signals that asked the command to end.
received: list[int] = []


def start_jax(
    float64: bool, options: argparse.Namespace | None = None, names: Iterable[str] = ()
) -> Any:
    """Import JAX and set it up. Returns the devices that `add_device_options` asked for.

    The user's files among `names` are run before JAX looks for devices, as they may choose those.
    """
    # The trials take every core. LAPACK's own threads would only spin, and slow CMA-ES severalfold.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    import jax

    jax.config.update("jax_enable_x64", float64)
    if options is not None and options.cluster is not None:
        _join_cluster(options.cluster)
        hear_sigterm()  # JAX's distributed runtime takes it over.
    for name in names:
        if ":" in name:
            loading.load(name)
    if float64 and not has_float64():
        jax.config.update("jax_enable_x64", False)
        print("A TPU has no float64, so this runs in float32.", file=sys.stderr)
    is_spread = options is not None and (options.cluster is not None or options.all_devices)
    return jax.devices() if is_spread else None


def has_float64() -> bool:
    """Whether the device that JAX uses can compute in it."""
    from esta_jax.xla.placement import Placement

    return Placement.in_trace().platform != "tpu"


def _join_cluster(cluster: str) -> None:
    """`cluster` is `HOST:PORT,COUNT,RANK`, or empty for JAX to ask the scheduler."""
    import jax

    # Under Slurm and Open MPI, JAX gives each process one GPU. An empty list hides none.
    takes_all = _is_alone_on_node() and not os.environ.get("JAX_LOCAL_DEVICE_IDS")
    visible: list[int] | None = [] if takes_all else None
    if not cluster:
        jax.distributed.initialize(local_device_ids=visible)
        return
    address, *numbers = cluster.split(",")
    if len(numbers) != 2 or not all(map(str.isdecimal, numbers)):
        raise ValueError(f"--cluster takes HOST:PORT,COUNT,RANK, not {cluster!r}.")
    jax.distributed.initialize(address, int(numbers[0]), int(numbers[1]), visible)


def _is_alone_on_node() -> bool:
    """Whether the scheduler started no other process of this job on this machine."""
    if "OMPI_COMM_WORLD_LOCAL_SIZE" in os.environ:  # Under mpirun, Slurm counts only its daemons.
        return os.environ["OMPI_COMM_WORLD_LOCAL_SIZE"] == "1"
    tasks = os.environ.get("SLURM_NTASKS")
    return tasks is not None and tasks == os.environ.get("SLURM_STEP_NUM_NODES")


def is_leader() -> bool:
    """Whether this is the one process that prints and writes."""
    import jax

    return jax.process_index() == 0


def hear_sigterm() -> None:
    """Let SIGTERM, with which a scheduler ends a job, do what the first Ctrl-C does."""

    def forward(signal_number: int, _frame: Any) -> None:
        received.append(signal_number)
        if len(received) == 1:
            signal.raise_signal(signal.SIGINT)

    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:  # As in a job started with `&`.
        signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, forward)


def print_json(report: Any) -> None:
    """JSON has no NaN or infinity, so they become null."""

    def strict(value: Any) -> Any:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, dict):
            return {name: strict(item) for name, item in value.items()}
        if isinstance(value, list | tuple):
            return [strict(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(strict(report), allow_nan=False))


def agreement(search: Any) -> str:
    """How the search ended, and how many of its trials found the best value."""
    from esta_jax.core.status import Status

    best = search.best()
    status = Status(int(best.status))
    same = (
        search.success if status == Status.TARGET_REACHED else search.fun <= best.fun * (1 + 1e-6)
    )
    line = f"{status.name}: {same.sum()} of {same.size} trials found this minimum."
    return line if best.success else f"{line} {status.message}"


def report_failures(studies: Iterable[Any]) -> int:
    """List the cells that failed, and return the exit status."""
    from esta_jax.studies.table import printable

    lines = [f"  {key}: {why}" for study in studies for key, why in study.failures.items()]
    if lines:
        print(
            f"{len(lines)} of the cells failed:", *map(printable, lines), sep="\n", file=sys.stderr
        )
    return int(bool(lines))


def report_os_error(error: OSError) -> int:
    """One line for a full disk and the like, and the exit status."""
    if isinstance(error, ConnectionError | ValueError):
        raise error
    print(f"{error}. The stored cells are safe: run the command again.", file=sys.stderr)
    return 1
