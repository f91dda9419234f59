"""A table that prints as text, CSV, Markdown, LaTeX or HTML. A name is only ever text."""

import dataclasses
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

from esta_jax.results import summary

Entry = str | int | float | None
Row = Sequence[Entry]

_DIGITS = 3
# Numbers that agree to this many digits may print alike.
_MOST_DIGITS = 6

_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # A line break would take these as its options.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
# An underscore within a word is no markup.
_MARKDOWN = re.compile(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])")
# A spreadsheet that splits at semicolons sees no quotation marks around a later column. So a cell
# can begin after any semicolon, as well as at the start of a name.
_BEFORE_FORMULA = re.compile(r'(?:^|(?<=;))(?=[\s"]*[=+@-])')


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

    def __str__(self) -> str:
        return "\n".join("  ".join(row).rstrip() for row in self._aligned(printable))

    def csv(self) -> str:
        """Numbers keep every digit. Text that a spreadsheet would run gets a leading `'`."""
        return "\n".join(",".join(map(_csv_field, row)) for row in (self.columns, *self.rows))

    def markdown(self) -> str:
        """A pipe table."""
        head, *body = self._aligned(lambda text: _MARKDOWN.sub(r"\\\g<0>", printable(text)))
        rules = [":" + "-" * max(len(title) - 1, 1) for title in head]
        rules = [
            rule[::-1] if right else rule
            for rule, right in zip(rules, self._numeric(), strict=True)
        ]
        return "\n".join(f"| {' | '.join(row)} |" for row in (head, rules, *body))

    def latex(self) -> str:
        """A `tabular`, which needs no package."""

        def escape(text: str) -> str:
            return re.sub("-(?=-)", "-{}", printable(text).translate(str.maketrans(_LATEX)))

        head, *body = (" & ".join(row) + r" \\" for row in self._aligned(escape, _latex_number))
        sides = "".join("lr"[right] for right in self._numeric())
        rule = r"\hline"
        return "\n".join(
            [rf"\begin{{tabular}}{{{sides}}}", rule, head, rule, *body, rule, r"\end{tabular}"]
        )

    def to_frame(self) -> Any:
        """A pandas `DataFrame`."""
        return summary.frame(self.rows, self.columns)

    def _repr_html_(self) -> str:
        return summary.html_table(
            [[text.strip() for text in row] for row in self._aligned(printable)]
        )

    def _numeric(self) -> list[bool]:
        places = range(len(self.columns))
        return [not any(isinstance(row[i], str) for row in self.rows) for i in places]

    def _aligned(
        self, escape: Callable[[str], str], typeset: Callable[[str], str] = str
    ) -> list[list[str]]:
        def show(entry: Entry, digits: dict[float, int]) -> str:
            if entry is None:
                return ""
            if isinstance(entry, str):
                return escape(entry)
            return typeset(_number(entry, digits.get(entry, _DIGITS)))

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


def _csv_field(entry: Entry) -> str:
    """Unlike `csv.writer`, this quotes a semicolon too. Tabs and line breaks become spaces."""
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
    floats = {one for one in column if not isinstance(one, str | int | None)}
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


def _latex_number(text: str) -> str:
    if text == "nan":
        return "NaN"
    digits, _, exponent = text.replace("inf", r"\infty").partition("e")
    return rf"${digits} \times 10^{{{int(exponent)}}}$" if exponent else f"${digits}$"
