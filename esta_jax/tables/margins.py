"""An instrument's settings: the `KEY,value` lines above a table of numbers, and those below it."""

import itertools
import re
from collections.abc import Sequence

from esta_jax.tables import numerals, words
from esta_jax.tables.rows import Row


def is_setting(row: Row) -> bool:
    """Whether it begins with a word. A typing error such as `l0`, or a gap, is none."""
    key = next(filter(None, row.cells), "")
    return bool(re.match(r"\W*[^\W\d]{2}|#(\s|#|$)", key)) and not words.is_missing(key)


def is_one_faulty_row(rows: Sequence[Row]) -> bool:
    """Such as `about 5,12`, which is a measurement and no setting."""
    return len(rows) == 1 and bool(re.search(r"\d$", rows[0].cell(0)))


def has_names(data: Sequence[Row]) -> bool:
    """Whether the table's own rows begin with a name. Its longest run of like rows tells."""
    runs = itertools.groupby(data, lambda row: not numerals.looks_numeric(row.cell(0)))
    lengths = [(len(list(run)), is_named) for is_named, run in runs]
    return max(lengths, default=(0, True))[1]


def footer(rows: list[Row], width: int) -> int:
    """Where the settings below the table begin: `len(rows)` if there are none.

    A row that could be a measurement with a fault, or a summary, stays to be judged as such.
    """
    numbered = [i for i, row in enumerate(rows) if row.numbers == len(row.cells) > 1]
    full = [i for i, row in enumerate(rows) if len(row.cells) == width and row.numbers > 1]
    is_plain = len(numbered) > 1 and not has_names([rows[i] for i in full])
    start = 1 + max(numbered if is_plain else full, default=len(rows))
    while start < len(rows) and (not is_setting(rows[start]) or _is_summary(rows[start])):
        start += 1
    rest = rows[start:]
    if is_one_faulty_row(rest) or all(len(r.cells) == 1 or r.cells[0] == "#" for r in rest):
        return len(rows)
    # Under a column of names, `S9,4` is a sample with a gap unless something sets it apart.
    is_apart = rest[0].line > rows[start - 1].line + 1 or not all(row.numbers for row in rest)
    is_sample = any(len(row.cells) >= width or words.is_missing(row.cells[-1]) for row in rest)
    is_unnamed = is_plain and not any(map(is_setting, rows[: numbered[-1]][1:]))
    return start if is_unnamed or (is_apart and not is_sample) else len(rows)


def _is_summary(row: Row) -> bool:
    return words.label(row.cells[0]) == words.Label.TOTAL or (
        words.label(row.cells[0]) == words.Label.STATISTIC and " " not in row.cells[0]
    )
