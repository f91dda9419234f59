"""Markdown tables whose rows appear as they are measured."""

from collections.abc import Iterable
from typing import Any


class Table:
    """Prints its head at once. `columns` has each title's format, such as `<12` or `9.2f`.

    `ej.studies.Table` needs all its rows first, and needs JAX.
    """

    def __init__(self, columns: dict[str, str]) -> None:
        self._formats = list(columns.values())
        self._is_left = [spec.startswith("<") for spec in self._formats]
        self._widths = [max(len(title), len(format(0, spec)), 3) for title, spec in columns.items()]
        self._print(columns)
        self._print(
            ":".ljust(width, "-") if is_left else ":".rjust(width, "-")
            for width, is_left in zip(self._widths, self._is_left, strict=True)
        )

    def row(self, *entries: Any) -> None:
        """Text stands as it is, and `None` is an empty entry."""
        self._print(
            "" if entry is None else entry if isinstance(entry, str) else format(entry, spec)
            for entry, spec in zip(entries, self._formats, strict=True)
        )

    def _print(self, texts: Iterable[str]) -> None:
        cells = (
            text.ljust(width) if is_left else text.rjust(width)
            for text, width, is_left in zip(texts, self._widths, self._is_left, strict=True)
        )
        print(f"| {' | '.join(cells)} |", flush=True)
