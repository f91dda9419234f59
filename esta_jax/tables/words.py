"""What the words in a table mean: headings, units, marks of a missing value, and totals."""

import enum
import re
import unicodedata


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
_BRACKETED = re.compile(r"\(.*\)|\[.*\]")
_TOTALS = _vocabulary(
    "total totals subtotal subtotals sum sums mean means average averages avg overall Σ ∑ "
    "summe gesamt gesamtsumme gesamtergebnis insgesamt zwischensumme mittelwert durchschnitt "
    "totaux somme moyenne totale totales totali totais suma soma somma promedio totaal subtotaal "
    "gemiddelde summa totalt medelvärde gennemsnit yhteensä keskiarvo razem ogółem średnia celkem "
    "součet průměr összesen átlag toplam ortalama σύνολο итого итог всего сумма среднее разом "
    "المجموع योग jumlah 合计 总计 小计 平均 平均值 合計 總計 総計 小計 平均値 합계 총계 소계 평균"
)
_QUALIFIERS = _vocabulary("grand sub sous general général generale geral общий of all row value")
# These are names as often as not.
_STATISTICS = _vocabulary(
    "min max minimum maximum median mediana médiane sd std stdev stddev deviation se sem var "
    "variance count n all media média som mittel ergebnis anzahl standardabweichung 計"
)


class Label(enum.IntEnum):
    """How strongly a cell says that its row sums up others."""

    NONE = 0
    STATISTIC = 1  # "Max", "SD"
    MENTION = 2  # "North total", "Mean Creek"
    TOTAL = 3  # "Total", "Grand total:", "Mean (n = 5)"


def label(text: str) -> Label:
    """The kind of summary that `text` may announce."""
    plain = _BRACKETED.sub("", folded(text)) or folded(text)
    words = {word for word in re.split(r"[\s:.*=/-]+|[()\[\],]", plain) if word}
    if words.isdisjoint(_TOTALS):
        return Label.NONE if words.isdisjoint(_STATISTICS) else Label.STATISTIC
    return Label.MENTION if words.difference(_TOTALS, _QUALIFIERS) else Label.TOTAL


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
    is_error = re.fullmatch(r"\?+|#[A-Z/0]+[!?]|#N/A|#NV", text) is not None
    return is_error or (folded(text) in _MISSING and text != "nA")


def is_unit_label(text: str) -> bool:
    """Whether `text` announces a row of units."""
    return folded(text).strip(":()[]") in _UNIT_LABELS


def is_unit(text: str) -> bool:
    """Whether `text` is in brackets, or made of common units, as `mg/L` and `m s^-1` are."""
    plain = unicodedata.normalize("NFKC", text)
    if _BRACKETED.fullmatch(plain) or plain in ("%", "‰", "°", "$", "€", "£", "a.u."):
        return True
    if is_missing(text) or re.match(r"[-+.,]?\d(?!/|0\^)", plain):  # `5 m` is a value.
        return False
    parts = re.findall(r"[^\W\d_]+", plain)
    return bool(parts) and all(
        _SYMBOL.fullmatch(part) or {part.lower(), part.lower().removesuffix("s")} & {*_UNIT_WORDS}
        for part in parts
    )
