"""Rows that sum up other rows: totals, subtotals, means and the like.

A name alone proves nothing, since a sample may be called Total or Max. The numbers must agree.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from esta_jax.tables import numerals, words
from esta_jax.tables.rows import Row
from esta_jax.tables.sheet import Sheet
from esta_jax.tables.words import Label

_Statistic = Callable[[np.ndarray], float]
_STATISTICS: tuple[_Statistic, ...] = (
    *(np.sum, np.mean, np.median, np.min, np.max, len, np.std),
    lambda values: values.std(ddof=1),
    lambda values: values.var(ddof=1),
    lambda values: values.std(ddof=1) / len(values) ** 0.5,
)
# So many digits of a sum do not agree by chance, as 1 + 2 + 3 and a next x of 6 do.
_CONVINCING_DIGITS = 6
# Past so many samples with such names, they are the table's way of naming.
_MOST_NAMESAKES = 100


def leave_out(
    table: Sheet, columns: Sequence[int], is_sample: Callable[[Row], bool] = lambda row: False
) -> Sheet:
    """`table` without the rows that sum up `columns`, and with a note on each, or on a doubt."""
    figures, labels = _Figures(table, columns), _labels(table, is_sample)
    foot = 1 + max((i for i, label in enumerate(labels) if not label), default=-1)
    samples: list[int] = []
    namesakes: list[int] = []
    notes, group, is_closed = [], 0, False
    for i, (row, label) in enumerate(zip(table.rows, labels, strict=True)):
        if label and (i >= foot or len(namesakes) < _MOST_NAMESAKES):
            below = [] if samples else [j for j in range(i, len(labels)) if not labels[j]]
            fewest = 2 if label == Label.STATISTIC else 1
            blocks = [rows for rows in (samples[group:], samples, below) if len(rows) >= fewest]
            if (label == Label.TOTAL and not figures.is_whole(i)) or any(
                figures.agree(i, rows, _STATISTICS if len(rows) > 1 else [np.sum])
                for rows in blocks
            ):
                notes.append(table.note(row, "left out, as a summary of other rows."))
                is_closed = True
                continue
            if i >= foot and (label == Label.TOTAL or (is_closed and i > foot)):
                reason = (
                    "this is named like a summary, but its numbers do not follow from the rows "
                    "above. Remove it, or rename it if it is a measurement."
                )
                raise table.refuse(row, None, reason)
            namesakes.append(i)
        if is_closed:
            group, is_closed = len(samples), False
        samples.append(i)

    doubt = "read as data, though named like a summary. Remove it if it is one."
    notes += [table.note(table.rows[i], doubt) for i in namesakes if labels[i] >= Label.MENTION][:3]
    if group and len(samples) - group <= 2 and not is_closed:  # Such as "CV", under "Mean".
        notes += [
            table.note(table.rows[i], "read as data, under a summary.") for i in samples[group:]
        ]
    if len(samples) > 3 and not is_sample(last := table.rows[samples[-1]]):
        is_summary, remark = _judge_unlabelled(table, figures, samples)
        notes += [table.note(last, remark)] if remark else []
        samples = samples[:-1] if is_summary else samples
    if not samples:
        raise table.refuse(table.rows[0], None, "the table has summaries, but no rows of data.")
    rows = [table.rows[i] for i in samples]
    return dataclasses.replace(table, rows=rows, notes=(*table.notes, *notes))


class _Figures:
    """The numbers of some columns, with NaN for whatever is none."""

    def __init__(self, table: Sheet, columns: Sequence[int]) -> None:
        self._texts = [[row.cell(column) for column in columns] for row in table.rows]
        self._mark = table.decimal_mark(columns)
        self._values = np.array([[self._value(text) for text in row] for row in self._texts])

    def is_whole(self, row: int) -> bool:
        return bool(np.isfinite(self._values[row]).all())

    def digits(self, row: int) -> int:
        """How many significant digits the row has."""
        return sum(
            len(f"{abs(value):.15g}".replace(".", "").strip("0")) for value in self._values[row]
        )

    def agree(self, row: int, others: list[int], statistics: Sequence[_Statistic]) -> bool:
        """Whether each number in `row` is one of the `statistics` of `others`, as rounded."""
        filled = np.flatnonzero(np.isfinite(self._values[row]))
        for column in filled:
            value, values = self._values[row, column], self._values[others, column]
            place = numerals.last_place(self._texts[row][column], self._mark)
            # A spreadsheet adds the numbers that it holds, and saves them as it shows them.
            drift = len(others) ** 0.5 if place < 1 else 0
            if not any(
                abs(statistic(values) - value)
                <= place / 2 * (1 + drift * (statistic is np.sum)) + 1e-12 * abs(value)
                for statistic in statistics
            ):
                return False
        return len(filled) > 0

    def _value(self, text: str) -> float:
        try:
            return numerals.parse(text, self._mark, is_certain=True)
        except ValueError:
            return np.nan


def _labels(table: Sheet, is_sample: Callable[[Row], bool]) -> list[Label]:
    labels = [Label.NONE] * len(table.rows)
    for column in range(len(table.names)):
        cells = [row.cell(column) for row in table.rows]
        kinds = {text: words.label(text) for text in set(cells) if not numerals.looks_numeric(text)}
        if not all(kinds.get(text) for text in cells):  # A column may say "mean" on every row.
            pairs = zip(labels, cells, strict=True)
            labels = [max(label, kinds.get(text, Label.NONE)) for label, text in pairs]
    pairs_with_rows = zip(labels, table.rows, strict=True)
    return [Label.NONE if label and is_sample(row) else label for label, row in pairs_with_rows]


def _judge_unlabelled(table: Sheet, figures: _Figures, samples: list[int]) -> tuple[bool, str]:
    """Whether the last row is a summary without a label that we know, and what to say of it."""
    *others, last = samples
    is_nameless = any(
        not table.rows[last].cell(column) and all(table.rows[i].cell(column) for i in others)
        for column in range(len(table.names))
    )
    is_convincing = figures.digits(last) >= _CONVINCING_DIGITS
    if figures.digits(last) and figures.agree(last, others, [np.sum]):
        if is_nameless or is_convincing:
            return True, "left out, as the sum of the rows above. Move it up if it is data."
        return False, "read as data, though it is the sum of the rows above."
    if (is_nameless or is_convincing) and figures.agree(last, others, [np.mean]):
        if is_nameless:
            return True, "left out, as the mean of the rows above. Move it up if it is data."
        return False, "read as data, though it is the mean of the rows above."
    return False, ""
