"""What `esta-jax fit` prints and writes: a row for each parameter, or for each group."""

import argparse
import collections
from typing import Any

import numpy as np

from esta_jax.cli import solving
from esta_jax.core.status import Status
from esta_jax.files import write_atomically
from esta_jax.results import fits, summary
from esta_jax.results.group_table import GroupTable, apart
from esta_jax.studies.table import Table, printable
from esta_jax.tables.observations import Observations

_JSON_KEYS = {"value": "parameters", "standard_error": "standard_errors", "note": "notes"}
# The key and the words for `fun`.
_MISFITS = {"linear": ("rss", "Residual sum of squares"), "poisson": ("deviance", "Deviance")}
_ROBUST_MISFIT = "loss", "Robust loss"


def report(result: Any, data: Observations, names: list[str], options: argparse.Namespace) -> None:
    """`result` holds NumPy arrays, and its `x` is a vector of the parameters with these `names`."""
    if not options.json:
        rows = np.count_nonzero(~np.isnan(data.y))
        print(printable(f"{data.y_name} against {', '.join(data.x_names)}, {rows} rows"))
    report_of = _of_one if data.groups is None else _of_groups
    table = report_of(result, data, names, options)
    if options.out:
        write_atomically(options.out, f"{table.csv()}\n".encode())


def _of_one(result: Any, data: Any, names: list[str], options: argparse.Namespace) -> Table:
    trials = _named(result, names)
    best = trials.best()
    columns, rivals = _columns(best) | {"note": fits.notes(best)}, fits.rivals(trials, best)
    if options.json:
        figures = _figures(best, len(data.y), options.loss)
        solving.print_json(_as_json(best, names, columns, figures, rivals))
    else:
        header, *rows = fits.table(best, is_whole=True)
        print(Table(("parameter", "value", "standard_error", *header[3:-1], "note"), rows))
        words = _MISFITS.get(options.loss, _ROBUST_MISFIT)[1]
        print(f"{words} {best.fun:.10g}, with {best.dof} degrees of freedom.")
        # Trials that agree on the value alone have not found one minimum.
        agreement = solving.agreement(result)
        agreement = agreement.replace("this minimum", "this value") if rivals else agreement
        for line in (*fits.measures(best), *summary.evidence(best, "This fit"), agreement, *rivals):
            print(printable(line))
    columns |= {name: [_number(getattr(best, name))] * len(names) for name in fits.MEASURES}
    return Table(("parameter", *columns), list(zip(names, *columns.values(), strict=True)))


def _of_groups(result: Any, data: Any, names: list[str], options: argparse.Namespace) -> Table:
    trials = _named(apart(result), names)
    if not options.json:
        print(summary.groups_as_text(result, trials, is_whole=True))
    table, entries, rows = GroupTable(trials, bool(options.shared)), [], []
    counts = collections.Counter(data.groups[~np.isnan(data.y)])
    for place, label in enumerate(result.groups.tolist()):
        best = table.fit(place)
        columns, figures = _columns(best), _figures(best, counts[label], options.loss)
        if options.json:
            noted = columns | {"note": table.notes(place)}
            own = _as_json(best, names, noted, figures, table.rivals(place))
            entries.append({"group": label} | own)
        cells: list[tuple[str, Any]] = [
            (name if kind == "value" else f"{name}_{kind}", _number(column[i]))
            for i, name in enumerate(names)
            for kind, column in columns.items()
        ]
        cells += [(name, _number(value)) for name, value in figures.items()]
        cells += [("status", Status(int(best.status)).name), ("note", table.note(place))]
        rows.append([label, *(entry for _, entry in cells)])
    if options.json:
        solving.print_json({"groups": entries, "shared": [n for n in names if n in options.shared]})
    return Table(("group", *(title for title, _ in cells)), rows)


def _named(result: Any, names: list[str]) -> Any:
    """Unlike a dict, an ordered one keeps its order as a pytree."""
    leaves = zip(names, np.moveaxis(result.x, -1, 0), strict=True)
    return result.replace(x=collections.OrderedDict(leaves))


def _columns(best: Any) -> dict[str, Any]:
    """Each has a number for each parameter."""
    trees = {"value": best.x, "standard_error": best.stderr}
    if best.interval is not None:
        trees |= {"lower": best.interval.lower, "upper": best.interval.upper}
    return {name: fits.flat(tree).tolist() for name, tree in trees.items()}


def _figures(best: Any, rows: int, loss: str) -> dict[str, Any]:
    misfit = _MISFITS.get(loss, _ROBUST_MISFIT)[0]
    figures = {misfit: best.fun, "degrees_of_freedom": best.dof, "rows": rows}
    return figures | {name: getattr(best, name) for name in fits.MEASURES}


def _as_json(
    best: Any, names: list[str], columns: dict[str, Any], figures: dict[str, Any], rivals: list[str]
) -> dict[str, Any]:
    by_name = {
        _JSON_KEYS.get(kind, kind): dict(zip(names, column, strict=True))
        for kind, column in columns.items()
    }
    fields = ("status", "success", "is_local_minimum", "unseen")
    return by_name | figures | {"other_fits": rivals} | {f: getattr(best, f) for f in fields}


def _number(value: Any) -> int | float | None:
    """NaN is an empty entry."""
    return None if np.isnan(value) else np.asarray(value).item()
