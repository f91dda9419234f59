"""What the commands that solve share: their options, and how they start JAX and write."""

import argparse
import contextlib
import json
import math
import os
import re
import signal
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from esta_jax.cli import loading

_PICTURES = (".png", ".pdf", ".svg")
# The command writes none of these, so such a name is a slip.
_DOCUMENTS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".py", ".ipynb")

# The signals that asked the command to end.
received: list[int] = []


def number(text: str) -> int | float:
    """`100` as an integer, so that no digit is lost, and `1e6` as a float."""
    try:
        return int(text)
    except ValueError:
        return float(text)


def output(text: str) -> Path:
    """A file for a CSV table. Any other kind of file is left alone."""
    path = _writable(text)
    if path.resolve().suffix.lower() in (*_PICTURES, *_DOCUMENTS) or b"\0" in _beginning(path):
        raise _wrong_kind(text, "a CSV table", ".csv")
    return path


def result_file(text: str) -> Path:
    """A file for `Result.save`. Any other kind of file is left alone."""
    path = _writable(text)
    suffix, beginning = path.resolve().suffix.lower(), _beginning(path)
    holds_other = not _holds_result(path) if b"\0" in beginning else beginning and suffix != ".npz"
    if suffix in (*_PICTURES, *_DOCUMENTS) or holds_other:
        raise _wrong_kind(text, "a result", ".npz")
    return path


def picture(text: str) -> Path:
    """A file for a figure. Any other kind of file is left alone."""
    import importlib.util

    suffix = Path(text).suffix.lower()
    if suffix not in _PICTURES:
        raise argparse.ArgumentTypeError(f"{text} must end in one of {', '.join(_PICTURES)}.")
    if importlib.util.find_spec("matplotlib") is None:
        raise argparse.ArgumentTypeError("needs matplotlib. Install it, or the extra [plot].")
    path = _writable(text)
    beginning = _beginning(path)
    holds_other = b"\0" in beginning and not beginning.startswith((b"\x89PNG", b"%PDF"))
    if holds_other or (beginning and path.resolve().suffix.lower() != suffix):
        raise _wrong_kind(text, "a picture", suffix)
    return path


def _writable(text: str) -> Path:
    """It is checked now, so that no search is lost to a misspelt folder."""
    path = Path(text).expanduser()
    if path.is_dir() or (path.exists() and not os.access(path, os.W_OK)):
        raise argparse.ArgumentTypeError(f"cannot write {text}: it is a folder, or read-only.")
    is_stream, folder = path.exists() and not path.is_file(), path.resolve().parent
    if not is_stream and not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise argparse.ArgumentTypeError(
            f"cannot write {text}. Name a file in a folder that exists."
        )
    return path


def _beginning(path: Path) -> bytes:
    """The first bytes of a plain file. Those of any binary format hold a zero."""
    if not path.is_file() or not os.access(path, os.R_OK):
        return b""
    with path.open("rb") as file:
        return file.read(1024)


def _holds_result(path: Path) -> bool:
    """Only the description is read, since `Result.load` would start JAX before it is set up."""
    import numpy as np

    with contextlib.suppress(Exception), np.load(path, allow_pickle=False) as file:
        return json.loads(str(file["about"]))["kind"] == "result"
    return False


def _wrong_kind(text: str, written: str, suffix: str) -> argparse.ArgumentTypeError:
    return argparse.ArgumentTypeError(
        f"{text} is another kind of file, and writing {written} there would destroy it. "
        f"Name a new file that ends in {suffix}."
    )


def spare(target: Path | None, *sources: Any) -> None:
    """Refuse to write over an input."""
    if target is None:
        return
    for source in filter(None, sources):
        name = re.sub(r"(?i)(\.xls[xm]):.+", r"\1", str(source))  # Without its sheet.
        file = Path(name).expanduser()
        both_exist = target.exists() and file.exists()
        if target.samefile(file) if both_exist else target.resolve() == file.resolve():
            raise ValueError(f"Writing {target} would destroy a file that is in use. Name another.")


def add_search_options(parser: argparse.ArgumentParser, trials: int | None) -> None:
    add = parser.add_argument
    add(
        "--trials",
        type=int,
        default=trials,
        metavar="N",
        help=f"independent runs (default: {trials or 'one'})",
    )
    add("--solver", default="auto", metavar="NAME", help="from `esta-jax list` (default: auto)")
    add("--seed", type=int, default=0, metavar="N", help="the random seed (default: 0)")
    add("--max-evals", type=number, metavar="N", help="a cap on each trial's evaluations")
    add("--max-time", type=float, metavar="SECONDS", help="stop the search after this long")
    add("--checkpoint", metavar="FILE", help="save the search there, and go on from it")
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar (default: on a terminal)",
    )


def search_options(options: argparse.Namespace) -> dict[str, Any]:
    """Those of `add_search_options`, as keywords of `minimize`."""
    same = ("trials", "max_evals", "max_time", "checkpoint")
    return {name: getattr(options, name) for name in same} | {
        "solver": options.solver.lower(),
        "key": options.seed,
        "progress": sys.stderr.isatty() if options.progress is None else options.progress,
    }


def add_device_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--all-devices", action="store_true", help="spread the trials over every local device")
    add(
        "--cluster",
        nargs="?",
        const="",
        metavar="HOST:PORT,COUNT,RANK",
        help="spread the trials over several processes. Slurm or a TPU pod needs no value",
    )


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
    same = (
        search.success
        if best.status == Status.TARGET_REACHED
        else search.fun <= best.fun * (1 + 1e-6)
    )
    line = f"{Status(best.status).name}: {same.sum()} of {same.size} trials found this minimum."
    return line if best.success else f"{line} {Status(best.status).message}"
