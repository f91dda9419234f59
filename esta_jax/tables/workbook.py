"""The sheets of an `.xlsx` workbook, each as the text of a table."""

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

DELIMITER = "\t"
_MOST_CELLS = 5_000_000


class Page(NamedTuple):
    """A sheet. Line i of its `text` is its row i, and `mark` is the decimal mark of that."""

    name: str
    text: str
    mark: str | None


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


def read_pages(path: Path, name: str | None, decimal: str | None) -> list[Page]:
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
            titles = _chosen(path, values.worksheets, name)
            tables = {title: _cells(path, values[title], formulas[title]) for title in titles}
    except _RefusalError:
        raise
    except Exception as error:  # A damaged file fails anywhere in the library, and in any way.
        raise ValueError(f"{path} is a damaged workbook: {error}. Save it again.") from error
    return [_page(title, rows, decimal) for title, rows in tables.items() if any(rows)]


class _RefusalError(ValueError):
    pass


def _chosen(path: Path, sheets: list[Any], name: str | None) -> list[str]:
    if name is None:
        return [sheet.title for sheet in sheets if sheet.sheet_state == "visible"]
    titles = [sheet.title for sheet in sheets]
    if same := [title for title in titles if title.strip().casefold() == name.strip().casefold()]:
        return same[:1]
    raise _RefusalError(f"{path} has no sheet {name!r}. It has {', '.join(map(repr, titles))}.")


def _cells(path: Path, values: Any, formulas: Any) -> list[dict[int, Any]]:
    """For each row, its values by column."""
    rows, count = [], 0
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # Some programs state a wrong size.
    for shown, typed in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        count += len(shown) + 1
        if count > _MOST_CELLS:
            raise _RefusalError(f"{path} is above the limit of {_MOST_CELLS:,} cells on a sheet.")
        row = {
            i: cell.value
            for i, cell in enumerate(shown)
            if str(cell.value or "").strip() or cell.value == 0
        }
        for i, (cell, formula) in enumerate(zip(shown, typed, strict=True)):
            if cell.value is None and formula.data_type == "f" and cell.data_type != "str":
                row[i] = "a formula that was never calculated"
        rows.append(row)
    return rows


def _page(name: str, rows: list[dict[int, Any]], decimal: str | None) -> Page:
    """Empty columns are left out, so a table may begin anywhere on its sheet."""
    texts = [value for row in rows for value in row.values() if isinstance(value, str)]
    typed = [text.strip() for text in texts if numerals.looks_numeric(text.strip())]
    # Numbers that are stored as text have a convention of their own, which the others then follow.
    mark = decimal or numerals.find_mark(typed)
    mark = mark or (None if any("," in text for text in typed) else ".")
    columns, lines = sorted(set(itertools.chain.from_iterable(rows))), io.StringIO()
    writer = csv.writer(lines, delimiter=DELIMITER, lineterminator="\n")
    writer.writerows([_text(row.get(i, ""), mark or ".") for i in columns] for row in rows)
    return Page(name, lines.getvalue(), mark)


def _text(value: Any, mark: str) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", mark)
    return re.sub(r"\s*[\r\n\t]\s*", " ", str(value))
