"""A result at a glance: as text, as HTML for a notebook, or as a pandas frame."""

import collections
import html
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from esta_jax.core.status import Status
from esta_jax.results import fits


def as_text(result: Any) -> str:
    """For a `Result` of NumPy arrays."""
    lines, rows = _verdict(result), _figures(result)
    if np.ndim(result.fun) == 0:
        lines += [f"{name:<10} {text}" for name, text in rows[1:]]
    else:
        lines += [f"{name:<10}" + "".join(f"{text:>14}" for text in texts) for name, *texts in rows]
    if result.stderr is not None:
        best = _best_trial(result)
        table = fits.table(best)
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        aligned = (
            f"{a:<{widths[0]}}  {b:>{widths[1]}}  {c:>{widths[2]}}  {d}" for a, b, c, d in table
        )
        remarks = fits.remarks(best) + fits.rivals(result, best)
        return "\n".join([*lines, "", *map(str.rstrip, aligned), *remarks])
    for name, text in _best_point(result):
        lines.append(f"{name:<10} " + text.replace("\n", "\n" + " " * (max(len(name), 10) + 1)))
    return "\n".join(lines)


def as_html(result: Any) -> str:
    """Likewise."""
    verdict = "<br>".join(map(html.escape, _verdict(result)))
    head = f"<p>{verdict}</p>{html_table(_figures(result))}"
    if result.stderr is None:
        return head + html_table(_best_point(result), False)
    best = _best_trial(result)
    remarks = [[line] for line in fits.remarks(best) + fits.rivals(result, best)]
    return head + html_table(fits.table(best)) + html_table(remarks, False)


def as_frame(result: Any) -> Any:
    """A row for each trial, and a column for each field and each coordinate."""
    names = [
        "fun",
        "grad_norm",
        "status",
        "success",
        "nit",
        "nfev",
        "ngev",
        "hits",
        "violation",
        "feasible",
        "reduced_chi2",
        "fun_stderr",
    ]
    columns = {name: np.ravel(v) for name in names if (v := getattr(result, name)) is not None}
    columns["status"] = np.array([Status(code).name for code in columns["status"]])
    for field in ("x", "stderr"):
        for path, leaf in jax.tree.leaves_with_path(getattr(result, field)):
            for index in np.ndindex(leaf.shape[np.ndim(result.fun) :]):
                name = f"{field}{jax.tree_util.keystr(path)}" + f"{list(index)}" * bool(index)
                columns[name] = np.ravel(leaf[(..., *index)])
    return frame(columns, list(columns)).rename_axis("trial")


def frame(data: Any, columns: Sequence[str]) -> Any:
    """A pandas `DataFrame`."""
    try:
        import pandas
    except ModuleNotFoundError:
        raise ModuleNotFoundError("to_frame needs pandas. Install it.", name="pandas") from None
    return pandas.DataFrame(data, columns=list(columns))


def html_table(rows: Sequence[Sequence[str]], has_header: bool = True) -> str:
    """Every entry is escaped, and a notebook is told to read none as mathematics."""

    def line(number: int, row: Sequence[str]) -> str:
        tag = "th" if has_header and number == 0 else "td"
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in row)

    body = "".join(f"<tr>{line(number, row)}</tr>" for number, row in enumerate(rows))
    return f'<table class="tex2jax_ignore mathjax_ignore">{body}</table>'


def _verdict(result: Any) -> list[str]:
    statuses = collections.Counter(Status(code) for code in np.ravel(result.status)).most_common()
    if np.ndim(result.fun) == 0:
        return [f"{statuses[0][0].name}: {statuses[0][0].message}"]
    counts, size = ", ".join(f"{count} {s.name}" for s, count in statuses), np.size(result.fun)
    failures = [f"  {s.name}: {s.message}" for s, _ in statuses if s > Status.TARGET_REACHED]
    return [f"{size} trial{'s' * (size != 1)}: {counts}", *failures]


def _figures(result: Any) -> list[tuple[str, ...]]:
    """A header, and a row for each field that says something."""
    names = ("fun", "fun_stderr", "violation", "grad_norm", "nfev", "ngev", "nit", "hits")
    fields = {name: v for name in names if (v := getattr(result, name)) is not None}
    if not np.any(result.ngev):
        del fields["ngev"]
    if np.ndim(result.fun) == 0:
        return [("", "value"), *((k, _number(np.ravel(v)[0], 10)) for k, v in fields.items())]
    rows = [(k, *(_number(one, 6) for one in _spread(v))) for k, v in fields.items()]
    return [("", "min", "median", "max"), *rows]


def _best_trial(result: Any) -> Any:
    lowest = int(jax.tree.map(np.ravel, result)._best_place())
    place = np.unravel_index(lowest, np.shape(result.fun))
    return jax.tree.map(lambda leaf: np.asarray(leaf)[place], result.replace(aux=None))


def _best_point(result: Any) -> list[tuple[str, str]]:
    label = "best x" if np.ndim(result.fun) else "x"
    leaves = jax.tree.leaves_with_path(_best_trial(result).x)
    rows = [
        (
            f"{label}{jax.tree_util.keystr(path)}",
            np.array2string(leaf, precision=8, threshold=8, edgeitems=3),
        )
        for path, leaf in leaves[:8]
    ]
    rows += [(f"... and {len(leaves) - 8} more", "arrays")] * (len(leaves) > 8)
    if result.minima is None:
        return rows
    values = _best_trial(result).minima.fun
    return [
        *rows,
        ("minima", np.array2string(values[~np.isnan(values)], precision=6, threshold=20)),
    ]


def _spread(values: Any) -> np.ndarray:
    """The minimum, the lower median and the maximum of the values that are not NaN."""
    known = np.sort(np.ravel(values)[~np.isnan(np.ravel(values))])
    return known[[0, (known.size - 1) // 2, -1]] if known.size else np.full(3, np.nan)


def _number(value: Any, digits: int) -> str:
    return f"{value:,}" if np.issubdtype(type(value), np.integer) else f"{value:.{digits}g}"
