"""The rows of the sheets of an `.xlsx` workbook."""

import contextlib
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from esta_jax.tables import numerals, words
from esta_jax.tables.rows import MOST_BYTES, Page, Row, check_size

# What openpyxl's fast reader does not tell, from the XML of a sheet.
_FILLED = re.compile(r'<(?:\w+:)?c\s[^<>]*?\br="([A-Z]{1,3})(\d+)"[^<>]*(?<!/)>\s*<(?!/)')
_FORMULA = re.compile(r"<(?:\w+:)?c(\s[^<>]*)>\s*<(?:\w+:)?f\b([^<>]*)>")
_HIDDEN_ROW = re.compile(r'<(?:\w+:)?row\s[^<>]*?\bhidden="(?:1|true)"')
_ROWS_OF_A_SHEET = 2**20


def read_pages(path: Path, content: bytes, title: str | None) -> list[Page]:
    """The sheet of this name, or else those that are visible and hold anything."""
    try:
        import openpyxl
    except ModuleNotFoundError:
        raise ValueError(f"{path} is a workbook, which needs the extra [excel].") from None
    with _reading(path), zipfile.ZipFile(io.BytesIO(content)) as archive:
        is_small = sum(entry.file_size for entry in archive.infolist()) <= MOST_BYTES
        settings = archive.read("xl/workbook.xml") if is_small else b""
    if not is_small:
        raise ValueError(f"{path} unpacks to more than the limit of {MOST_BYTES >> 20} MiB.")
    if b"purl.oclc.org/ooxml" in settings:
        raise ValueError(f"{path} is in Strict Open XML. Save it as a usual workbook, or as CSV.")
    # A program that cannot calculate stores 0 for each formula, and asks Excel to do it later.
    is_stale = bool(re.search(rb"fullCalcOnLoad=.(1|true)|calcOnSave=.(0|false)", settings))
    with _reading(path):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if title:
        sheets = [s for s in book.worksheets if s.title.strip().lower() == title.strip().lower()]
        if not sheets:
            raise ValueError(f"{path} has no sheet {title!r}. It has {book.sheetnames}.")
    return [page for sheet in sheets if (page := _page(path, sheet, is_stale)).rows]


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # About styles and extensions that it drops.
            yield
    except Exception as error:  # A damaged file fails anywhere in the library, and in any way.
        reason = f"{path} is a damaged workbook, an encrypted one, or no .xlsx ({error})."
        raise ValueError(f"{reason} Save the sheet as CSV or .xlsx.") from error


def _page(path: Path, sheet: Any, is_stale: bool) -> Page:
    """Empty columns are left out, so a table may begin anywhere on its sheet."""
    from openpyxl.utils import column_index_from_string

    with _reading(path), sheet._get_source() as source:
        xml = source.read().decode(errors="replace")
    # The size that a sheet states may be wrong, or count cells that have only a format.
    filled = _FILLED.findall(xml)
    lines = {int(line) for _, line in filled}
    width = max((column_index_from_string(letters) for letters, _ in filled), default=0)
    check_size(path, len(lines), max(lines, default=0) * width)
    sheet.reset_dimensions()
    with _reading(path):
        height = min(max(lines, default=_ROWS_OF_A_SHEET), _ROWS_OF_A_SHEET)
        values = list(sheet.iter_rows(max_row=height, max_col=width or None, values_only=True))
        cells = [{i: _text(v) for i, v in enumerate(row) if v is not None} for row in values]
        for line, column in np.argwhere(_formulas(xml, (len(values), width))).tolist():
            if values[line][column] is None or (is_stale and values[line][column] == 0):
                cells[line][column] = numerals.Uncalculated("0")

    columns = sorted({column for row in cells for column, text in row.items() if text})
    rows = [
        Row(line, [row.get(column, "") for column in columns])
        for line, row in enumerate(cells, start=1)
        if any(row.values())
    ]
    place, hidden = Path(f"{path}:{sheet.title}"), len(_HIDDEN_ROW.findall(xml))
    note = f"{place}: {hidden} of its rows are hidden or filtered, and are read like the others."
    return Page(place, rows, None, (note,) * bool(hidden))


def _formulas(xml: str, shape: tuple[int, int]) -> np.ndarray:
    """Which cells take a number from a formula. An array formula stands only in its first."""
    from openpyxl.utils import range_boundaries

    is_formula = np.zeros(shape, bool)
    for cell, formula in _FORMULA.findall(xml):
        attributes = formula if 't="array"' in formula else cell
        place = re.search(r'\b(?:ref|r)="([^"]+)"', attributes)
        if place and 't="str"' not in cell:
            left, top, right, bottom = range_boundaries(place[1])
            is_formula[top - 1 : bottom, left - 1 : right] = True
    return is_formula


def _text(value: Any) -> str:
    if type(value) in (int, float):
        return numerals.Stored(repr(value).removesuffix(".0"))
    # Excel writes a carriage return as _x000D_.
    return words.trimmed(" ".join(re.sub("_x00(0[09AD])_", " ", str(value)).split()))
