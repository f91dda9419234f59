"""Where the table is in a text: its delimiter, its header and its rows."""

import collections
import io
import itertools
import re
from collections.abc import Collection
from typing import NamedTuple

from esta_jax.tables import margins, numerals, words
from esta_jax.tables.rows import ALIGNED, BLANKS, Row, split

# Where two fit a file equally well, the earlier is meant.
_DELIMITERS = ("\t", ";", ",", "|", "\uff0c", ALIGNED, BLANKS)
# No name or number holds these by chance on row after row.
_DELIBERATE = ("\t", ";")
# It is judged by so many rows that begin with a number, or by so many of any kind.
_NUMBERED_TO_JUDGE_BY, _ROWS_TO_JUDGE_BY = 100, 2000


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
    """Without a header of its own, a table's columns are named 1, 2, 3 and so on.

    Attributes:
        margins: The lines above the table and those below it, if any, which are left out.
    """

    header: Row
    rows: list[Row]
    delimiter: str
    margins: list[list[Row]]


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
    every = list(split(text, delimiter, strict=True))
    rows = [row for row in every if row.line > header.line]
    above = every[: len(every) - len(rows)]
    above = [row for row in above if _uncommented(row) != header]
    end = margins.footer(rows, len(header.cells)) if expected.numbers > 1 else len(rows)
    rows, below = rows[:end], rows[end:]
    if _lacks_heading_of_row_names(text, header, rows, delimiter):
        header = header._replace(cells=["", *header.cells])
    # A spreadsheet pads the header over columns that have no heading.
    widest = max((len(row.cells) for row in rows), default=0)
    unheaded = [""] * min(header.padding, widest - len(header.cells))
    header = Row(max(header.line, 1), header.cells + unheaded)
    rows = [_with_name_rejoined(row, header, delimiter) for row in rows]
    return Layout(header, rows, delimiter, [above] * (len(above) > 1) + [below] * bool(below))


def _judge(text: str, delimiter: str, expected: Expected) -> tuple[tuple[int, ...], Row]:
    """How well rows split this way suit a table, and its header."""
    rows = _sample(text, delimiter)
    data = [r for r in rows if len(r.cells) >= expected.cells and r.numbers >= expected.numbers]
    data = [r for r in data if r.cells[0] != "#" and not r.cells[0].startswith("# ")]
    is_plain = expected.numbers > 1 and not margins.has_names(data)
    if is_plain:
        data = [r for r in data if not margins.is_setting(r)]
    if delimiter.isspace():  # `1, 2` is split by its comma.
        data = [r for r in data if not r.cells[-2].endswith((",", ";"))]
    widths = collections.Counter(len(row.cells) for row in data or rows[-1:])
    width = max(widths, key=lambda width: (widths[width], width), default=0)
    data = [row for row in data if len(row.cells) == width]

    header = _header(rows, data, width, expected)
    settings = _settings(rows, data, header, expected) if is_plain else []
    header = None if settings else header
    fits = 0 if header is None else 1 + (len(header.cells) >= width)
    known = 0 if header is None else known_names(header, expected)
    if header is None:
        after = settings[-1].line if settings else 0
        lone = next((r.line for r in rows if r.numbers and len(r.cells) > 1 and r.line > after), 1)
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


def _sample(text: str, delimiter: str) -> list[Row]:
    rows, numbered = [], 0
    for row in itertools.islice(split(text, delimiter), _ROWS_TO_JUDGE_BY):
        rows.append(row)
        # Of a wide table, fewer rows say as much.
        numbered += numerals.looks_numeric(row.cells[0]) or len(row.cells) > 30
        if numbered == _NUMBERED_TO_JUDGE_BY:
            break
    return rows


def _settings(rows: list[Row], data: list[Row], head: Row | None, expected: Expected) -> list[Row]:
    """The lines above a table without a header, if they are settings. `head` is then one too."""
    above = [row for row in rows if data and row.line < data[0].line]
    worded = [row for row in above if margins.is_setting(row)]
    if head is None or not worded:
        return worded
    comments = {row.line for row in worded if row.cells[0].startswith("#")}
    later = [row for row in worded if row.line > head.line and row.line not in comments]
    later = [row for row in later if row.numbers and not _is_of_units(row)]
    is_followed = later and not margins.is_one_faulty_row(later)
    width, pairs = len(data[0].cells), sum(len(row.cells) > 1 for row in worded)
    is_odd = (
        len(head.cells) != width if head.line in comments else len(head.cells) < width and pairs > 1
    )
    return worded if (is_followed or is_odd) and not known_names(head, expected) else []


def _is_of_units(row: Row) -> bool:
    units = sum(words.is_unit(cell) or not cell.strip("-") for cell in row.cells)
    return words.is_unit_label(row.cells[0]) or 2 * units > len(row.cells)


def _header(rows: list[Row], data: list[Row], width: int, expected: Expected) -> Row | None:
    # A row of numbers alone is never a title, so no header is sought below one.
    lines = {row.line for row in data if row.numbers == width}
    above = itertools.takewhile(lambda row: row.line not in lines, rows)
    heads = [row for row in map(_uncommented, above) if _may_be_header(row, expected)]
    first = data[0].line if data else float("inf")

    names = {cell for row in data for cell in row.cells}

    def merit(row: Row) -> tuple[int, ...]:
        # Of a title and a header the last is meant, unless that is units or a faulty row of data.
        is_data = any(cell in names or words.is_missing(cell) for cell in row.cells if cell)
        is_data |= 2 * sum(bool(re.match(r"\W*\d", cell)) for cell in row.cells) > len(row.cells)
        is_likely = len(row.cells) >= width and not _is_of_units(row) and not is_data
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
