"""Where the table is in a text: its delimiter, its header and its rows."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from esta_jax.tables import numerals, words

# Any run of blanks, and a run of two or more, between which a name may hold single ones.
BLANKS, ALIGNED = " ", "  "
# Where two fit a file equally well, the earlier is meant.
_DELIMITERS = ("\t", ";", ",", "|", "\uff0c", ALIGNED, BLANKS)
# No name or number holds these by chance on row after row.
_DELIBERATE = ("\t", ";")
_ROWS_TO_JUDGE_BY = 100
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


class Expected(NamedTuple):
    """What tells the header and the data from a title.

    Attributes:
        cells: The fewest cells of a row.
        numbers: The fewest numbers among them.
        names: Names of columns that the header may hold.
    """

    cells: int
    numbers: int
    names: Collection[str]


class Layout(NamedTuple):
    """Without a header of its own, a table's columns are named 1, 2, 3 and so on."""

    header: Row
    rows: list[Row]
    delimiter: str


def find(text: str, expected: Expected, known: str | None = None) -> Layout:
    """The likeliest reading. Raises `csv.Error`, with the line, for broken quoting.

    The delimiter may be `known`.
    """
    declared = re.match(r'"?sep=(.)"?\r?\n', text)  # Excel's own hint.
    judged = [
        (*_judge(text, delimiter, expected), delimiter)
        for delimiter in known or (declared.groups() if declared else _DELIMITERS)
    ]
    _, header, delimiter = max(judged, key=lambda judgement: judgement[0])
    rows = [row for row in _rows(text, delimiter, strict=True) if row.line > header.line]
    if _lacks_heading_of_row_names(text, header, rows, delimiter):
        header = header._replace(cells=["", *header.cells])
    # A spreadsheet pads the header over columns that have no heading.
    widest = max((len(row.cells) for row in rows), default=0)
    unheaded = [""] * min(header.padding, widest - len(header.cells))
    header = Row(max(header.line, 1), header.cells + unheaded)
    return Layout(header, [_with_name_rejoined(row, header, delimiter) for row in rows], delimiter)


def _rows(text: str, delimiter: str, strict: bool = False) -> Iterator[Row]:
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


def _judge(text: str, delimiter: str, expected: Expected) -> tuple[tuple[int, ...], Row]:
    """How well rows split this way suit a table, and its header."""
    rows = list(itertools.islice(_rows(text, delimiter), _ROWS_TO_JUDGE_BY))
    data = [r for r in rows if len(r.cells) >= expected.cells and r.numbers >= expected.numbers]
    if delimiter.isspace():  # `1, 2` is split by its comma.
        data = [r for r in data if not r.cells[-2].endswith((",", ";"))]
    widths = collections.Counter(len(row.cells) for row in data or rows[-1:])
    width = max(widths, key=lambda width: (widths[width], width), default=0)
    data = [row for row in data if len(row.cells) == width]

    header = _header(rows, data, width, expected)
    fits = 0 if header is None else 1 + (len(header.cells) >= width)
    known = 0 if header is None else known_names(header, expected)
    if header is None:
        lone = next((row.line for row in rows if row.numbers and len(row.cells) > 1), 1)
        header = Row(lone - 1, [str(number + 1) for number in range(width)])
    elif delimiter == BLANKS and len(header.cells) != width:
        known = 0  # Blanks also split headings and names, so only a full match is evidence.
    elif delimiter == ALIGNED and len(header.cells) < width:
        known = 0
    below = sum(row.line > header.line for row in rows)
    is_deliberate = delimiter in _DELIBERATE and 2 * len(data) > below
    texts = sum(len(row.cells) - row.numbers for row in data)
    if is_deliberate and fits == 2:
        known = len(expected.names) + 1
    return (known, is_deliberate, bool(data), fits, len(data), -texts), header


def _header(rows: list[Row], data: list[Row], width: int, expected: Expected) -> Row | None:
    # A row of numbers alone is never a title, so no header is sought below one.
    above = itertools.takewhile(lambda row: not (row in data and row.numbers == width), rows)
    heads = [row for row in map(_uncommented, above) if _may_be_header(row, expected)]
    first = data[0].line if data else float("inf")

    names = {cell for row in data for cell in row.cells}

    def merit(row: Row) -> tuple[int, ...]:
        # Of a title and a header the last is meant, unless that is units or a faulty row of data.
        units = sum(words.is_unit(cell) or not cell.strip("-") for cell in row.cells)
        is_units = words.is_unit_label(row.cells[0]) or 2 * units > len(row.cells)
        is_data = any(cell in names or words.is_missing(cell) for cell in row.cells if cell)
        is_likely = len(row.cells) >= width and not is_units and not is_data
        heads_names = is_likely and width > 2 and any(map(words.is_name_heading, row.cells))
        return known_names(row, expected), row.line <= first, is_likely, heads_names, row.line

    header = max(heads, key=merit, default=None)
    return header if header and (known_names(header, expected) or header.line <= first) else None


def _may_be_header(row: Row, expected: Expected) -> bool:
    if len(row.cells) < expected.cells:
        return False
    if row.numbers:  # Years and wavelengths head columns too.
        return known_names(row, expected) >= 2 or (
            words.folded(row.cells[0]) in ("name", "sample", "id") and row.numbers >= 2
        )
    return known_names(row, expected) >= 2 or not words.is_missing(row.cells[-1])


def known_names(row: Row, expected: Expected) -> int:
    """How many of the expected names it holds. A small number is a column's place, and no name."""
    names = [n for n in expected.names if not (n.isdecimal() and int(n) <= len(row.cells))]
    cells = {*map(words.folded, row.cells), *map(words.heading, row.cells)}
    return len(cells.intersection(map(words.folded, names)))


def _uncommented(row: Row) -> Row:
    """NumPy writes its header after a `#`."""
    first = row.cells[0].removeprefix("#").strip()
    return row._replace(cells=[first] * (row.cells[0] != "#") + row.cells[1:])


def _lacks_heading_of_row_names(text: str, header: Row, rows: list[Row], delimiter: str) -> bool:
    """R's `write.table` and pandas' `to_string` give the first column no heading."""
    if not rows or header.padding or any(len(row.cells) != len(header.cells) + 1 for row in rows):
        return False
    firsts, lasts = ([row.cells[end] for row in rows] for end in (0, -1))
    is_counted = any(firsts == [str(i + start) for i in range(len(rows))] for start in (0, 1))
    line = next(itertools.islice(io.StringIO(text, newline=""), rows[0].line - 1, None))
    if is_counted:  # Unquoted, it could as well be an x, beside a column without a heading.
        return line.startswith('"')
    return (
        not any(map(numerals.looks_numeric, firsts))
        and all(map(numerals.looks_numeric, lasts))
        and (line.startswith('"') or delimiter in ("\t", ALIGNED))
        and not words.is_name_heading(header.cells[0])
    )


def _with_name_rejoined(row: Row, header: Row, delimiter: str) -> Row:
    """Typed without quotation marks, `Smith, J` falls into two cells. A number is never joined."""
    surplus, joint = len(row.cells) - len(header.cells), {",": ", ", BLANKS: " "}.get(delimiter)
    if surplus > 0 and joint:
        for column, name in enumerate(header.cells):
            pieces = row.cells[column : column + surplus + 1]
            if words.is_name_heading(name) and not any(map(numerals.looks_numeric, pieces)):
                rest = row.cells[column + surplus + 1 :]
                if all(map(numerals.looks_numeric, row.cells[:column] + rest)):
                    return Row(row.line, [*row.cells[:column], joint.join(pieces), *rest])
    return row
