"""An object in the user's file, named as `file.py:name`, and the errors of that file."""

import contextlib
import copy
import functools
import runpy
import sys
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

_folders: set[Path] = set()


def load(reference: str) -> Any:
    """Run the file, once, and return the object."""
    file, _, name = reference.rpartition(":")
    names = _run(Path(file or reference).expanduser().absolute())
    if name not in names:
        raise ValueError(f"{file or reference} defines no {name!r}. Write file.py:name.")
    return names[name]


def is_traceable(
    function: Callable[..., Any], *example: Any, others: Sequence[tuple[Any, ...]] = ()
) -> bool:
    """Whether `function` has a trace that agrees with plain calls of it.

    `example` are its arguments, as NumPy arrays, and `others` are more such tuples. If it neither
    traces nor runs, the more telling error is raised.
    """
    import jax
    import numpy as np

    from esta_jax.studies.traceability import agrees_with_trace

    try:
        return agrees_with_trace(function, [example, *others])
    except Exception as traced:
        try:
            with np.errstate(all="ignore"):
                function(*copy.deepcopy(example))
        except Exception as plain:
            is_about_tracing = isinstance(traced, jax.errors.JAXTypeError)
            raise (plain if is_about_tracing else traced) from None
        return False


def blame(error: BaseException) -> str | None:
    """One message with the user's own line, if the error passed through their code."""
    frames = [one for one in traceback.extract_tb(error.__traceback__) if _is_users(one.filename)]
    if isinstance(error, SyntaxError) and error.filename and _is_users(error.filename):
        place, source, text = f"{error.filename}, line {error.lineno}", error.text, error.msg
    elif frames:
        place, source = f"{frames[-1].filename}, line {frames[-1].lineno}", frames[-1].line
        text = str(error).strip().partition("\n")[0]
    else:
        return None
    notes = [note for note in getattr(error, "__notes__", ()) if " was called with x = " in note]
    lines = [f"{place}: {type(error).__name__}: {text}", f"    {(source or '').strip()}", *notes]
    return "\n".join(lines)


def _is_users(filename: str) -> bool:
    """Whether it is a loaded file, or a neighbour that one may have imported."""
    return Path(filename).parent in _folders


@functools.cache
def _run(path: Path) -> dict[str, Any]:
    if not path.is_file() or path.suffix != ".py":
        raise ValueError(f"{path} is no Python file. Write file.py:name.")
    sys.path.append(str(path.parent))  # So that it can import its neighbours, as a script can.
    _folders.add(path.parent)
    with contextlib.redirect_stdout(sys.stderr):  # Standard output is for the result.
        return runpy.run_path(str(path), run_name=f"_user_{path.stem}")
