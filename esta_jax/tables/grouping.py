"""A table whose rows belong to groups. A label is any text, and a response may be missing."""

import dataclasses

import numpy as np

from esta_jax.tables import cleaning, numerals, words
from esta_jax.tables.rows import Row
from esta_jax.tables.sheet import Sheet

_MOST_LINES = 10


def read(
    table: Sheet, label: int, xs: list[int], ys: list[int], sigmas: list[int]
) -> tuple[Sheet, np.ndarray, np.ndarray]:
    """The rows of data, their labels, and the numbers of each column. A gap is NaN."""
    if label in ys + sigmas:
        raise table.refuse(table.header, label, "--group names a column of --y or --sigma.")

    def is_sample(row: Row) -> bool:
        texts = (cell for cell in row.cells if not words.is_value(cell))
        return bool(row.cell(label)) and not any(words.summary(text).kind for text in texts)

    rows = [_with_gaps(row, ys, sigmas) if row.has_numbers(xs) else row for row in table.rows]
    table = cleaning.data_rows(dataclasses.replace(table, rows=rows), xs + ys, is_sample, label)
    columns = xs + ys + sigmas
    numbers = table.numbers(columns)
    for row in table.rows:
        if not row.cell(label):
            raise table.refuse(row, label, "the label is missing. Fill it in, or remove the row.")

    is_gap = np.array([[isinstance(r.cell(c), numerals.Gap) for r in table.rows] for c in columns])
    labels = [str(row.cell(label)) for row in table.rows]
    if table.page.delimiter is None:  # A workbook's date has a time, though none was typed.
        labels = [text.removesuffix(" 00:00:00") for text in labels]
    notes = *table.notes, *_on_gaps(table, is_gap[: len(xs + ys)]), *_on_spellings(table, labels)
    table = dataclasses.replace(table, notes=notes)
    return table, np.array(labels, object), np.where(is_gap, np.nan, numbers)


def _on_gaps(table: Sheet, is_gap: np.ndarray) -> list[str]:
    lines = [str(table.rows[i].line) for i in np.flatnonzero(is_gap.any(0))]
    shown = ", ".join(lines[:_MOST_LINES]) + ", ..." * (len(lines) > _MOST_LINES)
    place = f"{table.path}, line{'s' * (len(lines) > 1)} {shown}"
    return [f"{place}: {is_gap.sum()} missing, and left out."] * bool(lines)


def _on_spellings(table: Sheet, labels: list[str]) -> list[str]:
    """Labels that differ only in case, blanks or a last full stop may be meant as one."""
    notes: dict[str, str] = {}
    spellings: dict[str, str] = {}
    for row, label in zip(table.rows, labels, strict=True):
        first = spellings.setdefault(words.folded(label).replace(" ", "").rstrip("."), label)
        if first != label and label not in notes:
            notes[label] = table.note(row, f"{label!r} and {first!r} are taken as two groups.")
    return list(notes.values())[:_MOST_LINES]


def _with_gaps(row: Row, ys: list[int], sigmas: list[int]) -> Row:
    """With a `Gap` for each response that is missing, and for an error that has no response."""

    def is_missing(column: int) -> bool:
        # A row that ends early may have lost any of its cells. An overflow is no gap.
        text = row.cell(column)
        is_marked = words.is_missing(text) and words.folded(text) != "inf"
        return column < row.padded and (not text or is_marked)

    gaps = {column for column in ys if column not in row.numeric and is_missing(column)}
    if not gaps:
        return row
    pairs = list(zip(sigmas * (len(ys) // max(len(sigmas), 1)), ys, strict=False))
    gaps |= {*sigmas} - {sigma for sigma, y in pairs if y not in gaps}
    cells = [numerals.Gap("0") if i in gaps else row.cell(i) for i in range(row.padded)]
    return Row(row.line, cells)
