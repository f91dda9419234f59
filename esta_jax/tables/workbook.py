"""The sheets of an `.xlsx` workbook, each as the text of a table."""

import collections
import contextlib
import csv
import io
import itertools
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from esta_jax.tables import decoding, numerals
from esta_jax.tables.rows import Row

DELIMITER = "\t"
_MOST_CELLS = 5_000_000
_UNCALCULATED = "a formula that was never calculated"


class Page(NamedTuple):
    """A sheet. Line i of its `text` is its row i. `stored` is where its numbers are."""

    name: str
    text: str
    stored: set[tuple[int, int]]

    def marked(self, row: Row) -> Row:
        cells = enumerate(row.cells)
        return row._replace(
            cells=[numerals.Stored(c) if (row.line, i) in self.stored else c for i, c in cells]
        )


def split(path: Path) -> tuple[Path, str | None]:
    """`book.xlsx:Sheet` as the file and the sheet."""
    named = re.fullmatch(r"(.+\.xls[xm]):(.+)", str(path), re.IGNORECASE | re.DOTALL)
    return (Path(named[1]), named[2]) if named and not path.exists() else (path, None)


def is_workbook(path: Path) -> bool:
    """By its content, whatever its name."""
    if not path.is_file():  # A pipe can be read only once.
        return False
    with contextlib.suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()
    return False


def read_pages(path: Path, name: str | None) -> list[Page]:
    """The sheet of this name, or else those that are visible and hold anything."""
    with zipfile.ZipFile(path) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
    if size > decoding.MOST_BYTES:
        limit = decoding.MOST_BYTES >> 20
        raise ValueError(f"{path} unpacks to more than the limit of {limit} MiB. Save it as CSV.")
    try:
        import openpyxl
    except ModuleNotFoundError:
        raise ValueError(
            f"{path} is a workbook, which needs openpyxl. Install esta-jax with the extra [excel], "
            "or save the sheet as CSV."
        ) from None
    content = path.read_bytes()
    try:
        with warnings.catch_warnings(action="ignore"):  # About styles and extensions that it drops.
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=is_value)
                for is_value in (True, False)
            )
            titles, raw = _chosen(path, values.worksheets, name), _raw(content)
            tables = {title: _cells(path, values[title], formulas[title], raw) for title in titles}
    except _RefusalError:
        raise
    except Exception as error:  # A damaged file fails anywhere in the library, and in any way.
        raise ValueError(f"{path} is a damaged workbook: {error}. Save it again.") from error
    return [_page(title, rows) for title, rows in tables.items() if any(rows)]


class _RefusalError(ValueError):
    pass


def _chosen(path: Path, sheets: list[Any], name: str | None) -> list[str]:
    if name is None:
        return [sheet.title for sheet in sheets if sheet.sheet_state == "visible"]
    titles = [sheet.title for sheet in sheets]
    if same := [title for title in titles if title.strip().casefold() == name.strip().casefold()]:
        return same[:1]
    raise _RefusalError(f"{path} has no sheet {name!r}. It has {', '.join(map(repr, titles))}.")


class _Raw(NamedTuple):
    """What openpyxl does not tell.

    Attributes:
        width: The last column that holds anything but a format, on any sheet.
        is_stale: Whether the writer asks for the formulas to be calculated on opening.
    """

    width: int | None
    is_stale: bool


def _raw(content: bytes) -> _Raw:
    from openpyxl.utils import column_index_from_string

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        book = archive.read("xl/workbook.xml")
        sheets = [archive.read(n) for n in archive.namelist() if n.startswith("xl/worksheets/")]
    filled = rb'<(?:\w+:)?c(?=[\s>])(?:[^<>]*?\sr="([A-Z]+)\d)?[^<>]*(?<!/)>\s*<(?!/)'
    letters = {column.decode() for sheet in sheets for column in re.findall(filled, sheet)}
    width = None if "" in letters else max(map(column_index_from_string, letters), default=None)
    return _Raw(width, bool(re.search(rb"fullCalcOnLoad=.(1|true)", book)))


def _cells(path: Path, values: Any, formulas: Any, raw: _Raw) -> list[dict[int, Any]]:
    """For each row, its values by column."""
    rows, count, computed = [], 0, collections.defaultdict(list)
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # Some programs state a wrong size.
    pairs = zip(*(sheet.iter_rows(max_col=raw.width) for sheet in (values, formulas)), strict=True)
    for shown, typed in pairs:
        count += len(shown) + 1
        if count > _MOST_CELLS:
            raise _RefusalError(f"{path} is above the limit of {_MOST_CELLS:,} cells on a sheet.")
        row = {
            i: cell.value
            for i, cell in enumerate(shown)
            if str(cell.value or "").strip() or cell.value == 0
        }
        for i, (cell, formula) in enumerate(zip(shown, typed, strict=True)):
            if formula.data_type == "f" and cell.data_type != "str":
                row[i] = _UNCALCULATED if cell.value is None else cell.value
                computed[i].append(row)
        rows.append(row)
    for i, own in computed.items():  # XlsxWriter stores 0 for a formula, unless given its value.
        for row in own * (raw.is_stale and all(row[i] == 0 for row in own)):
            row[i] = _UNCALCULATED
    return rows


def _page(name: str, rows: list[dict[int, Any]]) -> Page:
    """Empty columns are left out, so a table may begin anywhere on its sheet."""
    columns, lines = sorted(set(itertools.chain.from_iterable(rows))), io.StringIO()
    writer = csv.writer(lines, delimiter=DELIMITER, lineterminator="\n")
    writer.writerows([_text(row.get(i, "")) for i in columns] for row in rows)
    places = {column: place for place, column in enumerate(columns)}
    stored = {
        (line, places[column])
        for line, row in enumerate(rows, start=1)
        for column, value in row.items()
        if type(value) in (int, float)
    }
    return Page(name, lines.getvalue(), stored)


def _text(value: Any) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return re.sub(r"\s*[\r\n\t]\s*", " ", str(value))
