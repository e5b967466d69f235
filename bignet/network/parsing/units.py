"""Numbers with units, and angles in degrees, minutes and seconds."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._jit import Flags, Floats, Ints
from bignet.network.tables import flags, lookup

LENGTH, ANGLE, AREA, SPEED, RATIO = range(5)
GON = 3240.0  # in arcseconds
DEGREE = 3600.0
SEXAGESIMAL, PACKED = "dms", "dd.mmss"
FOOT, US_FOOT = 0.3048, 1200 / 3937  # 2 ppm apart, which is metres in a State Plane coordinate
SOME_FOOT = -1.0  # stands for the size of a foot that does not say which it is

# In metres, arcseconds and square metres. 'grad' is left out: it is a gon in English, and a degree in German.
_SPELLINGS = {
    (LENGTH, 1.0): "m metre metres meter meters",
    (LENGTH, 1e-3): "mm",
    (LENGTH, 1e-2): "cm",
    (LENGTH, 1e3): "km",
    (LENGTH, US_FOOT): "usft ftus sft usfoot usfeet ussurveyfoot ussurveyfeet ussurveyft surveyfoot surveyfeet",
    (LENGTH, FOOT): "ift intft intlft ftint ftintl internationalfoot internationalfeet",
    (LENGTH, SOME_FOOT): "ft foot feet",
    (ANGLE, DEGREE): f"° deg degree degrees dd {SEXAGESIMAL} {PACKED}",
    (ANGLE, 60.0): "' arcmin",
    (ANGLE, 1.0): '" arcsec arcseconds sec',
    (ANGLE, 1e-3): "mas",
    (ANGLE, GON): "gon gons g",
    (ANGLE, GON / 1e3): "mgon",
    (ANGLE, GON / 1e4): "cc",
    (ANGLE, 180 * DEGREE / np.pi): "rad",
    (ANGLE, 0.18 * DEGREE / np.pi): "mrad",
    (AREA, 1.0): "m2 m² m^2",
    (AREA, 1e-6): "mm2 mm² mm^2",
    **{
        (SPEED, size): " ".join(f"{unit}/{year}" for year in ("a", "y", "yr", "year"))
        for unit, size in (("m", 1.0), ("cm", 1e-2), ("mm", 1e-3))
    },
    (RATIO, 1.0): "- 1",
}
UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
ALLOWED = {
    LENGTH: "m, cm, mm, km, usft, ift, ft",
    ANGLE: "deg, dms, DD.MMSS, gon, mgon, cc, rad, mrad, arcmin, arcsec, mas",
    AREA: "m2, mm2",
    SPEED: "m/yr, cm/yr, mm/yr",
    RATIO: "none",
}
_WORDS = pa.array(list(UNITS))
_QUANTITY, _SIZE = np.array([*UNITS.values(), (-1, np.nan)]).T

_MARKS = (("[º˚]", "°"), ("[′\u2019\u2018\u00b4]", "'"), ("''|[″”“]", '"'), ("ᵍ", "g"), ("[−\u2013]", "-"))
_DECIMAL = r"(?:\d+\.?\d*|\.\d+)"
_THREE_PARTS = [rf"(\d+){between}(\d\d?){between}(\d\d?(?:\.\d*)?)(\s*[nsew]?)$" for between in (" +", ":", "-")]
_CELL = (
    rf"^(?P<before>[nsew]?)\s*(?P<sign>[+-]?)\s*(?:(?P<number>{_DECIMAL}(?:e[+-]?\d+)?)\s*"
    rf"(?P<unit>{'|'.join(re.escape(word) for word in UNITS if word not in ('-', '1', SEXAGESIMAL, PACKED))}|)"
    rf"""|(?:(?P<degrees>\d+)\s*°\s*)?(?:(?P<minutes>{_DECIMAL})\s*'|(?P<whole>\d+)\s*'\s*(?P<seconds>{_DECIMAL})\s*"?))"""
    r"\s*(?P<after>[nsew]?)$"
)


QUADRANT = 3


class Cells(NamedTuple):
    """Numbers as they were written. `quantity` is -1 and `size` NaN where a cell names no unit."""

    number: Floats
    quantity: Ints
    size: Floats
    towards: Ints  # 1 for north or south, 2 for east or west, QUADRANT for one of each, and otherwise 0
    parted: Flags  # into degrees and minutes
    quadrant: Ints  # 0 to 3 for NE, SE, SW and NW

    @classmethod
    def bare(cls, number: Floats) -> "Cells":
        zero = np.zeros(len(number), int)
        return cls(number, zero - 1, np.full(len(number), np.nan), zero, zero > 0, zero)


def is_foot(size: float) -> bool:
    """Of any definition."""
    return abs(size - FOOT) < 1e-4


def from_quadrant(degrees: Floats, quadrant: Ints) -> Floats:
    """S 30° W is 210°."""
    return np.choose(quadrant, [degrees, 180 - degrees, 180 + degrees, (360 - degrees) % 360])


def unit_word(text: str) -> str:
    """A unit as `UNITS` spells it."""
    word = "".join(text.lower().split())
    word = re.sub(r"(?<=[a-z])[._-](?=f|s|us$|$)", "", word)  # as in U.S. ft and us-ft
    for pattern, mark in _MARKS:
        word = re.sub(pattern, mark, word)
    return {"°'\"": SEXAGESIMAL, "ddd.mmss": PACKED, "decimaldegrees": "deg"}.get(word, word)


def header_units(text: str) -> list[str]:
    """The units that a header states. 'mm/cc' is two, and 'mm/yr' one."""
    if unit_word(text) in UNITS:
        return [unit_word(text)]
    return [unit_word(word) for word in re.split("[/,;|]| or ", text) if word.strip()]


def parse_cells(text: pa.Array) -> Cells:
    """NaN for a cell that is no number. The sign is that of the whole angle, so -0°12′14″ is negative."""
    # Only a small s is seconds. A capital may be south.
    text = pc.replace_substring_regex(text, r"(\d)d\s*(\d+)m\s*([\d.]+)s", "\\1°\\2'\\3\"")
    for pattern, mark in _MARKS:
        text = pc.replace_substring_regex(text, pattern, mark)
    text = pc.replace_substring_regex(pc.utf8_lower(text), r"(\d)d(\s*[\d.]+')", r"\1°\2")
    text = pc.replace_substring_regex(text, r"(us|int|intl)[ _-](f)|(ft)[ _-](us|int)", r"\1\2\3\4")
    for pattern in _THREE_PARTS:
        text = pc.replace_substring_regex(text, pattern, "\\1°\\2'\\3\"\\4")
    found = pc.extract_regex(text, _CELL)
    part = {field.name: column.fill_null("") for field, column in zip(found.type, found.flatten(), strict=True)}
    number, degrees, minutes, whole, seconds = (
        pc.if_else(pc.equal(part[name], ""), None, part[name]).cast(pa.float64()).to_numpy(zero_copy_only=False)
        for name in ("number", "degrees", "minutes", "whole", "seconds")
    )
    minutes = np.fmax(minutes, whole)
    parted = (minutes < 60) & ~(seconds >= 60)
    number = np.where(parted, np.nan_to_num(degrees) + minutes / 60 + np.nan_to_num(seconds) / DEGREE, number)
    unit = np.where(parted, list(UNITS).index("°"), lookup(part["unit"], _WORDS))

    side = pc.binary_join_element_wise(part["before"], part["after"], "")
    letter = lookup(side, pa.array(["", "n", "s", "e", "w", "ne", "se", "sw", "nw"]))
    signed = flags(pc.not_equal(part["sign"], ""))
    number = np.where((letter < 0) | ((letter > 0) & signed), np.nan, number)
    negative = flags(pc.equal(part["sign"], "-")) | (letter == 2) | (letter == 4)
    towards, quadrant = np.minimum((letter + 1) // 2, QUADRANT), np.maximum(letter - 5, 0)
    return Cells(
        np.where(negative, -number, number), _QUANTITY[unit].astype(int), _SIZE[unit], towards, parted, quadrant
    )


def _packed_parts(number: Floats) -> tuple[Floats, Floats, Floats]:
    with np.errstate(invalid="ignore", over="ignore"):
        degrees, rest = np.divmod(np.rint(abs(number) * 1e12), 1e12)  # in whole numbers, or 0.30 could be 29′100″
        minutes, rest = np.divmod(rest, 1e10)
    return degrees, minutes, rest / 1e8


def unpack(number: Floats) -> Floats:
    """Degrees from DD.MMSS, and NaN where the minutes or seconds reach 60."""
    degrees, minutes, seconds = _packed_parts(number)
    valid: Flags = (minutes < 60) & (seconds < 60)
    return np.where(valid, np.copysign(degrees + minutes / 60 + seconds / DEGREE, number), np.nan)


def looks_packed(number: Floats) -> bool:
    """Whether many varied angles are all valid as DD.MMSS. Of decimal degrees, only 36% are."""
    _, minutes, seconds = _packed_parts(number[np.isfinite(number)])
    return all(part.max(initial=0) < 60 and len(np.unique(part // 1)) >= 15 for part in (minutes, seconds))
