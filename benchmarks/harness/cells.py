"""Measurements stored as they end, so that a command that is killed goes on from them."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from esta_jax.files import write_atomically


def stored(path: Path, measure: Callable[[], Any]) -> Any:
    """The JSON at `path`, which is measured and written first if it is not there."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, json.dumps(measure()).encode())
    return json.loads(path.read_text())
