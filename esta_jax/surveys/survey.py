"""A survey from its two tables: anchors with their places, and distances between names."""

import collections
import dataclasses
import re
import unicodedata
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np

from esta_jax.tables import cleaning, numerals, reading, words
from esta_jax.tables.rows import Expected, Row
from esta_jax.tables.sheet import Sheet

MOST_POINTS = 2000

_AXES = ("x", "y", "z")
_DITTO_MARKS = "\"'\u201c\u201d\u2033\u3003"
_ENDS = (("from", "source"), ("to", "target"))
_DISTANCE = ("distance", "dist", "range", "d", "length")


class Survey(NamedTuple):
    """`edges` number the sensors first, and then the anchors.

    `notes` tell the user what was left out or assumed.
    """

    sensors: list[str]
    anchors: np.ndarray
    edges: np.ndarray
    distances: np.ndarray
    notes: tuple[str, ...] = ()


def read_survey(
    anchors_path: Path,
    distances_path: Path,
    decimal: str | None = None,
    encoding: str | None = None,
    has_header: bool | None = None,
) -> Survey:
    """Every name among the distances that is no anchor's is a sensor's."""
    expected = Expected(3, 2, (*words.NAME_HEADINGS, *_AXES), has_header=has_header)
    anchor_table = reading.read(anchors_path, expected, decimal, encoding)
    expected = Expected(3, 1, ("from", "to", *_DISTANCE), has_header=has_header)
    table = reading.read(distances_path, expected, decimal, encoding)
    ends, length = _distance_columns(table)
    table, distances = _distances(table, ends, length)
    pairs = list(zip(*(_names(table, column) for column in ends), strict=True))
    measured = {name for pair in pairs for name in pair}
    name_column, axes = _anchor_columns(anchor_table, measured)
    anchor_table, anchor_rows, anchors = _anchors(anchor_table, name_column, axes, measured)
    _check_units([*((anchor_table, axis) for axis in axes), (table, length)])

    sensors = _sensors(table, ends, anchor_rows, measured)
    if not 0 < len(sensors) <= MOST_POINTS:
        raise ValueError(
            f"{distances_path} names {len(sensors):,} sensors beside the anchors. It takes from 1 "
            f"to {MOST_POINTS:,}."
        )
    number = {name: i for i, name in enumerate([*sensors, *anchor_rows])}
    edges = np.sort([[number[name] for name in pair] for pair in pairs], axis=1)
    useful = edges[:, 0] < len(sensors)
    notes = anchor_table.notes + table.notes
    if unused := [name for name in anchor_rows if name not in measured]:
        shown = ", ".join(map(repr, unused[:5])) + ", ..." * (len(unused) > 5)
        notes += (f"{anchors_path}: no distance is measured to {shown}.",)
    return Survey(list(sensors.values()), anchors, edges[useful], distances[useful], notes)


def _distances(table: Sheet, ends: list[int], length: int) -> tuple[Sheet, np.ndarray]:
    """The rows that are data, and their distances."""
    counts = collections.Counter(_key(row.cell(end)) for row in table.rows for end in ends)

    def joins_points(row: Row) -> bool:
        names = [_key(row.cell(end)) for end in ends]
        is_named = all(name.strip("-") for name in names) and names[0] != names[1]
        is_summary = any(words.summary(name).kind for name in names)
        return is_named and (any(counts[name] > 1 for name in names) or not is_summary)

    table = cleaning.data_rows(table, [length], joins_points)
    distances = table.numbers([length])[0]
    for row, distance in zip(table.rows, distances, strict=True):
        if distance < 0:
            raise table.refuse(row, length, "a distance cannot be negative.")
        if _key(row.cell(ends[0])) == _key(row.cell(ends[1])) != "":
            raise table.refuse(row, ends[1], "both ends are the same point.")
    return table, distances


def _distance_columns(table: Sheet) -> tuple[list[int], int]:
    columns = list(range(len(table.names)))
    if len(columns) > 3:
        columns = [
            i for i in columns if not table.is_index(i) and i != table.find(*words.REMARK_HEADINGS)
        ]
    ends = [column for names in _ENDS if (column := table.find(*names)) is not None]
    ends = ends if len(ends) == 2 else []
    length = table.find(*_DISTANCE)
    if length is None:
        numeric = [i for i in columns if i not in ends and not table.holds_words(i)]
        if len(numeric) == 1:
            length = numeric[0]
        elif len(columns) == 3:  # The names are numbers too. Only a distance has a fraction.
            fractional = [i for i in numeric if _holds_fractions(table, i)]
            length = fractional[0] if len(fractional) == 1 else columns[-1]
    ends = ends or [i for i in columns if i != length]
    if length is None or len(ends) != 2 or length in ends:
        reason = f"the columns must be from, to and distance. {table.listing}"
        raise table.refuse(table.header, None, reason)
    return ends, length


def _holds_fractions(table: Sheet, column: int) -> bool:
    cells = (numerals.in_ascii(row.cell(column)) for row in table.rows)
    return any(re.fullmatch(r"\d*[.,]\d*[1-9]\d*", cell) for cell in cells)


def _anchors(
    table: Sheet, name: int, axes: list[int], measured: Collection[str]
) -> tuple[Sheet, dict[str, Row], np.ndarray]:
    """The rows that are data, each anchor's row, and their places."""
    table = cleaning.data_rows(table, axes, lambda row: _key(row.cell(name)) in measured)
    if len(table.rows) > MOST_POINTS:
        raise ValueError(
            f"{table.path} has {len(table.rows):,} anchors. The limit is {MOST_POINTS:,}."
        )
    rows: dict[str, Row] = {}
    for row, text in zip(table.rows, _names(table, name), strict=True):
        if rows.setdefault(text, row) is not row:
            raise table.refuse(row, name, f"line {rows[text].line} has the name {text!r} too.")
    headings = [table.names[axis] for axis in axes]
    if tuple(map(words.heading, headings)) != _AXES[: len(axes)]:
        shown = ", ".join(map(repr, headings))
        order = f"{table.path}: {', '.join(_AXES[: len(axes)])} are the columns {shown}."
        table = dataclasses.replace(table, notes=(*table.notes, order))
    return table, rows, table.numbers(axes).T


def _anchor_columns(table: Sheet, measured: Collection[str]) -> tuple[int, list[int]]:
    axes = [column for axis in _AXES if (column := table.find(axis)) is not None]
    axes = axes if len(axes) >= 2 else []
    others = [i for i in range(len(table.names)) if i not in axes]
    texts = [i for i in others if words.is_name_heading(table.names[i]) or table.holds_words(i)]
    indexes = [i for i in others if table.is_index(i)]

    def merit(column: int) -> tuple[int, ...]:
        names = {_key(row.cell(column)) for row in table.rows}
        return len(names.intersection(measured)), table.names[column].lower() == "name", len(names)

    # Of the columns that could hold the names, the distances show which one does.
    ends = [] if any(map(words.is_name_heading, table.names)) else others[:1] + others[-1:]
    candidates = texts + indexes + (ends if not texts or len(others) > 3 else [])
    name = max(candidates, key=merit, default=None)
    numeric = [i for i in others if i not in (name, *texts, *indexes)]
    if not axes or (len(axes) + len(numeric) == 3 and _have_one_unit(table, axes + numeric)):
        axes += numeric
    if name is None or len(axes) not in (2, 3):
        reason = f"the columns must be name, x, y and perhaps z. {table.listing}"
        raise table.refuse(table.header, None, reason)
    return name, axes


def _have_one_unit(table: Sheet, columns: list[int]) -> bool:
    """In `x (m), y (m), height (m)`, the unit shows that the height is a coordinate."""
    names = [table.names[column] for column in columns]
    units = {words.folded(name).removeprefix(words.heading(name)) for name in names}
    return len(units) == 1 and "" not in units


def _check_units(columns: list[tuple[Sheet, int]]) -> None:
    """Coordinates and distances are not converted, so all that name a unit must name the same."""
    seen: dict[str, str] = {}
    for table, column in columns:
        for row in filter(None, (table.header, table.units)):
            if unit := _length_unit(row.cell(column)):
                seen.setdefault(unit, f"{table.path} has {row.cell(column)[:40]!r}")
                if len(seen) > 1:
                    reason = (
                        f"the unit is {unit}, but {next(iter(seen.values()))}. Convert the "
                        "coordinates and the distances to one unit."
                    )
                    raise table.refuse(row, column, reason)


def _sensors(
    table: Sheet, ends: list[int], anchors: Collection[str], measured: Collection[str]
) -> dict[str, str]:
    """Each sensor's key, and its first spelling. A name that looks like a slip is refused."""
    by_outline = {_outline(name): name for name in anchors}
    # A spreadsheet turns 007 into 7, and pandas turns 7 into 7.0.
    by_value = {_as_number(name): name for name in anchors if name not in measured}
    sensors: dict[str, str] = {}
    for row in table.rows:
        for column in ends:
            name = _key(row.cell(column))
            if name not in anchors and name not in sensors:
                other = by_value.get(_as_number(name))
                other = other or by_outline.setdefault(_outline(name), name)
                if other != name:
                    reason = f"is {name!r} the same as {other!r}? Spell it so, or rename one."
                    raise table.refuse(row, column, reason)
                sensors[name] = _tidy(row.cell(column))
    return sensors


def _names(table: Sheet, column: int) -> list[str]:
    for row in table.rows:
        name = row.cell(column)
        if not name.strip(_DITTO_MARKS) or isinstance(name, numerals.Uncalculated):
            raise table.refuse(row, column, "the name is missing. Write it out, or remove the row.")
    return [_key(row.cell(column)) for row in table.rows]


def _outline(name: str) -> str:
    """Without case, accents, spaces and punctuation. `1.1` and `11` differ, as do `A` and `Ä`."""
    if len(name) > 1:
        name = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name))
    marks = r"[\s.,;:!?_*\"]"
    loose = rf"(?<!\d){marks}|{marks}(?!\d)|(?<=[^\W\d])[-'\u2019\u2013](?=\w)"
    return re.sub(loose, "", name.casefold())


def _as_number(name: str) -> str:
    whole = re.fullmatch(r"0*(\d+)(?:[.,]0+)?", name)
    return whole[1] if whole else name


def _tidy(name: str) -> str:
    return unicodedata.normalize("NFC", " ".join(name.split()))


def _key(name: str) -> str:
    """The same for all ways to type one name."""
    return numerals.in_ascii(_tidy(name))


_SPELLINGS = {
    "nm": "nanometre nanometer",
    "μm": "um micron micrometre micrometer",
    "mm": "millimetre millimeter мм",
    "cm": "centimetre centimeter zentimeter см",
    "dm": "decimetre decimeter",
    "m": "metre meter mètre metro м",
    "km": "kilometre kilometer kilomètre км",
    "in": "inch inches",
    "ft": "foot feet usft ftus",
    "yd": "yard",
    "mi": "mile",
    "nmi": "",
    "px": "pixel",
    "°": "deg degree",
}
_UNITS = {word: unit for unit, others in _SPELLINGS.items() for word in (unit, *others.split())}


def _length_unit(heading: str) -> str | None:
    """The unit that a heading names: `m` for `x (m)`, `dist_m` and `distance in metres`."""
    parts = re.findall(r"[^\W\d]+|°", words.folded(heading))
    parts = [part for part in parts[:-1] if part != "in"] + parts[-1:]
    # A plural has an s, but `ms` is a time.
    units = [_UNITS.get(part) or _UNITS.get(re.sub(r"(?<=..)s$", "", part)) for part in parts]
    return next(filter(None, reversed(units)), None)
