"""The course of a fit with `groups`."""

import dataclasses
from typing import Any

import numpy as np

from esta_jax.api.minimize import carry_out
from esta_jax.fitting.groups import separate, sharing
from esta_jax.fitting.groups.rows import Table, one_of
from esta_jax.fitting.misfit import Curve
from esta_jax.fitting.reading import Reader
from esta_jax.inputs.call import Call
from esta_jax.inputs.reading import MAX_TRIALS
from esta_jax.inputs.space import read_marks
from esta_jax.results.result import Axes, Result

# What cannot go with groups, and what cannot go with shared parameters either.
_NOT_WITH_GROUPS = ("checkpoint", "callback", "evaluated", "has_aux")
_NOT_WITH_SHARED = ("constraints", "minima", "target")


def fit_groups(curve: Curve, table: Table, shared: Any, box: Any, reader: Reader) -> Result:
    has_trials = reader.options["trials"] is not None
    _refuse(_NOT_WITH_GROUPS, "groups", reader)
    data = reader.data(curve.through(table.measured))
    longest = one_of(table.stack([np.argmax(list(map(len, table.rows)))]), 0)

    def read(*where: Any) -> Call[Any]:
        """That of one group. The others take their box, settings and precision from it."""
        return dataclasses.replace(reader.read(curve.through(longest), *where), has_trials=True)

    def run(like: Call[Any]) -> Result:
        if len(table.rows) * like.static.trials > MAX_TRIALS:
            raise ValueError(
                f"{len(table.rows):,} groups times {like.static.trials:,} trials are above the "
                f"limit of {MAX_TRIALS:,}. Divide the groups among several calls."
            )
        is_shared = read_marks("shared", like.static.layout, shared)
        if is_shared is None:
            return separate.fitted_apart(table, curve, reader, like, has_trials)
        _refuse(_NOT_WITH_SHARED, "shared", reader)
        result = sharing.fitted_together(table, curve, reader, like, has_trials, is_shared)
        return result.replace(_axes=Axes(has_trials))

    return carry_out(read, run, reader.where(box), data, has_aux=False)


def _refuse(names: tuple[str, ...], cause: str, reader: Reader) -> None:
    for name in names:
        value = reader.options[name]
        if not (value is None or value is False or (isinstance(value, list | tuple) and not value)):
            raise ValueError(f"{name} cannot be combined with {cause}. Leave one of them out.")
