"""A text split into rows of cells, by one delimiter."""

import csv
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

from esta_jax.tables import numerals

# Any run of blanks, and a run of two or more, between which a name may hold single ones.
BLANKS, ALIGNED = " ", "  "
_UNIT_SEPARATOR = "\x1f"


class Row(NamedTuple):
    """`padding` counts the empty cells that follow `cells`."""

    line: int
    cells: list[str]
    padding: int = 0

    @property
    def numbers(self) -> int:
        return sum(map(numerals.looks_numeric, self.cells))

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def split(text: str, delimiter: str, strict: bool = False) -> Iterator[Row]:
    """The rows that hold anything, without blanks around a cell."""
    lines: Iterator[str] = (line.lstrip(" ") for line in io.StringIO(text, newline=""))
    if delimiter == BLANKS:
        lines = (re.sub("[\t\u3000]", " ", line).strip() + "\n" for line in lines)
    elif delimiter == ALIGNED:
        lines = (re.sub(r"\s{2,}|\t", _UNIT_SEPARATOR, line.strip()) + "\n" for line in lines)
    elif delimiter == "|":  # Markdown's outer bars, and the rule under its header.
        lines = (re.sub(r"^[-:|+ ]+\s*$|^\||\|\s*$", "", line) for line in lines)
    separator = _UNIT_SEPARATOR if delimiter == ALIGNED else delimiter
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    try:
        for raw in reader:
            if strict and sum(cell.count("\n") for cell in raw) > 3:
                raise csv.Error("a quotation mark is not closed")
            cells = [_trimmed(cell) for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(line, cells, len(raw) - len(cells))
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise csv.Error(f"line {line}: {error}.") from None


def _trimmed(cell: str) -> str:
    """Exports write `="007"` so that a spreadsheet keeps the zeros."""
    cell = cell.strip().strip("\u200b\u200e\u200f\ufeff")
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell
