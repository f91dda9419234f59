"""Which rows are data. One with numbers in all the columns in use is, or is refused by its line."""

import collections
import dataclasses
import itertools
import re
from collections.abc import Callable, Sequence

import numpy as np

from esta_jax.tables import numerals, words
from esta_jax.tables.rows import ALIGNED, BLANKS, Row, are_settings, begin_with_digits
from esta_jax.tables.sheet import Sheet


def data_rows(
    table: Sheet,
    columns: Sequence[int],
    is_sample: Callable[[Row], bool] = lambda row: False,
    label: int | None = None,
) -> Sheet:
    """`table` without units, remarks, settings and totals. A row that `is_sample` is no total.

    The column `label` may mix names and numbers.
    """
    for row in [] if table.has_header else table.above:
        if row.has_numbers(columns) and not row.is_comment:
            reason = "is this data? Put headings above the data, or give --header if these are."
            raise table.refuse(row, None, reason)
    end = _end(table, columns)
    rows: list[Row] = []
    headers, notes = [table.header], list(table.notes)
    for row in table.rows[:end]:
        is_full, is_worded = row.has_numbers(columns), len(row.numeric) < len(row.cells)
        if is_worded and any(row.cells == header.cells for header in headers):
            notes.append(table.note(row, "left out, as a repeat of the header."))
        elif is_full and row.first.startswith("# "):
            raise table.refuse(row, None, "this may be data, or a comment. Remove it, or its '#'.")
        elif not is_full and row.is_comment:
            notes.append(table.note(row, "left out, as a remark."))
        elif not is_full and not rows and _is_units(row, table):
            notes.append(table.note(row, "left out, as a row of units."))
            headers[1:] = [row]
        else:
            rows.append(row)
    if not rows:
        raise table.refuse(table.header, None, "there is no table with a row of data under this.")
    notes += table.outside(table.rows[end:])
    table = dataclasses.replace(table, rows=rows, units=headers[-1], notes=tuple(notes))
    table = _without_summaries(table, columns, is_sample)
    _check_alignment(table, columns, label)
    return table


def _end(table: Sheet, columns: Sequence[int]) -> int:
    """Where the lines below the table begin. What may be a summary or a faulty row is not one."""
    rows = table.rows
    end = max((i + 1 for i, row in enumerate(rows) if row.has_numbers(columns)), default=len(rows))
    while end < len(rows) and not _is_prose(rows[end]):
        if words.is_key(rows[end].first) and not words.summary(rows[end].first).is_exact:
            break
        end += 1
    pairs = [row for row in rows[end:] if not _is_prose(row)]
    if not pairs or begin_with_digits(table.records):
        return end if not pairs or are_settings(pairs) else len(rows)
    # Under a column of names, `Elm,4` is a sample with a gap unless something sets it apart.
    attached = [row for i, row in enumerate(pairs, rows[end - 1].line + 1) if row.line == i]
    is_apart = not attached or len({bool(row.numeric) for row in attached}) > 1
    is_sample = any(len(r.cells) == table.width or words.is_missing(r.cells[-1]) for r in pairs)
    return end if is_apart and not is_sample else len(rows)


def _is_prose(row: Row) -> bool:
    """Rather than a row with a gap, or one with another delimiter."""
    has_values = words.is_value(row.first) or re.search(r"[,;\t] ?-?\d[\d.]*($|[,;\t])", row.first)
    return row.is_comment or (len(row.cells) == 1 and not has_values)


def _is_units(row: Row, table: Sheet) -> bool:
    cells = {i: cell for i, cell in enumerate(row.cells) if cell.strip("-\u2013\u2014")}
    over_numbers = [cell for i, cell in cells.items() if not table.holds_words(i)]
    others = [cell for cell in over_numbers if not words.is_unit(cell)]
    if words.is_unit_label(row.first):
        return True
    if len(over_numbers) < len(cells):  # It has a name, so it may be a sample without values.
        return bool(over_numbers) and not others
    return not any(words.is_missing(cell) or words.is_value(cell) for cell in others)


def _check_alignment(table: Sheet, columns: Sequence[int], label: int | None) -> None:
    """Refuse a row whose numbers may stand in other columns than were meant."""
    delimiter, width = table.page.delimiter, len(table.names)
    filled = {c for row in table.records for c, cell in enumerate(row.cells) if cell}
    remarks = {c for c in range(width) if words.folded(table.names[c]) in words.REMARK_HEADINGS}
    worded = remarks.union(filter(table.holds_words, filled))
    counts = collections.Counter(c for row in table.records for c in row.numeric)
    # A rare number to the right of those in use may be a piece of one of them.
    rare = {c for c in range(min(columns), width) if 2 * counts[c] < len(table.records)}
    spills = {c for c in rare | worded if c > min(columns) and c not in (*columns, label)}
    for row in table.rows:
        if len(row.cells) > width:
            hint = " Is a comma both the delimiter and the decimal mark?" * (delimiter == ",")
            if delimiter in (",", BLANKS):
                hint += f" A name with {delimiter!r} in it needs quotation marks."
            raise table.refuse(row, width, f"this is past the last column.{hint}")
        is_short = len(row.cells) < width and len(row.numeric) < width - len(worded)
        if delimiter in (BLANKS, ALIGNED) and is_short:
            reason = "a value is missing, and blanks do not show which. Separate columns by commas."
            raise table.refuse(row, None, reason)
        if delimiter in (",", BLANKS) and spills.intersection(row.numeric):
            pairs = map(delimiter.join, itertools.pairwise(row.cells[: max(columns) + 2]))
            if numbers := list(filter(numerals.marks_of, pairs)):
                reason = f"is {numbers[-1]!r} one number, or two? Separate columns by semicolons."
                raise table.refuse(row, None, reason)


# So many digits of a sum do not agree by chance, as 1 + 2 + 3 and a next x of 6 do.
_CONVINCING_DIGITS = 6
_NAMED = "this is named like a summary, but is no total or mean at the foot. Remove or rename it."
_UNNAMED = "this seems to be a summary or a setting. Remove it, or move it up if it is data."


def _without_summaries(
    table: Sheet, columns: Sequence[int], is_sample: Callable[[Row], bool]
) -> Sheet:
    """`table` without the rows at its foot whose name and `columns` agree that they sum it up.

    Any other row that seems a summary is refused.
    """
    rows, mark = table.rows, table.decimal_mark(columns)
    values = table.numbers(columns, is_lenient=True).T

    def follows(i: int, others: slice, kind: str) -> bool:
        """Whether the numbers of row `i` are the total or the mean of the `others`, as rounded."""
        filled, count = np.flatnonzero(np.isfinite(values[i])).tolist(), len(values[others])
        places = np.array([numerals.last_place(rows[i].cell(columns[c]), mark) for c in filled])
        own, right = values[i, filled], values[others, filled].sum(axis=0)
        if kind == "mean":
            right /= count or 1
        else:  # A spreadsheet adds the numbers that it holds, and saves them as it shows them.
            places = places * (1 + (places < 1) * count**0.5)
        return count * len(filled) > 0 and np.allclose(right, own, rtol=1e-12, atol=places / 2)

    labels = {i: label for i, label in _labels(rows).items() if not is_sample(rows[i])}
    end = len(rows)
    while end > 1 and (label := labels.get(end - 1)) and not label.repeats:
        if not label.is_exact and not follows(end - 1, slice(end - 1), label.kind):
            break
        end -= 1

    # A word that repeats proves nothing, but the first of several subtotals shows in its numbers.
    marked = [i for i, label in labels.items() if i < end and label.kind != "statistic"]
    for i, after in zip(marked, [*marked[1:], end], strict=False):
        label, groups = labels[i], (slice(i), slice(i + 1, after)) if i == marked[0] else ()
        is_named = not label.repeats and words.summary(rows[i].first).is_exact
        if is_named or label.kind == "subtotal" or any(follows(i, g, label.kind) for g in groups):
            raise table.refuse(rows[i], None, _NAMED)
    for i in range(end, len(rows)):
        is_right = np.isnan(values[i]).any() or follows(i, slice(end), labels[i].kind)
        if labels[i].kind not in ("total", "mean") or not is_right:
            raise table.refuse(rows[i], None, _NAMED)

    # The last row may be one under a name that we do not know, or under none.
    last, above = rows[end - 1], slice(end - 1)
    digits = sum(len(f"{abs(v):.15g}".replace(".", "").strip("0")) for v in values[end - 1])
    is_nameless = not last.cell(0) and all(row.cell(0) for row in rows[above])
    is_convincing = is_nameless or digits >= _CONVINCING_DIGITS or end - 1 in marked
    is_total = end > 3 and is_convincing and follows(end - 1, above, "total")
    is_mean = end > 3 and is_nameless and follows(end - 1, above, "mean")
    is_numbered = end > 2 and 0 not in columns and all(0 in row.numeric for row in rows[above])
    if (is_total or is_mean or (is_numbered and words.is_key(last.first))) and not is_sample(last):
        raise table.refuse(last, None, _UNNAMED)
    notes = [table.note(row, "left out, as a summary of the rows above.") for row in rows[end:]]
    return dataclasses.replace(table, rows=rows[:end], notes=(*table.notes, *notes))


def _labels(rows: list[Row]) -> dict[int, words.Summary]:
    """The rows with a summary's name in any cell."""
    cells = (
        (i, column, words.summary(cell))
        for i, row in enumerate(rows)
        for column, cell in enumerate(row.cells)
        if not words.is_value(cell)
    )
    named = [(i, column, label) for i, column, label in cells if label.kind]
    counts = collections.Counter((column, label.name) for _, column, label in named)
    labels: dict[int, words.Summary] = {}
    for i, column, label in named:
        # `N` is a flag or a letter, unless its row counts those above it.
        is_letter = label.name == "n" and any(rows[i].cells[c] != str(i) for c in rows[i].numeric)
        if not is_letter and (i not in labels or labels[i].repeats or label.kind != "statistic"):
            labels[i] = label._replace(repeats=counts[column, label.name] > 1)
    return labels
