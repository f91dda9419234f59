"""The unit of length that a heading names."""

import re

from esta_jax.tables import words

_SPELLINGS = {
    "nm": "nanometre nanometer",
    "μm": "um micron micrometre micrometer",
    "mm": "millimetre millimeter мм",
    "cm": "centimetre centimeter zentimeter см",
    "dm": "decimetre decimeter",
    "m": "metre meter mètre metro м",
    "km": "kilometre kilometer kilomètre км",
    "in": "inch inches",
    "ft": "foot feet usft ftus",
    "yd": "yard",
    "mi": "mile",
    "nmi": "",
    "px": "pixel",
    "°": "deg degree",
}
_UNITS = {word: unit for unit, others in _SPELLINGS.items() for word in (unit, *others.split())}


def length_unit(heading: str) -> str | None:
    """Its symbol: `m` for `x (m)`, `dist_m` and `distance in metres`."""
    parts = re.findall(r"[^\W\d]+|°", words.folded(heading))
    parts = [part for part in parts[:-1] if part != "in"] + parts[-1:]
    # A plural has an s, but `ms` is a time.
    units = [_UNITS.get(part) or _UNITS.get(re.sub(r"(?<=..)s$", "", part)) for part in parts]
    return next(filter(None, reversed(units)), None)
