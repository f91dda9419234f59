"""The rows of a text file, in whichever encoding and by whichever delimiter it was saved."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from esta_jax.tables import layout, numerals, words
from esta_jax.tables.rows import ALIGNED, BLANKS, SAMPLE, Expected, Page, Row, check_size

# Where two suit a file equally well, the earlier is meant.
_DELIMITERS = ("\t", ";", ",", "|", "\uff0c", ALIGNED, BLANKS)
_UNIT_SEPARATOR = "\x1f"
_SAMPLE_LENGTH = 500_000


def read_page(path: Path, content: bytes, expected: Expected, encoding: str | None) -> Page:
    """`encoding` is for a file that is not in UTF-8 and has no byte-order mark."""
    from bs4 import UnicodeDammit

    other = encoding or "windows-1252"
    decoded = UnicodeDammit(content, user_encodings=[other] if "utf" in other else ["utf-8", other])
    text, used = (decoded.unicode_markup or "").rstrip("\0\x1a"), str(decoded.original_encoding)
    is_guess = "utf" not in used and used != encoding
    notes = (f"{path}: read as {used}. If names look wrong, give --encoding.",) * is_guess

    declared = re.match(r'"?sep=(.)"?\r?\n', text)  # Excel's own hint.
    delimiters = declared.groups() if declared else _DELIMITERS
    delimiter = max(delimiters, key=lambda delimiter: _merit(path, text, delimiter, expected))
    lines = max(text.count("\n"), text.count("\r"))
    cells = lines + (text.count(delimiter) if delimiter.strip(" ") else _count(r"\S[ \t]", text))
    check_size(path, _count(r"[^\s,;][^\r\n]*", text), cells)
    rows = list(_split(text, delimiter, path))
    if _lacks_heading_of_row_names(rows, text, delimiter):
        rows[0] = Row(rows[0].line, ["", *rows[0].cells])
    return Page(path, rows, delimiter, notes)


def _count(pattern: str, text: str) -> int:
    return sum(1 for _ in re.finditer(pattern, text))


def _merit(path: Path, text: str, delimiter: str, expected: Expected) -> tuple[int, ...]:
    """How well the first rows suit a table, if they are split this way."""
    rows = list(itertools.islice(_split(text[:_SAMPLE_LENGTH], delimiter), SAMPLE))
    table = layout.find(Page(path, rows, delimiter), rows, expected)
    if table is None:
        return ()
    records = [row for row in table.records if len(row.cells) == table.width]
    count = sum(map(expected.is_record, records))
    texts = sum(table.width - len(row.numeric) for row in records)
    fits = table.has_header and len(table.names) >= table.width
    # Blanks also split titles and names, so only a header of the right width is evidence.
    is_evidence = len(table.names) == table.width or delimiter not in (BLANKS, ALIGNED)
    is_named = is_evidence and len(expected.named_columns(table.header)) >= 2
    # No name or number holds a tab or a semicolon by chance on row after row.
    is_usual = 2 * sum(len(row.cells) > 1 for row in table.rows) > len(table.rows)
    return is_named, count > 0, is_usual and delimiter in "\t;", fits, count, -texts


def _split(text: str, delimiter: str, path: Path | None = None) -> Iterator[Row]:
    """The rows that hold anything. Given the `path`, it refuses a stray quotation mark."""
    lines: Iterator[str] = (line.lstrip(" ") for line in io.StringIO(text, newline=""))
    if delimiter == BLANKS:
        lines = (re.sub("[\t\u3000]", " ", line).strip() + "\n" for line in lines)
    elif delimiter == ALIGNED:
        lines = (re.sub(r"\s{2,}|\t", _UNIT_SEPARATOR, line.strip()) + "\n" for line in lines)
    elif delimiter == "|":  # Markdown's outer bars, and the rule under its header.
        lines = (re.sub(r"^[-:|+ ]+$|^\||\|$", "", line.strip()) + "\n" for line in lines)
    separator = _UNIT_SEPARATOR if delimiter == ALIGNED else delimiter
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    try:
        for cells in reader:
            row = Row(line, list(map(words.trimmed, cells)))
            # Two ditto marks make one cell of all that lies between them.
            is_merged = reader.line_num > line and any(_hides_row(c, separator) for c in cells)
            if path and (is_merged or (separator in cells and row.numeric)):
                raise csv.Error("a quotation mark is not closed. Write out any ditto mark")
            if row.cells:
                yield row
            line = reader.line_num + 1
    except csv.Error as error:
        if path:
            raise ValueError(f"{path}, line {line}: {error}.") from None


def _hides_row(cell: str, separator: str) -> bool:
    pieces = [piece.strip() for line in cell.splitlines() for piece in line.split(separator)]
    is_broken = "\n" in cell or "\r" in cell
    return is_broken and separator in cell and any(map(numerals.marks_of, pieces))


def _lacks_heading_of_row_names(rows: list[Row], text: str, delimiter: str) -> bool:
    """R's `write.table` and pandas' `to_string` give the first column no heading."""
    if len(rows) < 2 or any(len(row.cells) != rows[0].padded + 1 for row in rows[1:]):
        return False
    is_quoted = re.match(r'".*\s+"', text) is not None
    if all(row.first == str(count) for count, row in enumerate(rows[1:], start=1)):
        return is_quoted  # Otherwise it could be an x, beside a column without a heading.
    are_names = all(0 not in row.numeric and row.has_numbers([rows[0].padded]) for row in rows[1:])
    is_unheaded = are_names and not rows[0].numeric and not words.is_name_heading(rows[0].first)
    return is_unheaded and (is_quoted or delimiter in ("\t", ALIGNED))
