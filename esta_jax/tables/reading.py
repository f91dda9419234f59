"""The one table of a text file or a workbook that a command asks for."""

import codecs
import dataclasses
import re
from pathlib import Path

from esta_jax.tables import layout, text, words, workbook
from esta_jax.tables.rows import MOST_BYTES, Expected, Page
from esta_jax.tables.sheet import Sheet

# The first bytes of a ZIP archive (.xlsx, .ods, .numbers), and of an .xls file.
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read(path: Path, expected: Expected, decimal: str | None, encoding: str | None) -> Sheet:
    """The table under its header. `cleaning.data_rows` then keeps the rows that are data."""
    pages = _pages(path, expected, encoding)
    table = _chosen(path, [t for page in pages for t in layout.tables(page, expected)], expected)
    notes = (f"Read the sheet {table.path}.",) * (len(pages) > 1) + table.page.notes
    below = [row for row in table.page.rows if row.line > table.rows[-1].line]
    notes += table.outside(table.above) + table.outside(below)
    if not table.has_header and expected.has_header is None and _may_be_header(table):
        reason = "this may be data, or the header. Say which, with --no-header or --header."
        raise table.refuse(table.rows[0], None, reason)
    return dataclasses.replace(table, decimal=decimal, notes=notes)


def _may_be_header(table: Sheet) -> bool:
    """Whether the first row is like pandas' `0,1` above decimals, or like `sample,2020,2021`."""
    cells = list(filter(None, table.rows[0].cells))
    if cells == [str(column) for column in range(len(cells))]:
        return not all(cell.lstrip("-").isdecimal() for row in table.records for cell in row.cells)
    return words.is_name_heading(cells[0]) and table.records[-1].first != cells[0]


def _pages(path: Path, expected: Expected, encoding: str | None) -> list[Page]:
    """`book.xlsx:Sheet` names one sheet."""
    named = re.fullmatch(r"(.+\.xls[xm]):(.+)", str(path), re.IGNORECASE | re.DOTALL)
    path, title = (Path(named[1]), named[2]) if named and not path.exists() else (path, None)
    try:
        encoding = encoding and codecs.lookup(encoding).name
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except LookupError:
        raise ValueError(f"--encoding {encoding} is unknown. One example is cp1251.") from None
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from None
    if len(content) > MOST_BYTES:
        raise ValueError(f"{path} is above the limit of {MOST_BYTES >> 20} MiB. Save a part of it.")
    if content.startswith(_WORKBOOKS):
        return workbook.read_pages(path, content, title)
    return [text.read_page(path, content, expected, encoding)] if content else []


def _chosen(path: Path, tables: list[Sheet], expected: Expected) -> Sheet:
    """The only table, or the only one with the expected headings."""

    def merit(table: Sheet) -> tuple[bool, int, bool]:
        records = sum(map(expected.is_record, table.records))
        named = len(expected.named_columns(table.header))
        return records > 0, named if expected.is_named else named >= 2, records > 1

    best = max(map(merit, tables), default=None)
    chosen = [table for table in tables if merit(table) == best]
    if not chosen:
        raise ValueError(
            f"{path} holds no table of at least {expected.cells} columns with a row of data. "
            "Separate columns by commas, semicolons, tabs or spaces. If it is no text in UTF-8 or "
            "Windows-1252, name its encoding with --encoding."
        )
    if len(sheets := dict.fromkeys(str(table.path) for table in chosen)) > 1:
        raise ValueError(f"{path} has tables on several sheets. Name one: {', '.join(sheets)}.")
    if len(chosen) > 1:
        reason = "another table begins here. Save each in a file of its own, or give --x and --y."
        raise chosen[1].refuse(chosen[1].header, None, reason)
    return chosen[0]
