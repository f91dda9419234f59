"""Where the tables are among a page's rows, and which row is the header of each."""

import itertools
import statistics

from esta_jax.tables import words
from esta_jax.tables.rows import SAMPLE, Expected, Page, Row, are_settings, begin_with_digits
from esta_jax.tables.sheet import Sheet


def tables(page: Page, expected: Expected) -> list[Sheet]:
    """Another table begins after an empty line, with new headings above two records."""
    rows, starts, last, has_gap = page.rows, [0], None, False
    seen: set[tuple[str, ...]] = set()
    for i, row in enumerate(rows):
        has_gap |= i > 0 and row.line > rows[i - 1].line + 1
        if expected.is_record(row):
            last, has_gap = row, False
        elif (cells := tuple(row.cells)) not in seen:
            if last and has_gap and _heads_another(row, last, rows[i + 1 : i + 4], expected):
                starts.append(i)
                seen, last = set(), None
            seen.add(cells)
    spans = itertools.pairwise([*starts, len(rows)])
    return [table for start, end in spans if (table := find(page, rows[start:end], expected))]


def _heads_another(row: Row, last: Row, below: list[Row], expected: Expected) -> bool:
    records = [r for r in below if expected.is_record(r) and len(r.cells) <= len(row.cells)]
    if row.numeric or len(records) < 2 or not words.are_headings(row.cells):
        return False
    # Unless the user's names tell them apart, one may be settings, or both the same table.
    is_alike = words.is_value(last.first) == words.is_value(records[0].first)
    return expected.is_named or (is_alike and len(row.cells) != len(last.cells))


def find(page: Page, rows: list[Row], expected: Expected) -> Sheet | None:
    """The table in `rows`, with all the lines under it."""
    sample = rows[:SAMPLE]
    # Where every row has a fault, there is still a table in which to name the first.
    faulty = [row for row in sample if row.numeric and len(row.cells) >= expected.cells]
    records = list(filter(expected.is_record, sample)) or faulty
    if is_plain := expected.numbers > 1 and begin_with_digits(records):
        records = [row for row in records if words.is_value(row.first)]
    if not records:
        return None
    width = max(statistics.multimode(len(row.cells) for row in records))
    usual = next(row for row in reversed(records) if len(row.cells) == width)
    first = sample.index(records[0])

    at = _named_header(sample[: first + 1] if is_plain else sample, first, usual, expected)
    if at is None:
        at = _nearest_header(sample[: first + 1], usual, is_plain, expected)
    if at is None and (expected.has_header or rows[first].first.lower() == "name"):
        at = first - 1 if first and len(rows[first - 1].numeric) == width - 1 > 1 else first
    # A spreadsheet pads its rows over a column that has no heading, or only a few remarks.
    widest = max(len(row.cells) for row in rows[first:])
    if at is None or expected.has_header is False:
        numbers = range(1, min(usual.padded, widest) + 1)
        header, start = Row(0, list(map(str, numbers))), _start(rows[:first], is_plain)
    else:
        header, start = rows[at].uncommented(), at + 1
        header.cells += [""] * (min(rows[at].padded, widest) - len(rows[at].cells))
    records = [row for row in records if row.line > header.line]
    return Sheet(page, header, rows[start:], records, width) if records else None


def _named_header(rows: list[Row], first: int, usual: Row, expected: Expected) -> int | None:
    """The first row with the expected names, unless it has been sorted in among the data."""
    for i, row in enumerate(map(Row.uncommented, rows)):
        named = expected.named_columns(row)
        if row.numeric:  # Wavelengths head columns too. A name above words, as the flag Y, is none.
            named = [column for column in named if column in usual.numeric and i <= first]
        if len(named) >= 2 or (named and len(row.numeric) == len(usual.cells) - 1 > 1):
            is_among_data = row.line == i + 1 > 1 and all(map(expected.is_record, rows[:i]))
            return None if is_among_data else i
    return None


def _nearest_header(rows: list[Row], usual: Row, is_plain: bool, expected: Expected) -> int | None:
    """The last headings above the first record, which ends `rows`."""

    def merit(i: int) -> tuple[bool, int]:
        cells = rows[i].uncommented().cells
        is_data = any(cell and cell == usual.cell(column) for column, cell in enumerate(cells))
        is_likely = words.are_headings(cells) and not words.are_units(cells) and not is_data
        return is_likely and len(cells) >= len(usual.cells), i

    wide = [i for i, row in enumerate(rows[:-1]) if len(row.uncommented().cells) >= expected.cells]
    at = max((i for i in wide if rows[i].is_worded), key=merit, default=None)
    if at is None or not is_plain:
        return at
    # `MODE,Abs` is a setting if it is one of several and too short, or if `SCANS,16` follows it.
    under = [r for r in rows[at + 1 : -1] if r.numeric and not words.are_units(r.cells)]
    is_short = len(wide) > 1 and rows[at].padded < len(usual.cells)
    is_table = rows[-1].line == rows[-2].line + 1 and all(map(expected.is_record, under))
    under = [row for row in under if not row.is_comment]
    return None if is_short or (under and are_settings(under) and not is_table) else at


def _start(above: list[Row], is_plain: bool) -> int:
    """Where a table without a header begins. A faulty row `above` its records is part of it."""
    start = len(above)
    for i in reversed(range(len(above))):
        if above[i].is_comment or (is_plain and words.is_key(above[i].first)):
            break
        if len(above[i].cells) > 1 and any(map(words.is_value, above[i].cells)):
            start = i
    return start
