"""Numbers as people write them: with a decimal point or a decimal comma, and grouped digits."""

import math
import re
import unicodedata
from collections.abc import Iterable

_SIGNS = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},  # Full-width forms.
    **str.maketrans("\u2212\u2010\u2011\u2012\u2013\ufe63", "-" * 6),
    **str.maketrans("\u00a0\u202f\u2009\u2007\u3000", " " * 5),
    **str.maketrans("\u2019\u066c\u066b", "''."),  # The last two are Arabic separators.
}
_EXPONENT = r"(?:[eEdD][-+]?[0-9]+)?"
_NUMERAL = re.compile(rf"[-+]?(?=[.,]?[0-9])[0-9.,]*(?:[ '][0-9]{{3}}[0-9.,]*)*(?<!,){_EXPONENT}")
_OTHER = {".": ",", ",": "."}
_PLAIN = {
    mark: re.compile(rf"[-+]?(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}")
    for mark in _OTHER
}
_GROUPED = {
    mark: re.compile(
        rf"[-+]?[1-9][0-9]{{0,2}}([{other} '])[0-9]{{3}}(?:\1[0-9]{{3}})*([{mark}][0-9]*)?"
    )
    for mark, other in _OTHER.items()
}


class Stored(str):
    """A workbook's number. It has a decimal point, whatever the texts beside it have."""


class Uncalculated(Stored):
    """What a workbook holds in place of a formula's value."""


class Gap(Stored):
    """A 0 that stands for a missing response, so that its row is still known as data."""


def in_ascii(text: str) -> str:
    """`text` with ASCII for the digits of any script and for their signs.

    Unicode's own normalization will not do: it makes 102 of 10².
    """
    if text.isascii():
        return text
    return re.sub(r"\d", lambda digit: str(unicodedata.decimal(digit[0])), text.translate(_SIGNS))


def looks_numeric(text: str) -> bool:
    """Whether `text` may be a number in some convention."""
    return _NUMERAL.fullmatch(in_ascii(text)) is not None


def marks_of(text: str) -> list[str]:
    """The decimal marks with which `text` is a number."""
    plain = in_ascii(text)
    return [m for m in _OTHER if _PLAIN[m].fullmatch(plain) or _GROUPED[m].fullmatch(plain)]


def find_mark(texts: Iterable[str]) -> str | None:
    """The decimal mark of most of the numbers that can only be read one way."""
    votes = dict.fromkeys(_OTHER, 0)
    for text in texts:
        if ("," in text or "." in text) and len(marks := marks_of(text)) == 1:
            votes[marks[0]] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def parse(text: str, mark: str, is_certain: bool) -> float:
    """The number in `text`. Unless the mark `is_certain`, `1,234` is refused as ambiguous."""
    value = float(_standard_form(text, mark, is_certain))
    if not math.isfinite(value):
        raise ValueError(f"{text[:40]!r} is too large a number.")
    return value


def last_place(text: str, mark: str) -> float:
    """What the last digit of the number counts: 0.01 for `30.75`."""
    digits, _, exponent = _standard_form(text, mark, is_certain=True).partition("e")
    return float(f"1e{int(exponent or 0) - len(digits.partition('.')[2])}")


def _standard_form(text: str, mark: str, is_certain: bool) -> str:
    if not text:
        raise ValueError("the value is missing. Fill it in, or remove the row.")
    if isinstance(text, Uncalculated):
        raise ValueError("this formula was never calculated. Open and save it in a spreadsheet.")
    plain, mark = in_ascii(text), "." if isinstance(text, Stored) else mark
    if not _PLAIN[mark].fullmatch(plain):
        grouped = _GROUPED[mark].fullmatch(plain)
        if not grouped:
            hint = f" with the decimal mark {mark!r}" if looks_numeric(text) else ""
            if re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", plain):  # Or a doubtful value, or a range.
                hint = ", unless it is a negative one, which needs its minus sign in front"
            if "\0" in text:
                hint = ", unless the file is in UTF-16, which needs --encoding utf-16-le or -be"
            raise ValueError(f"{text[:40]!r} is not a number{hint}. Correct it, or remove the row.")
        if not is_certain and _PLAIN[_OTHER[mark]].fullmatch(plain):
            raise ValueError(
                f"{text!r} is ambiguous: {grouped[1]!r} may mark decimals or thousands. Say which "
                "is the decimal mark, with --decimal."
            )
        plain = plain.replace(grouped[1], "")
    return plain.replace(mark, ".").lower().replace("d", "e")
