"""The names that people give to columns and observation types, and bignet's for them."""

import re
import unicodedata
from collections.abc import Mapping

from bignet.network.kinds import CODE, KINDS

_HEADER = re.compile(r"([^(\[]*)[(\[]([^()\[\]]*)[)\]]")
_WIDE = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # as East Asian keyboards type ASCII
_OTHER_NAMES = {"latitude": "lat", "longitude": "lon"}


def split_header(header: str) -> tuple[str, str]:
    """'Sigma E (mm)' is the column sigma_e with the unit mm."""
    header = header.translate(_WIDE)
    found = _HEADER.fullmatch(header.strip())
    name, unit = found.groups() if found and found[1] else (header, "")
    name = re.sub(r"(?<=\w)[\s-]+(?=\w)", "_", name.strip().lower().removeprefix("#").strip())  # NumPy marks its header
    return _OTHER_NAMES.get(name, name), unit.strip()


def column_name(header: str) -> str:
    return split_header(header)[0]


def plain(name: str) -> str:
    """Without the case, spaces and stops in which spellings differ: 'Std. Dev.' is 'stddev'."""
    return re.sub(r"[\s_.\-]", "", unicodedata.normalize("NFKC", name).lower())


def _spellings(names: Mapping[str, str]) -> dict[str, str]:
    return {word: name for name, words in names.items() for word in (plain(name), *words.split())}


SIGMA_WORDS = ("sigma", "stddev", "stdev", "std", "stderr", "standarddeviation", "standarderror", "sd", "σ")

STATION_NAMES = _spellings({
    "id": "point pointid pointname pointno pointnumber point# pt ptid ptno pt# pnt station stationid stationname stn "
    "name mark benchmark bm",
    "easting": "east eastings e",
    "northing": "north northings n",
    "lon": "long lng",
    "orthometric_height": "elev elevation el rl reducedlevel orthoheight orthometric height",
    "h": "ellipsoidheight ellipsoidalheight ellipsheight ellheight ellht hae",
    "geoid": "geoidheight geoidseparation geoidundulation undulation",
    "fixed": "",
    "description": "desc descr",
    "sigma_e": "sigmaeast sigmaeasting",
    "sigma_n": "sigmanorth sigmanorthing",
    "sigma_u": "sigmaup sigmaelev",
})  # fmt: skip

OBSERVATION_NAMES = _spellings({
    "type": "obstype observationtype kind",
    "from": "station stn at setup occupied standpoint fromstation frompoint fromstn frompt fromid",
    "to": "target tgt foresight tostation topoint tostn topt toid",
    "back": "backsight",
    "value": "obs observed observation measurement measured reading",
    "sigma": " ".join(SIGMA_WORDS),
    "unit": "units valueunit",
    "sigma_unit": "residualunit",  # as in an exported result
    "hi": "ih instrumentheight instheight instht heightofinstrument",
    "ht": "th hr targetheight tgtheight targetht tgtht heightoftarget rodheight prismheight reflectorheight",
    "length": "len sectionlength routelength",
    "set": "setno",
})  # fmt: skip

_TYPES = _spellings({
    **dict.fromkeys(CODE, ""),
    "direction": "hz dir hcr hzdir horizontaldirection",
    "angle": "ang",
    "zenith": "v va vz za zd zen vcr zenithangle zenithdistance",
    "slope_distance": "sd sdist slope slopedist",
    "horizontal_distance": "hd hdist hzdist hordist horizdist horizontaldist",
    "level": "dh δh lev levelling leveling heightdifference heightdiff elevdiff elevationdifference deltah",
    "azimuth": "az azi",
    "grid_bearing": "bearing brg gridazimuth",
    "grid_distance": "griddist",
    "gnss": "gps baseline vector",
})  # fmt: skip
_ANGLE_OR_DIRECTION = ("ha", "hzangle", "horizontalangle", "horizangle", "horangle")
BARE_DISTANCES = ("distance", "dist")  # which do not say whether they slope

# The types that may each have a column of their own, as in a field book.
MEASURES = tuple(kind.name for kind in KINDS if kind.ends > 1 and kind.size == 1 and kind.observes)

_FACES = {
    1: "1 i l f1 fl fi left face1 facei faceleft d direct",
    2: "2 ii r f2 fr fii right face2 faceii faceright reverse reversed",
}
FACES = {word: face for face, words in _FACES.items() for word in words.split()}


def type_named(word: str, own: Mapping[str, str], has_backsight: bool) -> str | None:
    """`own` are the user's names for types. A horizontal angle with no backsight is a reading of the circle."""
    key = plain(word)
    if mapped := [kind for name, kind in own.items() if plain(name) == key]:
        return mapped[0]
    if key in _ANGLE_OR_DIRECTION:
        return "angle" if has_backsight else "direction"
    return _TYPES.get(key)
