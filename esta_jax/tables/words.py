"""What the words in a table mean: headings, units, marks of a missing value, and totals."""

import functools
import re
import unicodedata
from typing import NamedTuple


def folded(text: str) -> str:
    """`text` without what people vary freely: letter case, width and spacing."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().replace("_", " ").split())


def _vocabulary(words: str) -> tuple[str, ...]:
    return tuple(folded(words).split())


NAME_HEADINGS = _vocabulary(
    "name id anchor node label sample specimen subject point station sensor site beacon "
    "nom nombre nome naam namn navn nazwa имя название 名称 名前 이름 "
    "probe punkt punto échantillon muestra"
)
REMARK_HEADINGS = _vocabulary("note notes remark remarks comment comments")
_MISSING = _vocabulary("na n/a n.a. nan nd n.d. null none missing inf")
_UNIT_LABELS = _vocabulary("unit units einheit einheiten unité unités unidad unidades 单位 単位")
_UNIT_WORDS = _vocabulary(
    "sec secs second minute hour hr day week month year yr metre meter inch inches foot feet "
    "mile gram litre liter volt amp ampere watt ohm kelvin celsius degree deg degc degf radian "
    "count percent ppm ppb rpm cps psi atm px pixel usd eur au arb unit"
)
_SYMBOL = re.compile(
    r"[fpnuμmcdhkMGT]?(?:[msgAKNJWVCFSTHLlMBΩ]|mol|Hz|Pa|eV|Bq|Gy|Sv|bar|rad|cal|Wh|Ah|lx|Da)"
    r"|min|h|d|ft|in|lb|oz|mi|Å|dBm|mmHg"
)
_BRACKETED = re.compile(r"\(.{0,80}\)|\[.{0,80}\]")

_SUMMARIES = {
    "subtotal": _vocabulary("subtotal subtotals zwischensumme subtotaal 小计 小計 소계"),
    "total": _vocabulary(
        "total totals sum sums overall Σ ∑ summe gesamt gesamtsumme gesamtergebnis insgesamt "
        "totaux somme totale totales totali totais suma soma somma totaal summa totalt yhteensä "
        "razem ogółem celkem součet összesen toplam σύνολο итого итог всего сумма разом المجموع "
        "योग jumlah 合计 总计 合計 總計 総計 합계 총계"
    ),
    "mean": _vocabulary(
        "mean means average averages avg mittelwert durchschnitt moyenne promedio gemiddelde "
        "medelvärde gennemsnit keskiarvo średnia průměr átlag ortalama среднее "
        "平均 平均值 平均値 평균"
    ),
}
_QUALIFIERS = _vocabulary("grand sub sous general général generale geral общий of all row value")
# These are names as often as not, so they count only at the foot. They are spelt without spaces.
_STATISTICS = _vocabulary(
    "min max minimum maximum median mediana médiane sd std stdev stddev standarddeviation se sem "
    "stderr stderror standarderror var variance cv rsd count n all media média som mittel ergebnis "
    "anzahl standardabweichung 計"
)


class Summary(NamedTuple):
    """What a cell calls its row. `Grand total:` is exact, and `Mean Creek` says more."""

    name: str
    kind: str
    is_exact: bool
    repeats: bool = False


@functools.lru_cache(maxsize=1024)
def summary(text: str) -> Summary:
    plain = folded(text)
    words = re.findall(r"[^\s:.*=/()\[\],%-]+", _BRACKETED.sub("", plain) or plain)
    name, own = "".join(words), [word for word in words if word not in _QUALIFIERS]
    for kind, names in _SUMMARIES.items():
        if name in names or any(word in names for word in own):
            return Summary(name, kind, len(own) == 1)
    is_statistic = name in _STATISTICS or "".join(own) in _STATISTICS
    return Summary(name, "statistic" * is_statistic, is_statistic)


def trimmed(cell: str) -> str:
    """Without blanks and invisible padding. Exports write `="007"` to keep the zeros."""
    cell = cell.strip().strip("\0\u200b\u200e\u200f\ufeff ")
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def is_value(text: str) -> bool:
    """Whether `text` begins with a digit, as a number, a date or `~5%` does."""
    return re.match(r"\W*\d", text) is not None


def is_key(text: str) -> bool:
    """Whether `text` could begin a setting or a comment. A typing error such as `l0` could not."""
    return re.match(r"\W*[^\W\d]{2}|#(?!\d)", text) is not None and not is_missing(text)


def are_headings(cells: list[str]) -> bool:
    """Rather than a faulty row of data, such as `5 m,10 s` or `B,lost,lost`."""
    filled = list(filter(None, cells))
    are_values = 2 * sum(map(is_value, filled)) > len(filled) or any(map(is_missing, filled))
    return len(set(filled)) == len(filled) and not are_values


def are_units(cells: list[str]) -> bool:
    """Whether most are units, dashes or empty."""
    units = sum(is_unit(cell) or not cell.strip("-") for cell in cells)
    return is_unit_label(cells[0]) or 2 * units > len(cells)


def heading(text: str) -> str:
    """A column's name, folded and without its unit: `x` for `X (m)`, `x [m]` and `x/m`."""
    name = _BRACKETED.sub("", unicodedata.normalize("NFKC", text)).strip()
    parts = re.fullmatch(r"(.+?)(?:\s*[/,_]\s*|\s+in\s+|\s+)(\S+)", name[:200])
    return folded(parts[1] if parts and is_unit(parts[2]) else name or text)


def is_name_heading(text: str) -> bool:
    """Whether `text` heads a column of names, as `Name` and `Sample ID` do."""
    words = heading(text).replace(".", " ").split()
    numbering = ("no", "nr", "number", "#")
    return bool(words) and all(word in NAME_HEADINGS or word in numbering for word in words)


def is_missing(text: str) -> bool:
    """Whether `text` stands for a value that is not there, as `n/a`, `?` and `#DIV/0!` do."""
    is_error = re.fullmatch(r"\?+|#{3,}|#[A-Z/0]+[!?]|#N/A|#NV", text) is not None
    return is_error or (folded(text) in _MISSING and text != "nA")


def is_unit_label(text: str) -> bool:
    return folded(text).strip(":()[]") in _UNIT_LABELS


def is_unit(text: str) -> bool:
    """Whether `text` is in brackets, or made of common units, as `mg/L` and `m s^-1` are."""
    plain = unicodedata.normalize("NFKC", text)
    if _BRACKETED.fullmatch(plain):
        return not re.fullmatch(r"[\d.,]{2,}|[02-9]", plain[1:-1])
    if plain in ("%", "‰", "°", "$", "€", "£", "a.u."):
        return True
    if is_missing(text) or re.match(r"[-+.,]?\d(?!/|0\^)", plain):  # `5 m` is a value.
        return False
    parts = re.findall(r"[^\W\d_]+", plain)
    return bool(parts) and all(
        _SYMBOL.fullmatch(part) or {part.lower(), part.lower().removesuffix("s")} & {*_UNIT_WORDS}
        for part in parts
    )
