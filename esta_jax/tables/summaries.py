"""A total or a mean at the foot is left out. Any other row that seems a summary is refused."""

import collections
import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from esta_jax.tables import numerals, words
from esta_jax.tables.rows import Row
from esta_jax.tables.sheet import Sheet

# So many digits of a sum do not agree by chance, as 1 + 2 + 3 and a next x of 6 do.
_CONVINCING_DIGITS = 6
_NAMED = "this is named like a summary, but is no total or mean at the foot. Remove or rename it."
_UNNAMED = "this seems to be a summary or a setting. Remove it, or move it up if it is data."


def leave_out(table: Sheet, columns: Sequence[int], is_sample: Callable[[Row], bool]) -> Sheet:
    """`table` without the rows at its foot whose name and `columns` agree that they sum it up."""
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
