"""The columns of a table that a curve is fitted to."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from esta_jax.tables import sheet, summaries, words
from esta_jax.tables.layout import Expected


class Observations(NamedTuple):
    """`x` has a row for each predictor if there are several. `sigma` is the error of each `y`.

    `notes` tell the user what was left out or assumed.
    """

    x: np.ndarray
    y: np.ndarray
    sigma: np.ndarray | None
    x_names: list[str]
    y_name: str
    notes: tuple[str, ...] = ()


def read_observations(
    path: Path,
    xs: Sequence[str] | None = None,
    y: str | None = None,
    sigma: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Observations:
    """The named columns. By default they are `x` and `y`, or the only two besides any names."""
    table = sheet.read(path, Expected(2, 2, [*(xs or ["x"]), y or "y"]), decimal, encoding)
    spread = [] if sigma is None else [table.column(sigma)]
    inputs = [table.column(name) for name in xs] if xs else [table.find("x")]
    columns = [*inputs, table.column(y) if y else table.find("y")]
    if not xs and not y and None in columns:  # In `time, x (m)`, the place is the response.
        plain = [i for i, name in enumerate(table.names) if words.folded(name) in ("x", "y")]
        columns = [column if column in plain else None for column in columns]
    others = [i for i in range(len(table.names)) if i not in columns + spread]
    is_guess = 0 < columns.count(None) < len(others)
    if is_guess:
        others = [i for i in others if not table.holds_words(i) and not table.is_index(i)]
    if len(others) > columns.count(None):
        others = [i for i in others if not words.is_name_heading(table.names[i])]
    if None in columns and len(others) != columns.count(None):
        reason = f"cannot tell x and y. {table.listing} Name them with --x and --y."
        raise table.refuse(table.header, None, reason)
    chosen = [others.pop(0) if column is None else column for column in columns]
    if len(set(chosen + spread)) < len(chosen + spread):
        raise table.refuse(table.header, None, "one column is named twice in --x, --y and --sigma.")

    table = summaries.leave_out(table, chosen)
    numbers = table.numbers(chosen + spread)
    if spread and np.any(numbers[-1] <= 0):
        row = table.rows[np.argmax(numbers[-1] <= 0)]
        raise table.refuse(row, spread[0], "an error must be above 0.")
    *x_names, y_name = (table.names[column] for column in chosen)
    notes = table.notes
    if is_guess:
        notes += (f"{path}: x is column {x_names[0]!r} and y is {y_name!r}. See --x and --y.",)
    x = numbers[0] if len(inputs) == 1 else numbers[: len(inputs)]
    errors = numbers[-1] if spread else None
    return Observations(x, numbers[len(inputs)], errors, x_names, y_name, notes)
