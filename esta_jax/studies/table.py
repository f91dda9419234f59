"""A table that prints as text, CSV, Markdown, LaTeX or HTML. A name is only ever text."""

import dataclasses
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from esta_jax.results import summary
from esta_jax.studies import latex

_DIGITS = 3
# Numbers that agree to this many digits may print alike.
_MOST_DIGITS = 6

_MARKS = {"better": "+", "same": "=", "worse": "-"}
# An underscore within a word is no markup.
_MARKDOWN = re.compile(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])")
# A spreadsheet that splits at semicolons sees no quotation marks around a later column. So a cell
# can begin after any semicolon, as well as at the start of a name.
_BEFORE_FORMULA = re.compile(r'(?:^|(?<=;))(?=[\s"]*[=+@-])')


class _Style(NamedTuple):
    """How a format writes a name, a number, a score from its plain text, and the best score."""

    name: Callable[[str], str] = str
    number: Callable[[str], str] = str
    score: Callable[[str], str] = str
    best: str = "{} *"


@dataclasses.dataclass(frozen=True)
class Score:
    """An entry of `Study.table`. One trial has no `sd`, and the reference has no `verdict`."""

    mean: float
    sd: float | None
    verdict: str | None
    is_best: bool = False
    digits: int = _DIGITS

    def __str__(self) -> str:
        return self._shown(_Style())

    def _shown(self, style: _Style) -> str:
        figures = f"{self.mean:.{self.digits - 1}e}"
        figures = style.score(figures if self.sd is None else f"{figures} ± {self.sd:.2e}")
        figures = style.best.format(figures) if self.is_best else figures
        return figures + style.score(self._mark)

    @property
    def _mark(self) -> str:
        return f" ({_MARKS[self.verdict]})" if self.verdict else ""


Entry = str | int | float | Score | None
Row = Sequence[Entry]


def with_best(scores: Sequence[Score | None]) -> list[Score | None]:
    """A row in which the lowest mean is marked, and has the digits to tell it from the others."""
    means = [score.mean for score in scores if score and score.mean < math.inf]

    def printed_as_lowest(digits: int) -> set[float]:
        return {
            mean for mean in means if f"{mean:.{digits - 1}e}" == f"{min(means):.{digits - 1}e}"
        }

    best = printed_as_lowest(_MOST_DIGITS)
    enough = (one for one in range(_DIGITS, _MOST_DIGITS + 1) if printed_as_lowest(one) == best)
    digits = next(enough)
    return [
        score and dataclasses.replace(score, is_best=score.mean in best, digits=digits)
        for score in scores
    ]


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows of names and numbers. `None` is an empty entry.

    A number prints with three digits, or with as many as tell it from the others of its column.

    >>> print(Table(("solver", "mean"), [("a|b", 0.012345)]).markdown())
    | solver |   mean |
    | :----- | -----: |
    | a\\|b   | 0.0123 |
    """

    columns: Sequence[str]
    rows: Sequence[Row]
    _ends_in_totals: bool = dataclasses.field(default=False, repr=False)

    def __str__(self) -> str:
        return "\n".join("  ".join(row).rstrip() for row in self._aligned(_Style()))

    def csv(self) -> str:
        """Numbers keep every digit. Text that a spreadsheet would run gets a leading `'`."""
        return "\n".join(",".join(map(_csv_field, row)) for row in (self.columns, *self.rows))

    def markdown(self) -> str:
        """A pipe table."""
        head, *body = self._aligned(_Style(_markdown_name, best="**{}**"))
        rules = [":" + "-" * max(len(title) - 1, 1) for title in head]
        rules = [
            rule[::-1] if right else rule
            for rule, right in zip(rules, self._numeric(), strict=True)
        ]
        return "\n".join(f"| {' | '.join(row)} |" for row in (head, rules, *body))

    def latex(self) -> str:
        """A `tabular`, which needs no package."""
        style = _Style(latex.escape, latex.number, latex.score, r"\textbf{{{}}}")
        head, *body = (" & ".join(row) + r" \\" for row in self._aligned(style))
        sides = "".join("lr"[right] for right in self._numeric())
        rule = r"\hline"
        if self._ends_in_totals:
            body.insert(-1, rule)
        return "\n".join(
            [rf"\begin{{tabular}}{{{sides}}}", rule, head, rule, *body, rule, r"\end{tabular}"]
        )

    def to_frame(self) -> Any:
        """A pandas `DataFrame`."""
        return summary.frame(self.rows, self.columns)

    def _repr_html_(self) -> str:
        # No name holds a control character, so these two can stand for tags during the escaping.
        rows = self._aligned(_Style(best="\x02{}\x03"))
        page = summary.html_table([[text.strip() for text in row] for row in rows])
        return page.replace("\x02", "<b>").replace("\x03", "</b>")

    def _numeric(self) -> list[bool]:
        places = range(len(self.columns))
        return [not any(isinstance(row[i], str | Score) for row in self.rows) for i in places]

    def _aligned(self, style: _Style) -> list[list[str]]:
        def show(entry: Entry, digits: dict[float, int]) -> str:
            if entry is None:
                return ""
            if isinstance(entry, str):
                return style.name(printable(entry))
            if isinstance(entry, Score):
                return entry._shown(style)
            return style.number(_number(entry, digits.get(entry, _DIGITS)))

        needed = [_digits([row[i] for row in self.rows]) for i in range(len(self.columns))]
        texts = [list(map(show, row, needed)) for row in (self.columns, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
        pads = [str.rjust if right else str.ljust for right in self._numeric()]
        return [
            [pad(text, width) for pad, text, width in zip(pads, row, widths, strict=True)]
            for row in texts
        ]


def printable(text: str) -> str:
    """`text` with line breaks and control characters as spaces."""
    return "".join(sign if sign.isprintable() else " " for sign in text)


def _markdown_name(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", text)


def _csv_field(entry: Entry) -> str:
    """Unlike `csv.writer`, this quotes a semicolon too. Tabs and line breaks become spaces."""
    if isinstance(entry, Score):
        entry = (
            " ± ".join(str(one) for one in (entry.mean, entry.sd) if one is not None) + entry._mark
        )
    if not isinstance(entry, str):
        return "" if entry is None else str(entry)
    text = _BEFORE_FORMULA.sub("'", printable(entry)).replace('"', '""')
    return f'"{text}"' if re.search('[,;"]', text) else text


def _number(value: float, digits: int) -> str:
    if isinstance(value, int):
        return str(value)
    text = f"{value:.{digits}g}"
    return f"{value:.0f}" if "e+" in text and abs(value) < 1e6 else text


def _digits(column: list[Entry]) -> dict[float, int]:
    """The digits of each float. Those that print alike get more, until they differ."""
    floats = {one for one in column if not isinstance(one, str | int | Score | None)}
    digits = dict.fromkeys(filter(math.isfinite, floats), _DIGITS)
    while True:
        alike: dict[str, list[float]] = {}
        for value, count in digits.items():
            alike.setdefault(_number(value, count), []).append(value)
        unclear = [
            value
            for values in alike.values()
            if len({_number(one, _MOST_DIGITS) for one in values}) > 1
            for value in values
            if digits[value] < _MOST_DIGITS
        ]
        if not unclear:
            return digits
        digits |= {value: digits[value] + 1 for value in unclear}
