"""The options that several commands take, and the checks of the files that they are to write."""

import argparse
import contextlib
import json
import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

_PICTURES = (".png", ".pdf", ".svg")
# The command writes none of these, so such a name is a slip.
_DOCUMENTS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".py", ".ipynb")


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


def add_study_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--trials", type=int, default=30, metavar="N", help="runs in each cell (default: 30)")
    add("--seed", type=int, default=0, metavar="N", help="the random seed (default: 0)")
    add("--quiet", action="store_true", help="show no progress")
    add_device_options(parser)


def words(text: str) -> list[str]:
    """`a,b` as a list."""
    return [word.strip() for word in text.split(",")]


def dimensions(text: str) -> list[int]:
    """`20,30` as a list."""
    return [int(word) for word in words(text)]


def joined(lists: Iterable[list[Any]] | None) -> list[Any] | None:
    """The values of an option that takes both `a,b` and `a b`."""
    return None if lists is None else [item for items in lists for item in items]


def add_table_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--decimal", choices=(".", ","), metavar="MARK", help=". or , where a table is ambiguous")
    add("--encoding", metavar="NAME", help="of a table that is not UTF-8 (default: cp1252)")
    add(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether a first row of numbers holds headings, where that is in doubt",
    )


def table_options(options: argparse.Namespace) -> dict[str, Any]:
    return {"decimal": options.decimal, "encoding": options.encoding, "has_header": options.header}
