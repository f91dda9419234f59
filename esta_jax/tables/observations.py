"""The columns of a table that a curve is fitted to."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from esta_jax.tables import cleaning, grouping, reading, words
from esta_jax.tables.rows import Expected
from esta_jax.tables.sheet import Sheet


class Observations(NamedTuple):
    """`x` has a row for each predictor if there are several. `sigma` is the error of each `y`.

    `notes` tell the user what was left out or assumed. `groups` has the label of each `y`, which
    is then NaN where it is missing.
    """

    x: np.ndarray
    y: np.ndarray
    sigma: np.ndarray | None
    x_names: list[str]
    y_name: str
    notes: tuple[str, ...] = ()
    groups: np.ndarray | None = None


def read_observations(
    path: Path,
    xs: Sequence[str] | None = None,
    ys: Sequence[str] | None = None,
    sigmas: Sequence[str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    has_header: bool | None = None,
    group: str | None = None,
) -> Observations:
    """The named columns. By default they are `x` and `y`, or the only two besides any names.

    Several `ys` are replicates, with one of `sigmas` for each or one for all. `group` is a
    column of labels.
    """
    xs, ys, sigmas = xs or [], ys or [], sigmas or []
    if len(sigmas) not in (0, 1, len(ys)):
        raise ValueError("Give one --sigma for each --y, or one for all.")
    groups = [] if group is None else [group]
    names = [*(xs or ["x"]), *(ys or ["y"]), *sigmas, *groups]
    is_named = not all(name.isdecimal() for name in (*xs, *ys, *groups))
    table = reading.read(path, Expected(2, 2, names, is_named, has_header), decimal, encoding)
    spread = [table.column(name) for name in sigmas]
    label, count = None if group is None else table.column(group), len(xs) or 1
    chosen, is_guess = _columns(table, xs, ys, spread, label)
    if label is None:
        table, labels = cleaning.data_rows(table, chosen), None
        numbers = table.numbers(chosen + spread)
    else:
        table, labels, numbers = grouping.read(table, label, chosen[:count], chosen[count:], spread)
    x, y, sigma = np.split(numbers, [count, len(chosen)])
    for column, row in np.argwhere(sigma <= 0)[:1]:
        raise table.refuse(table.rows[row], spread[column], "an error must be above 0.")

    headings = [table.names[column] for column in chosen]
    x_names, y_name, notes = headings[:count], ", ".join(headings[count:]), table.notes
    if is_guess:
        notes += (f"{path}: x is column {x_names[0]!r} and y is {y_name!r}. See --x and --y.",)
    x = np.repeat(x, len(y), axis=1)
    errors = np.broadcast_to(sigma, y.shape).T.ravel() if spread else None
    labels = None if labels is None else np.repeat(labels, len(y))
    x = x[0] if count == 1 else x
    return Observations(x, y.T.ravel(), errors, x_names, y_name, notes, labels)


def _columns(
    table: Sheet, xs: Sequence[str], ys: Sequence[str], spread: list[int], label: int | None
) -> tuple[list[int], bool]:
    """Those of the predictors and then of the responses, and whether others were passed over."""
    columns: list[int | None] = []
    for names, default in ((xs, "x"), (ys, "y")):
        columns += [table.column(name) for name in names] or [table.find(default)]
    if not xs and not ys and None in columns:  # In `time, x (m)`, the place is the response.
        plain = [i for i, name in enumerate(table.names) if words.folded(name) in ("x", "y")]
        columns = [column if column in plain else None for column in columns]
    others = [i for i in range(len(table.names)) if i not in (*columns, *spread, label)]
    is_guess = 0 < columns.count(None) < len(others)
    if is_guess:
        others = [i for i in others if not table.holds_words(i) and not table.is_index(i)]
    if len(others) > columns.count(None):
        others = [i for i in others if not words.is_name_heading(table.names[i])]
    if None in columns and len(others) != columns.count(None):
        reason = f"cannot tell x and y. {table.listing} Name them with --x and --y."
        raise table.refuse(table.header, None, reason)
    chosen = [others.pop(0) if column is None else column for column in columns]
    if len(set(chosen + spread)) < len(chosen) + len(set(spread)):
        raise table.refuse(table.header, None, "one column is named twice in --x, --y and --sigma.")
    return chosen, is_guess
