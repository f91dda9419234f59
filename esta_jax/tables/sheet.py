"""A table from a text file or a workbook, as spreadsheets and people save it."""

import csv
import dataclasses
import itertools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from esta_jax.tables import decoding, layout, numerals, words, workbook
from esta_jax.tables.layout import Expected
from esta_jax.tables.rows import BLANKS, Row

MOST_ROWS = 200_000

_ROWS_TO_JUDGE_BY = 100


@dataclasses.dataclass(frozen=True)
class Sheet:
    """The rows under the header. Without a header, the columns are named 1, 2, 3 and so on.

    `notes` tell the user what was left out or assumed.
    """

    path: Path
    header: Row
    rows: list[Row]
    delimiter: str
    decimal: str | None
    notes: tuple[str, ...] = ()
    is_workbook: bool = False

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
        cells = [text for row in self.rows[:_ROWS_TO_JUDGE_BY] if (text := row.cell(column))]
        worded = [c for c in cells if re.match(r"\W*[^\W\d]|#\d", c) and not words.is_missing(c)]
        return 2 * len(worded) >= len(cells)

    def is_index(self, column: int) -> bool:
        """Whether it is the first column and has no heading, as pandas and R write their index."""
        return column == 0 and self.names[0] in ("", "Unnamed: 0")

    def texts(self, column: int) -> list[str]:
        for row in self.rows:
            if not row.cell(column):
                raise self.refuse(
                    row, column, "the name is missing. Fill it in, or remove the row."
                )
        return [row.cells[column] for row in self.rows]

    def decimal_mark(self, columns: Sequence[int]) -> str:
        """That of these columns alone. If it is a guess, it is the one that refuses `1.200`."""
        cells = [row.cell(column) for row in self.rows for column in columns]
        texts = [numerals.in_ascii(cell) for cell in cells if not isinstance(cell, numerals.Stored)]
        if found := self.decimal or numerals.find_mark(texts):
            return found
        # A spreadsheet separates by semicolons because its decimal mark is the comma.
        if self.delimiter == ";":
            return ","
        # A program that writes 1.200 for 1.2 writes 950.000 too.
        is_mixed = self.delimiter != "," and any(re.fullmatch(r"-?\d{3}", t) for t in texts)
        is_padded = any(re.fullmatch(r"-?\d+\.\d\d0", text) for text in texts)
        is_typed = self.is_workbook and not any("," in text for text in texts)
        return "," if is_typed or (is_mixed and is_padded) else "."

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """One row for each column."""
        mark = self.decimal_mark(columns)
        table = np.empty((len(columns), len(self.rows)))
        for (i, row), (j, column) in itertools.product(enumerate(self.rows), enumerate(columns)):
            try:
                table[j, i] = numerals.parse(row.cell(column), mark, self.decimal is not None)
            except ValueError as error:
                raise self.refuse(row, column, str(error)) from None
        return table

    def note(self, row: Row, remark: str) -> str:
        """A remark that names the file and shows the line."""
        return f"{self.path}, line {row.line} ({', '.join(row.cells)[:40]!r}): {remark}"

    def refuse(self, row: Row, column: int | None, reason: str) -> ValueError:
        """An error that names the file, the line and the column."""
        place = f"{self.path}, line {row.line}"
        if column is not None:
            name = self.header.cell(column)
            place += f", column {column + 1}" + f" ({name[:40]!r})" * (
                name not in ("", f"{column + 1}")
            )
        return ValueError(f"{place}: {reason}")


def read(
    path: Path, expected: Expected, decimal: str | None = None, encoding: str | None = None
) -> Sheet:
    """Find the encoding, the delimiter and the header, and set aside rows that are no data."""
    file, name = workbook.split(path)
    if workbook.is_workbook(file):
        return _of_workbook(file, workbook.read_pages(file, name), expected, decimal)
    text, is_guess = decoding.read_text(file, encoding)
    guess = f"{path}: read as Windows-1252. If names look wrong, give --encoding."
    return _of_text(path, text, expected, decimal, (guess,) * is_guess)


def _of_workbook(
    path: Path, pages: list[workbook.Page], expected: Expected, decimal: str | None
) -> Sheet:
    """The one sheet that holds a table, or else the one with more of the expected headings."""

    def of(page: workbook.Page) -> Sheet:
        place = Path(f"{path}:{page.name}")
        return _of_text(place, page.text, expected, decimal, (), page)

    def merit(page: workbook.Page) -> int:
        header, rows, *_ = layout.find(page.text, expected, workbook.DELIMITER)
        data = [r for r in rows if len(r.cells) >= expected.cells and r.numbers >= expected.numbers]
        is_table = len(data) > 1 or len(data) == len(rows) > 0
        return is_table * (1 + (layout.known_names(header, expected) >= 2))

    if len(pages) == 1:
        return of(pages[0])
    merits = list(map(merit, pages))
    tables = [page for page, own in zip(pages, merits, strict=True) if own == max(merits) > 0]
    if not tables:
        raise ValueError(f"{path} has no visible sheet with a table of numbers.")
    if len(tables) > 1:
        raise ValueError(
            f"{path} has tables on the sheets {', '.join(repr(page.name) for page in tables)}. "
            f"Name one, as in '{path}:{tables[0].name}'."
        )
    sheet = of(tables[0])
    return dataclasses.replace(
        sheet, notes=(f"{path}: read the sheet {tables[0].name!r}.", *sheet.notes)
    )


def _of_text(
    path: Path,
    text: str,
    expected: Expected,
    decimal: str | None,
    notes: tuple[str, ...],
    page: workbook.Page | None = None,
) -> Sheet:
    try:
        header, rows, delimiter, margins = layout.find(text, expected, page and workbook.DELIMITER)
    except csv.Error as error:
        raise ValueError(f"{path}, {error}") from None
    if len(rows) > MOST_ROWS:
        raise ValueError(f"{path} has {len(rows):,} rows, and the limit is {MOST_ROWS:,}.")
    for first, last in ((margin[0].line, margin[-1].line) for margin in margins):
        lines = f"line {first}" if first == last else f"lines {first} to {last}"
        notes += (f"{path}, {lines}: left out, as settings or remarks outside the table.",)
    rows = list(map(page.marked, rows)) if page else rows
    sheet = _without_remarks(Sheet(path, header, rows, delimiter, decimal, notes, bool(page)))
    if not sheet.rows or len(header.cells) < expected.cells:
        raise ValueError(
            f"{path} holds no table of at least {expected.cells} columns with a row of data. "
            "Separate columns by commas, semicolons, tabs or spaces."
        )
    for row in sheet.rows:
        if len(row.cells) > len(header.cells):
            hint = " Is a comma both the delimiter and the decimal mark?" * (delimiter == ",")
            if delimiter in (",", BLANKS):
                hint += f" A name with {delimiter!r} in it needs quotation marks."
            raise sheet.refuse(row, len(header.cells), f"this is past the last column.{hint}")
    return sheet


def _without_remarks(sheet: Sheet) -> Sheet:
    """Leave out units under the header, the header where it recurs, comments and footnotes."""
    rows: list[Row] = []
    notes = list(sheet.notes)
    last = max((row.line for row in sheet.rows if not _is_prose(row, sheet)), default=0)
    for row in sheet.rows:
        if row.cells == sheet.names and not row.numbers:
            notes.append(sheet.note(row, "left out, as a repeat of the header."))
        elif not rows and _is_units(row, sheet):
            notes.append(sheet.note(row, "left out, as a row of units."))
        elif row.line > last or (re.match(r"#(\s|$)", row.cells[0]) and _is_prose(row, sheet)):
            notes.append(sheet.note(row, "left out, as a remark."))
        else:
            rows.append(row)
    return dataclasses.replace(sheet, rows=rows, notes=tuple(notes))


def _is_prose(row: Row, sheet: Sheet) -> bool:
    """Whether it is a line of text, and not a row with a gap or with another delimiter."""
    if sheet.delimiter == BLANKS:
        return row.cells[0] == "#" or (not row.numbers and len(row.cells) != len(sheet.names))
    text = row.cells[0]
    return len(row.cells) == 1 and not re.search(r"^\W*\d|[,;\t]\s*-?\d[\d.,]*($|[;\t])", text)


def _is_units(row: Row, sheet: Sheet) -> bool:
    if any(map(words.is_unit_label, row.cells)) and row.numbers == row.cells.count("1"):
        return row.numbers < len(row.cells) - 1
    if row.numbers:
        return False
    below = dataclasses.replace(sheet, rows=sheet.rows[1 : _ROWS_TO_JUDGE_BY + 1])
    filled = {i: cell for i, cell in enumerate(row.cells) if cell.strip("-\u2013\u2014")}
    over_numbers = [cell for i, cell in filled.items() if not below.holds_words(i)]
    if len(over_numbers) < len(filled):  # It has a name, so it may be a sample without values.
        return bool(over_numbers) and all(map(words.is_unit, over_numbers))
    return all(
        words.is_unit(cell) or not (words.is_missing(cell) or re.match(r"\W*\d", cell))
        for cell in over_numbers
    )
