"""The rows of a text or a sheet, and what tells data from the lines around them."""

import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from esta_jax.tables import numerals, words

MOST_BYTES, MOST_ROWS, MOST_CELLS = 32 * 2**20, 500_000, 5_000_000
# The delimiter, the header and the kind of each column show within so many rows.
SAMPLE = 2000
# Any run of blanks, and a run of two or more, between which a name may hold single ones.
BLANKS, ALIGNED = " ", "  "


class Row:
    """`cells` end with the last that is filled. `padded` counts the empty ones after it too."""

    def __init__(self, line: int, cells: list[str]) -> None:
        self.line, self.cells, self.padded = line, cells, len(cells)
        while cells and not cells[-1]:
            cells.pop()
        self.first = next(filter(None, cells), "")
        self.numeric = [i for i, cell in enumerate(cells) if numerals.looks_numeric(cell)]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def has_numbers(self, columns: Iterable[int]) -> bool:
        return self.first != "#" and set(self.numeric).issuperset(columns)

    def uncommented(self) -> "Row":
        """NumPy writes its header after a `#`."""
        first = [] if self.cells[0] == "#" else [self.cells[0].removeprefix("#").strip()]
        return Row(self.line, first + self.cells[1:])

    @property
    def is_worded(self) -> bool:
        letters = "".join(cell for cell in self.cells if not words.is_missing(cell))
        return not self.numeric and any(map(str.isalpha, letters))

    @property
    def is_comment(self) -> bool:
        """`#1` is a name, and `#N/A` a missing value."""
        return bool(re.match(r"#(?!\d)", self.first)) and not words.is_missing(self.first)


class Page(NamedTuple):
    """A text file, or a workbook's sheet, which has no delimiter."""

    path: Path
    rows: list[Row]
    delimiter: str | None
    notes: tuple[str, ...] = ()


class Expected(NamedTuple):
    """A record, which is a row that could be data, has at least these `cells` and `numbers`.

    `names` are headings that the table may have, and `is_named` says that the user chose them.
    """

    cells: int
    numbers: int
    names: Collection[str]
    is_named: bool = False
    has_header: bool | None = None

    def is_record(self, row: Row) -> bool:
        is_filled = len(row.cells) >= self.cells and len(row.numeric) >= self.numbers
        return is_filled and row.first[:2] not in ("#", "# ")

    def named_columns(self, row: Row) -> list[int]:
        """Where `row` has one of the names. Small numbers alone are positions, and no names."""
        names, cells = set(map(words.folded, self.names)), row.cells
        found = [i for i, c in enumerate(cells) if names & {words.folded(c), words.heading(c)}]
        are_positions = all(cells[i].isdecimal() and float(cells[i]) <= len(cells) for i in found)
        return [] if are_positions else found


def begin_with_digits(rows: Sequence[Row]) -> bool:
    """Whether most do. A line that begins with a word then stands out from them."""
    return 2 * sum(words.is_value(row.first) for row in rows) >= len(rows)


def are_settings(rows: Sequence[Row]) -> bool:
    """Whether these lines open an instrument's settings. `about 5,12` alone is a faulty row."""
    return words.is_key(rows[0].first) and (len(rows) > 1 or not rows[0].first[-1].isdigit())


def check_size(path: Path, rows: int, cells: int) -> None:
    if rows > MOST_ROWS or cells > MOST_CELLS:
        limit = f"{MOST_ROWS:,} rows" if rows > MOST_ROWS else f"{MOST_CELLS:,} cells"
        raise ValueError(f"{path} is above the limit of {limit}. Save a part of it.")
