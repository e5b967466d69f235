"""From the unit that a cell, a column of units or a header states, to the units of the tables."""

from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._jit import Flags, Floats, Ints
from bignet.network.kinds import AXES, COVARIANCE_COLUMNS, KINDS, VELOCITY_COLUMNS
from bignet.network.parsing import units
from bignet.network.parsing.conventions import GRID_COLUMNS
from bignet.network.parsing.text_batch import TextBatch
from bignet.network.parsing.units import ALLOWED, ANGLE, AREA, LENGTH, RATIO, SPEED, UNITS, Cells

UNIT_COLUMNS = {"value": "unit", "sigma": "sigma_unit"}  # the columns whose quantity depends on the row's type

_QUANTITIES = {
    **dict.fromkeys(("lat", "lon", "xi", "eta"), ANGLE),
    **dict.fromkeys((*COVARIANCE_COLUMNS, "covariance"), AREA),
    **dict.fromkeys(VELOCITY_COLUMNS, SPEED),
    **dict.fromkeys(("refraction", "epoch"), RATIO),
}
_IN_DEGREES = ("lat", "lon", "value")
_ANGULAR = {kind.name for kind in KINDS if kind.angular}
_TOWARDS = {"lat": 1, "latitude": 1, "astronomic_latitude": 1, "lon": 2, "longitude": 2, "astronomic_longitude": 2}
_TOWARDS |= dict.fromkeys(("azimuth", "geodetic_azimuth", "grid_bearing"), units.QUADRANT)
_TELL_THE_UNIT = ("value", "h", "orthometric_height")  # in which the user will want to read lengths
_SAMPLE_ROWS = 2000


def in_table_units(batch: TextBatch, name: str, values: Floats, cells: Cells | None) -> Floats:
    """`cells` is given if some are more than bare numbers. The result is NaN where a fault is reported."""
    by_option = name == "value" and batch.usage.conventions.angle_unit
    if not (cells or by_option or batch.header_unit(name) or (name in UNIT_COLUMNS and batch.has(UNIT_COLUMNS[name]))):
        return _without_units(batch, name, values)

    def fault(bad: Flags, cause: str, *details: Any) -> None:
        batch.fault(bad & ~np.isnan(values), f"{name} is {{}}, {cause}", lambda i: batch.shown(name, i), *details)
        values[bad] = np.nan

    cells = cells or Cells.bare(values)
    quantity, towards = _expected(batch, name)
    bare = cells.quantity < 0
    fault(~bare & (cells.quantity != quantity), "whose unit does not suit it")
    in_quadrant = cells.towards == units.QUADRANT
    fault(in_quadrant & (towards != units.QUADRANT), "but only an azimuth or a bearing may name a quadrant")
    fault((cells.towards > 0) & (cells.towards != towards), "whose hemisphere does not suit it")

    codes, words = _stated_units(batch, name, quantity)
    stated, size = np.array([UNITS.get(word, (-1, np.nan)) for word in words]).T[:, codes]
    unstated, parted, packed = (
        bare & np.array([word == form for word in words])[codes] for form in ("", units.SEXAGESIMAL, units.PACKED)
    )
    cause = "and {!r} is no unit for it; the units are {}"
    fault(
        bare & ~unstated & (stated != quantity), cause, lambda i: words[codes[i]], lambda i: ALLOWED[int(quantity[i])]
    )
    advice = f"not degrees, minutes and seconds; if it is packed, name the column '{name} (DD.MMSS)'"
    fault(parted & (values % 1 > 0), advice)
    found = np.where(packed, units.unpack(values), values)
    fault(np.isnan(found), "but as DD.MMSS its minutes and seconds must be below 60")

    in_degrees, size = (quantity == ANGLE) & (name in _IN_DEGREES), np.where(bare, size, cells.size)
    size = np.where(size == units.SOME_FOOT, _foot(batch, name, (size == units.SOME_FOOT) & ~np.isnan(values)), size)
    size = np.where(unstated, np.where(quantity == LENGTH, _bare_length(batch, name), np.nan), size)
    _warn_if_packed(batch, name, np.where(unstated, values, np.nan))
    _note_lengths(batch, name, (quantity == LENGTH) & (abs(values) > 0), unstated, size)
    if name == "value":
        forms = {"dms": cells.parted | parted | packed, "gon": size == units.GON}
        forms["deg"] = ~(forms["dms"] | forms["gon"])
        batch.usage.angles += Counter({form: int((own & in_degrees).sum()) for form, own in forms.items()})
    if (in_gons := in_degrees & (size == units.GON)).any():
        _warn_of_gons(batch, name, in_degrees & unstated & ~np.isnan(values), in_gons)
    with np.errstate(over="ignore"):
        found *= np.where(unstated & (quantity != LENGTH), 1, size / np.where(in_degrees, units.DEGREE, 1))
    fault(np.isinf(found), "out of range")
    fault(in_quadrant & (found > 90), "but within a quadrant an angle is 90° at most")
    if in_quadrant.any():
        found = np.where(in_quadrant, units.from_quadrant(found, cells.quadrant), found)
    return np.where(np.isnan(values), np.nan, found)


def _without_units(batch: TextBatch, name: str, values: Floats) -> Floats:
    """The usual case, which must be quick."""
    _warn_if_packed(batch, name, values)
    if name in _QUANTITIES:
        return values
    lengths, size = abs(values) > 0, _bare_length(batch, name)
    if name in UNIT_COLUMNS:
        codes, kinds = batch.types
        angular = np.array([kind in _ANGULAR for kind in kinds])[codes]
        lengths &= ~angular
        if name == "value":
            batch.usage.angles += Counter(deg=int(np.count_nonzero(angular)))
    _note_lengths(batch, name, lengths, np.True_, size)
    return values if size == 1 else np.where(lengths, values * size, values)


def _bare_length(batch: TextBatch, name: str) -> float:
    """In metres, the unit of a length that states none."""
    if name in GRID_COLUMNS and batch.usage.grid_unit:
        return batch.usage.grid_unit
    return 1.0 if _is_geocentric(batch, name) else batch.usage.length


def _is_geocentric(batch: TextBatch, name: str) -> bool:
    return name in ("dx", "dy", "dz") or (name in AXES and not batch.usage.is_local)


def _foot(batch: TextBatch, name: str, needed: Flags) -> float:
    if needed.any() and np.isnan(batch.usage.foot):
        cause = (
            f"{name} is in feet, and no coordinate system says which: write usft for the US survey foot or ift for the "
            "international one, or give one of them as --length-unit"
        )
        batch.faults.add(batch.name, None, cause)
        return units.FOOT
    return batch.usage.foot


def _note_lengths(batch: TextBatch, name: str, lengths: Flags, unstated: Any, size: Any) -> None:
    usage = batch.usage
    if (lengths & unstated).any() and not _is_geocentric(batch, name):
        usage.bare.setdefault(batch.label.split("/")[0], {})[name] = None
    if name in _TELL_THE_UNIT and np.isscalar(size):
        usage.lengths += Counter({size: np.count_nonzero(lengths)})
    elif name in _TELL_THE_UNIT:
        usage.lengths += Counter(dict(zip(*np.unique(size[lengths], return_counts=True), strict=True)))


def _expected(batch: TextBatch, name: str) -> tuple[Ints, Ints]:
    """The quantity of each row, and the hemispheres that it may name."""
    if name not in UNIT_COLUMNS:
        return np.full(len(batch), _QUANTITIES.get(name, LENGTH)), np.full(len(batch), _TOWARDS.get(name, 0))
    codes, kinds = batch.types
    quantity = np.array([ANGLE if kind in _ANGULAR else LENGTH for kind in kinds])
    return quantity[codes], np.array([_TOWARDS.get(kind, 0) * (name == "value") for kind in kinds])[codes]


def _stated_units(batch: TextBatch, name: str, quantity: Ints) -> tuple[Ints, list[str]]:
    """Each row's unit as a code into words. A header such as 'sigma (mm/cc)' has one for each quantity."""
    header = units.header_units(batch.header_unit(name))
    of = {UNITS.get(word, (-1,))[0]: word for word in header}
    possible = {LENGTH, ANGLE} if name in UNIT_COLUMNS else {int(quantity[0])}
    # A row of covariances may be between angles, so the column is never rescaled.
    rescaled = name == "covariance" and any(UNITS.get(word) != (AREA, 1.0) for word in header)
    if len(of) < len(header) or not of.keys() <= possible or rescaled:
        allowed = "m2" if name == "covariance" else ", ".join(ALLOWED[each] for each in sorted(possible))
        cause = f"the column {name!r} cannot be in the unit {batch.header_unit(name)!r}; the units are {allowed}"
        batch.faults.add(batch.name, None, cause)
        of = {}
    if name == "value" and batch.usage.conventions.angle_unit:
        of.setdefault(ANGLE, batch.usage.conventions.angle_unit)
    codes, words = batch.words(UNIT_COLUMNS.get(name, ""))
    words = [units.unit_word(word) for word in words]
    blank = np.array([not word for word in words])[codes]
    return np.where(blank, len(words) + quantity, codes), words + [of.get(each, "") for each in range(RATIO + 1)]


def _warn_if_packed(batch: TextBatch, name: str, values: Floats) -> None:
    if name not in _IN_DEGREES or np.isnan(values := values[:_SAMPLE_ROWS]).all():
        return
    if name == "value":
        codes, kinds = batch.types
        values = values[np.array([kind in _ANGULAR for kind in kinds])[codes[: len(values)]]]
    if units.looks_packed(values):
        batch.faults.warn(
            "packed_angles",
            f"The angles in {name!r} of {batch.label} are read as decimal degrees, but look like packed DD.MMSS. "
            f"If they are, name the column '{name} (DD.MMSS)'.",
            source=batch.name,
        )


def _warn_of_gons(batch: TextBatch, name: str, unstated: Flags, in_gons: Flags) -> None:
    """Whoever writes gons may well mean them, and their cc, where nothing is said."""
    if unstated.any():
        batch.faults.warn(
            "assumed_unit",
            f"{batch.label} has angles in gons, but those with no unit in {name!r} are read as degrees.",
            source=batch.name,
            row=batch.row[unstated.argmax()],
        )
    if name == "value":
        codes, words = _stated_units(batch, "sigma", np.full(len(batch), ANGLE))
        plain = in_gons & np.array([not word for word in words])[codes]
        if plain.any() and pa.types.is_string((sigma := batch.stored("sigma")).type):
            plain &= units.parse_cells(pc.utf8_trim_whitespace(sigma)).quantity < 0
        if plain.any():
            batch.faults.warn(
                "assumed_unit",
                f"{batch.label} has angles in gons whose sigmas have no unit, and are read as arcseconds. "
                "If they are not, name the column 'sigma (cc)' or 'sigma (mgon)'.",
                source=batch.name,
                row=batch.row[plain.argmax()],
            )
