"""Any text as LaTeX that compiles with no package, under pdfLaTeX too."""

import re
import unicodedata

_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi mathit{o} pi rho "
    "varsigma sigma tau upsilon varphi chi psi omega"
)
_GREEK_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_SYMBOLS = "mu pm times cdot leq geq neq approx infty rightarrow"
_MATHEMATICS = {
    **{chr(code): name for code, name in enumerate(_GREEK.split(), ord("α"))},  # noqa: RUF001
    **dict(zip("ΓΔΘΛΞΠΣΥΦΨΩ", _GREEK_CAPITALS.split(), strict=True)),
    **dict(zip("µ±×·≤≥≠≈∞→", _SYMBOLS.split(), strict=True)),  # noqa: RUF001
}
_SIGNS = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    # A line break would take the first three as its options, and the last makes ligatures.
    **{sign: f"{{{sign}}}" for sign in "[]*`"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    **{sign: f"$\\{name}$" for sign, name in _MATHEMATICS.items()},
}
# The letters and dashes that LaTeX's default font has, and the accents that it can put on a letter.
_IN_FONT = "ßæÆœŒøØłŁ\N{EN DASH}\N{EM DASH}"
_COMBINING = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_ACCENTS = dict(zip(_COMBINING, "`'^~=u.\"rHvc", strict=True))


def escape(text: str) -> str:
    """For text with no control characters."""
    escaped = "".join(map(_character, unicodedata.normalize("NFC", text)))
    return re.sub("-(?=-)", "-{}", escaped)


def number(text: str) -> str:
    """For a number as Python prints it."""
    if text == "nan":
        return "NaN"
    digits, _, exponent = text.replace("inf", r"\infty").partition("e")
    return rf"${digits} \times 10^{{{int(exponent)}}}$" if exponent else f"${digits}$"


def score(text: str) -> str:
    """For a mean and a deviation, or a mark. Papers keep the `e`, which makes columns narrow."""
    text = re.sub("(?<!e)-", "$-$", text).replace("±", r"$\pm$")
    return text.replace("inf", r"$\infty$").replace("nan", "NaN")


def _character(sign: str) -> str:
    if sign in _SIGNS or sign.isascii() or sign in _IN_FONT:
        return _SIGNS.get(sign, sign)
    parts = unicodedata.normalize("NFD", sign)
    letter, mark = parts[0], parts[1:]
    if letter.isascii() and letter.isalpha() and mark in _ACCENTS:
        letter = r"\i" if letter == "i" else letter
        return f"\\{_ACCENTS[mark]}{{{letter}}}"
    # XeLaTeX and LuaLaTeX take any character. pdfLaTeX would stop, so it gets the code point.
    return rf"\ifdefined\Umathchar{{{sign}}}\else(U+{ord(sign):04X})\fi{{}}"
