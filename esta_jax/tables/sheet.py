"""A table under its header: its columns by name, and their numbers."""

import dataclasses
import itertools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from esta_jax.tables import numerals, words
from esta_jax.tables.rows import Page, Row


@dataclasses.dataclass(frozen=True)
class Sheet:
    """The rows under the header. Without one, the columns are named 1, 2, 3 and so on, on line 0.

    `records` are the first rows that could be data, and `width` is their usual number of cells.
    `notes` tell the user what was left out or assumed.
    """

    page: Page
    header: Row
    rows: list[Row]
    records: list[Row]
    width: int
    decimal: str | None = None
    units: Row | None = None
    notes: tuple[str, ...] = ()

    @property
    def path(self) -> Path:
        return self.page.path

    @property
    def has_header(self) -> bool:
        return self.header.line > 0

    @property
    def above(self) -> list[Row]:
        first = self.header.line or self.rows[0].line
        return list(itertools.takewhile(lambda row: row.line < first, self.page.rows))

    @property
    def names(self) -> list[str]:
        return self.header.cells

    def find(self, *names: str) -> int | None:
        """The column with the first of these names that any has, in any case, with any unit."""
        for name in names:
            wanted = words.folded(name)
            same = (
                [i for i, own in enumerate(self.names) if own == name]
                or [i for i, own in enumerate(self.names) if words.folded(own) == wanted]
                or [i for i, own in enumerate(self.names) if words.heading(own) == wanted]
            )
            if len(same) > 1:
                raise self.refuse(self.header, same[1], f"column {same[0] + 1} has that name too.")
            if same:
                return same[0]
        return None

    def column(self, name: str) -> int:
        """The column with this name or number."""
        found = self.find(name)
        if found is None and name.isdecimal() and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        if found is None:
            raise self.refuse(self.header, None, f"no column is called {name!r}. {self.listing}")
        return found

    @property
    def listing(self) -> str:
        shown = ", ".join(repr(name[:40]) for name in self.names[:20])
        return f"The columns are {shown}{', ...' * (len(self.names) > 20)}."

    def holds_words(self, column: int) -> bool:
        """Whether most of the column is names or remarks. Dates and missing values are neither."""
        cells = [text for row in self.records if (text := row.cell(column))]
        worded = [c for c in cells if re.match(r"\W*[^\W\d]|#\d", c) and not words.is_missing(c)]
        return 2 * len(worded) >= len(cells)

    def is_index(self, column: int) -> bool:
        """Whether it is the first column and has no heading, as pandas and R write their index."""
        return column == 0 and self.names[0] in ("", "Unnamed: 0")

    def decimal_mark(self, columns: Sequence[int]) -> str:
        """That of these columns alone. If it is a guess, it is the one that refuses `1.200`."""
        cells = [row.cell(column) for row in self.rows for column in columns]
        texts = [numerals.in_ascii(cell) for cell in cells if not isinstance(cell, numerals.Stored)]
        if found := self.decimal or numerals.find_mark(texts):
            return found
        # A spreadsheet separates by semicolons because its decimal mark is the comma.
        if self.page.delimiter == ";":
            return ","
        # A program that writes 1.200 for 1.2 writes 950.000 too.
        is_mixed = self.page.delimiter != "," and any(re.fullmatch(r"-?\d{3}", t) for t in texts)
        is_padded = any(re.fullmatch(r"-?\d+\.\d\d0", text) for text in texts)
        is_typed = self.page.delimiter is None and not any("," in text for text in texts)
        return "," if is_typed or (is_mixed and is_padded) else "."

    def numbers(self, columns: Sequence[int], is_lenient: bool = False) -> np.ndarray:
        """One row for each column. A fault is refused, or is NaN if the call `is_lenient`."""
        mark, is_certain = self.decimal_mark(columns), is_lenient or self.decimal is not None
        table = np.full((len(columns), len(self.rows)), np.nan)
        for (i, row), (j, column) in itertools.product(enumerate(self.rows), enumerate(columns)):
            try:
                table[j, i] = numerals.parse(row.cell(column), mark, is_certain)
            except ValueError as error:
                if not is_lenient:
                    raise self.refuse(row, column, str(error)) from None
        return table

    def note(self, row: Row, remark: str) -> str:
        """A remark that names the file and shows the line."""
        return f"{self.path}, line {row.line} ({', '.join(row.cells)[:40]!r}): {remark}"

    def outside(self, rows: Sequence[Row]) -> tuple[str, ...]:
        """The note on lines above or below the table, if there are any."""
        if len(rows) < 2:
            return tuple(self.note(row, "left out, as outside the table.") for row in rows)
        lines = f"lines {rows[0].line} to {rows[-1].line}"
        return (f"{self.path}, {lines}: left out, as outside the table.",)

    def refuse(self, row: Row, column: int | None, reason: str) -> ValueError:
        """An error that names the file, the line and the column."""
        place = f"{self.path}, line {row.line or self.rows[0].line}"
        if column is not None:
            name = self.header.cell(column) * self.has_header
            place += f", column {column + 1}" + f" ({name[:40]!r})" * bool(name)
        return ValueError(f"{place}: {reason}")
