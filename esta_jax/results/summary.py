"""A result at a glance: as text, as HTML for a notebook, or as a pandas frame."""

import collections
import html
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from esta_jax.core.status import Status
from esta_jax.results import fits
from esta_jax.results.group_table import GroupTable, apart, has_groups

_COLUMNS = (
    "fun", "grad_norm", "status", "success", "nit", "nfev", "ngev", "hits", "violation", "feasible",
    "reduced_chi2", "fun_stderr", "is_local_minimum", "unseen", *fits.MEASURES,
)  # fmt: skip
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"


def as_text(result: Any) -> str:
    """For a `Result` of NumPy arrays."""
    result = _with_groups_checked(result)
    if _is_one_table(result):
        return groups_as_text(result, apart(result))
    lines, rows = _headlines(result), _figures(result)
    if np.ndim(result.fun) == 0:
        lines += [f"{name:<10} {text}" for name, text in rows[1:]]
    else:
        lines += [f"{name:<10}" + "".join(f"{text:>14}" for text in texts) for name, *texts in rows]
    if _is_one_fit(result):
        table, remarks = _fit(result)
        return "\n".join([*lines, "", *_aligned(table), *remarks])
    for name, text in _best_point(result):
        lines.append(f"{name:<10} " + text.replace("\n", "\n" + " " * (max(len(name), 10) + 1)))
    return "\n".join(lines)


def groups_as_text(result: Any, trials: Any, is_whole: bool = False) -> str:
    """`trials` is `apart(result)`, whose parameters may have been given other names."""
    headlines, table, remarks = _groups(result, trials, is_whole)
    return "\n".join([*headlines, "", *_aligned(table), *remarks])


def as_html(result: Any) -> str:
    """For a `Result` of NumPy arrays."""
    result = _with_groups_checked(result)
    if _is_one_table(result):
        headlines, table, remarks = _groups(result, apart(result))
        return _html_lines(headlines) + html_table(table) + _html_lines(remarks)
    head = _html_lines(_headlines(result)) + html_table(_figures(result))
    if not _is_one_fit(result):
        return head + html_table(_best_point(result), False)
    table, remarks = _fit(result)
    return head + html_table(table) + html_table([[line] for line in remarks], False)


def as_frame(result: Any) -> Any:
    """A row for each trial or each group, and a column for each field and each coordinate."""
    labels = result.groups if has_groups(result) else None
    result = result if labels is None else apart(result).best()
    columns = {name: np.ravel(v) for name in _COLUMNS if (v := getattr(result, name)) is not None}
    columns["status"] = np.array([Status(code).name for code in columns["status"]])
    trees = {"x": result.x, "stderr": result.stderr}
    if result.interval is not None:
        trees |= {"lower": result.interval.lower, "upper": result.interval.upper}
    for field, tree in trees.items():
        for path, leaf in jax.tree.leaves_with_path(tree):
            for index in np.ndindex(leaf.shape[np.ndim(result.fun) :]):
                name = f"{field}{jax.tree_util.keystr(path)}" + f"{list(index)}" * bool(index)
                columns[name] = np.ravel(leaf[(..., *index)])
    rows = frame(columns, list(columns))
    if labels is None:
        return rows.rename_axis("trial")
    return rows.set_axis(np.resize(labels, len(rows))).rename_axis("group")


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
    return f'<table class="{_NO_MATHEMATICS}">{body}</table>'


def _html_lines(lines: list[str]) -> str:
    text = "<br>".join(map(html.escape, lines))
    return f'<p class="{_NO_MATHEMATICS}">{text}</p>' * bool(lines)


def _aligned(table: list[tuple[str, ...]]) -> list[str]:
    """The names of the first column and the notes of the last stand to the left."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    sides = [str.ljust, *[str.rjust] * (len(widths) - 2), str.ljust]
    padded = (zip(sides, row, widths, strict=True) for row in table)
    return ["  ".join(side(text, width) for side, text, width in row).rstrip() for row in padded]


def _problem_axes(result: Any) -> int:
    """The leading axes of the user's `vmap` and of separate groups. Those results are no rivals."""
    return max(np.ndim(result.fun) - result._axes.has_trials, 0)


def _with_groups_checked(result: Any) -> Any:
    return result if has_groups(result) else result.replace(_groups=None)


def _is_one_table(result: Any) -> bool:
    groups = result._groups
    return groups is not None and _problem_axes(result) == (groups.shared is None)


def _groups(
    result: Any, trials: Any, is_whole: bool = False
) -> tuple[list[str], list[tuple[str, ...]], list[str]]:
    """The lines above the table, its rows, and the lines below."""
    is_shared = result._groups.shared is not None
    table, count = GroupTable(trials, is_shared), len(result.groups)
    if is_shared:
        headlines = [f"One fit of {count} group{'s' * (count > 1)}.", *_headlines(result)]
    else:
        headlines = _verdict(table.best, "group") + _infeasible(table.best)
        if result._axes.has_trials and (tried := result.fun.shape[-1]) > 1:
            headlines.append(f"Each row is the best of {tried} trials.")
    return headlines, *table.shown(is_whole)


def _is_one_fit(result: Any) -> bool:
    return result.stderr is not None and not _problem_axes(result)


def _fit(result: Any) -> tuple[list[tuple[str, ...]], list[str]]:
    best = result.replace(aux=None).best()
    return fits.table(best), fits.remarks(best) + fits.rivals(result, best)


def _headlines(result: Any) -> list[str]:
    return _verdict(result) + _infeasible(result) + evidence(result)


def evidence(result: Any, subject: str = "x") -> list[str]:
    """Whether `x` is a local minimum, and how likely it is that the search has missed others."""
    if result.is_local_minimum is None:
        return []
    count, total = np.sum(result.is_local_minimum), np.size(result.fun)
    share = f" in {count} of {total}" if np.ndim(result.fun) else ""
    verdict = f"is a local minimum{share}" if count else "is not known to be a local minimum"
    lines = [f"{subject} {verdict}."]
    if result.unseen is not None and not np.isnan(chance := _spread(result.unseen)[1]):
        words = "under 1%" if chance < 0.01 else f"about {chance:.0%}"
        median = ", as a median" * (total > 1)
        lines.append(f"The chance that one more start finds an unseen minimum is {words}{median}.")
    return lines


def _verdict(result: Any, problem: str = "result") -> list[str]:
    statuses = collections.Counter(Status(code) for code in np.ravel(result.status)).most_common()
    if np.ndim(result.fun) == 0:
        return [f"{statuses[0][0].name}: {statuses[0][0].message}"]
    counts = ", ".join(f"{count} {s.name}" for s, count in statuses)
    failures = [f"  {s.name}: {s.message}" for s, _ in statuses if s > Status.TARGET_REACHED]
    shape, axes = np.shape(result.fun), _problem_axes(result)
    sizes = {problem: shape[:axes], "trial": shape[axes:]}
    parts = [f"{np.prod(s)} {noun}{'s' * int(np.prod(s) != 1)}" for noun, s in sizes.items() if s]
    return [f"{' of '.join(parts)}: {counts}", *failures]


def _infeasible(result: Any) -> list[str]:
    """A run that was cut short may have met the constraints or not, and its status does not say."""
    if result.feasible is None:
        return []
    count = np.sum(~result.feasible & (result.status != Status.INFEASIBLE))
    share = f" in {count} of {np.size(result.fun)}" if np.ndim(result.fun) else ""
    return [f"x is not feasible{share}."] if count else []


def _figures(result: Any) -> list[tuple[str, ...]]:
    """A header, and a row for each field that says something."""
    names = ["fun", "fun_stderr", "violation", "grad_norm", "nfev", "ngev", "nit", "hits"]
    names += () if _is_one_fit(result) else fits.MEASURES
    fields = {name: v for name in names if (v := getattr(result, name)) is not None}
    if not np.any(result.ngev):
        del fields["ngev"]
    if np.ndim(result.fun) == 0:
        return [("", "value"), *((k, _number(np.ravel(v)[0], 10)) for k, v in fields.items())]
    rows = [(k, *(_number(one, 6) for one in _spread(v))) for k, v in fields.items()]
    return [("", "min", "median", "max"), *rows]


def _best_point(result: Any) -> list[tuple[str, str]]:
    has_trials = np.ndim(result.fun) > _problem_axes(result)
    best = result.replace(aux=None).best() if has_trials else result
    fields = {"best x" if has_trials else "x": best.x, "stderr": best.stderr}
    leaves = [
        (label + jax.tree_util.keystr(path), leaf)
        for label, tree in fields.items()
        for path, leaf in jax.tree.leaves_with_path(tree)
    ]
    rows = [(n, np.array2string(a, precision=8, threshold=8, edgeitems=3)) for n, a in leaves[:8]]
    rows += [(f"... and {len(leaves) - 8} more", "arrays")] * (len(leaves) > 8)
    if result.minima is None or _problem_axes(result):
        return rows
    values = best.minima.fun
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
