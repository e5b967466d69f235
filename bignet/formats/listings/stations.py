"""The files that list stations: coordinates (.xyz), uncertainty (.apu), corrections (.cor) and DynaML."""

from typing import BinaryIO
from xml.sax.saxutils import quoteattr

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._version import __version__
from bignet.formats.dynadjust.fields import day, frame_label
from bignet.formats.listings.columns import Sheet, padded, write_lines
from bignet.formats.listings.subject import NAME_WIDTH, Subject, heading
from bignet.quality.precision import circle_95, error_ellipses, rotate

_VERTICAL_95 = 1.96  # as DynAdjust rounds it
_NO_SHIFT_M = 1e-5
_COORDINATES = {  # DynAdjust's letter: the column, its heading and its width
    "E": ("easting", "Easting", 14),
    "N": ("northing", "Northing", 15),
    "z": ("zone", "Zone", 8),
    "P": ("lat", "Latitude", 14),
    "L": ("lon", "Longitude", 15),
    "H": ("h", "H(Ortho)", 11),
    "h": ("h", "h(Ellipse)", 11),
    "X": ("x", "X", 15),
    "Y": ("y", "Y", 15),
    "Z": ("z", "Z", 15),
}


def coordinate_types(subject: Subject) -> dict[str, str | None]:
    letters = "ENz" * (subject.grid is not None) + "PLHhXYZ"
    return {"Station coordinate types:": letters, "Stations printed in blocks:": "No"}


def write_xyz(subject: Subject, file: BinaryIO) -> None:
    file.write(subject.header("COORDINATE", subject.reference() | coordinate_types(subject) | subject.scaling()))
    write_coordinates(subject, file)


def write_coordinates(subject: Subject, file: BinaryIO) -> None:
    """The section that the .adj file ends with too."""
    rows, grid = subject.rows, subject.grid
    letters = "ENz" * (grid is not None) + "PLHhXYZ"
    values = {
        letter: (grid if grid is not None and letter in "ENz" else subject.table)[_COORDINATES[letter][0]]
        .to_numpy()[rows]
        .astype(float)
        for letter in letters
    }
    values["H"] = values["h"] - np.nan_to_num(subject.network.stations.geoid[rows, 0])
    sigma = np.sqrt(np.maximum(subject.covariance().diagonal(0, 1, 2), 0))
    names, constraints, descriptions = subject.names(rows).take(rows), subject.constraints(), subject.descriptions()
    titles = "".join(_COORDINATES[letter][1].rjust(_COORDINATES[letter][2]) for letter in letters)
    columns = f"{'Station':20}Const{titles}  {'SD(e)':>10}{'SD(n)':>10}{'SD(up)':>10}  "
    file.write(heading("Adjusted Coordinates", columns + "Description", len(columns) + 56))

    def lines(own: slice) -> list[pa.Array | str]:
        sheet = Sheet(own.stop - own.start, len(columns) - NAME_WIDTH - 3)
        sheet.skip(2)
        for letter in letters:
            if letter in "PL":
                sheet.packed(values[letter][own], _COORDINATES[letter][2], 5)
            else:
                sheet.fixed(values[letter][own], _COORDINATES[letter][2], 0 if letter == "z" else 4)
        sheet.skip(2)
        for column in sigma[own].T:
            sheet.fixed(column, 10)
        return [padded(names[own], NAME_WIDTH), constraints[own], sheet.strings(), descriptions[own], "\n"]

    write_lines(file, len(rows), lines)
    file.write(b"\n")


def write_apu(subject: Subject, file: BinaryIO) -> None:
    about = {"PU confidence interval:": "95.0%", "Error ellipse axes:": "68.3% (1 sigma)"}
    about |= {"Variances:": "68.3% (1 sigma)", "Stations printed in blocks:": "No"}
    about |= {"Variance matrix units:": "XYZ", "Full covariance matrix:": "No"}
    file.write(subject.header("POSITIONAL UNCERTAINTY", {**about, **subject.scaling()}))
    columns = f"{'Station':22}{'Latitude':>14}{'Longitude':>15}{'Hz PosU':>11}{'Vt PosU':>11}"
    columns += f"{'Semi-major':>13}{'Semi-minor':>13}{'Orientation':>13}"
    indent = len(columns)
    columns += "".join(f"Variance({axis})".rjust(19) for axis in "XYZ")
    file.write(heading("Positional uncertainty of adjusted station coordinates", columns, underline=54))
    names, place, local = (
        subject.names(subject.rows).take(subject.rows),
        subject.numbers("lat", "lon"),
        subject.covariance(),
    )

    def lines(own: slice) -> list[pa.Array | str]:
        major, minor, azimuth = error_ellipses(local[own])
        sheet = Sheet(len(major), 3 * (len(columns) + 1) - NAME_WIDTH)
        sheet.packed(place[own, 0], 16, 5)
        sheet.packed(place[own, 1], 15, 5)
        sheet.fixed(circle_95(major, minor), 11)
        sheet.fixed(_VERTICAL_95 * np.sqrt(np.maximum(local[own, 2, 2], 0)), 11)
        sheet.fixed(major, 13)
        sheet.fixed(minor, 13)
        sheet.packed(np.nan_to_num(azimuth), 13, 0)
        cartesian = rotate(local[own], subject.network.space.local_frames(*np.radians(place[own]).T))
        for i in range(3):  # the upper triangle, on three lines
            sheet.skip(indent + 19 * i if i else 0)
            for j in range(i, 3):
                sheet.scientific(cartesian[:, i, j], 19)
            sheet.text(b"\n")
        return [padded(names[own], NAME_WIDTH), sheet.strings()]

    write_lines(file, len(names), lines)


def write_cor(subject: Subject, file: BinaryIO) -> None:
    subject.need_observed_values()
    subject.leave_out(np.isnan(subject.numbers("shift_e", "shift_n", "shift_u").sum(1)), "no coordinates in the input")
    file.write(subject.header("CORRECTIONS", {"Stations printed in blocks:": "No"}))
    columns = f"{'Station':22}{'Azimuth':>19}{'V. Angle':>19}{'S. Distance':>19}{'H. Distance':>19}"
    columns += f"{'east':>11}{'north':>11}{'up':>11}"
    file.write(heading("Corrections to stations", columns))
    names, shifts = subject.names(subject.rows).take(subject.rows), subject.numbers("shift_e", "shift_n", "shift_u")

    def lines(own: slice) -> list[pa.Array | str]:
        east, north, up = shifts[own].T
        moved, flat = abs(shifts[own]) >= _NO_SHIFT_M, np.hypot(east, north)
        sheet = Sheet(len(flat), len(columns) + 1 - NAME_WIDTH)
        sheet.spaced(np.degrees(np.arctan2(east, north)) % 360 * moved[:, :2].any(1), 21, 0)
        sheet.spaced(np.degrees(np.arctan2(up, flat)) * moved.any(1), 19, 0)
        sheet.fixed(np.hypot(flat, up), 19)
        sheet.fixed(flat, 19)
        for shift in (east, north, up):
            sheet.fixed(shift, 11)
        sheet.text(b"\n")
        return [padded(names[own], NAME_WIDTH), sheet.strings()]

    write_lines(file, len(names), lines)
    file.write(b"\n")


def write_dynaml(subject: Subject, file: BinaryIO) -> None:
    """With orthometric heights where there is a geoid. Otherwise geocentric, unless a station is held in part."""
    rows, stations, reference = subject.rows, subject.network.stations, subject.summary.reference
    about = {"referenceframe": frame_label(reference.get("frame")), "epoch": day(reference.get("epoch"))}
    attributes = "".join(f" {name}={quoteattr(text)}" for name, text in about.items() if text)
    file.write(
        f'<?xml version="1.0" encoding="UTF-8"?>\n<DnaXmlFormat type="Station File"{attributes} '
        'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:noNamespaceSchemaLocation="DynaML.xsd">\n'
        f"<!-- Created by:   bignet {__version__} -->\n".encode()
    )
    geoid, geodetic, xyz = stations.geoid[rows, 0], subject.numbers("lat", "lon", "h"), subject.numbers(*"xyz")
    geodetic[:, 2] -= np.nan_to_num(geoid)
    cartesian = np.isnan(geoid) & (stations.held[rows].sum(1) % 3 == 0)
    types = pa.array(["LLH", "LLh", "XYZ"]).take(np.isnan(geoid).astype(int) + cartesian)
    names, descriptions = _escaped(subject.ids.take(rows)), _escaped(subject.descriptions())
    constraints = subject.constraints()

    def coordinate(own: slice, k: int) -> pa.StringArray:
        geographic, geocentric = Sheet(own.stop - own.start, 20), Sheet(own.stop - own.start, 20)
        (geographic.packed if k < 2 else geographic.fixed)(geodetic[own, k], 20, 7 if k < 2 else 5)
        geocentric.fixed(xyz[own, k], 20, 5)
        return pc.ascii_ltrim_whitespace(pc.if_else(cartesian[own], geocentric.strings(), geographic.strings()))

    def lines(own: slice) -> list[pa.Array | str]:
        return [
            "  <DnaStation>\n    <Name>", names[own], "</Name>\n    <Constraints>", constraints[own],
            "</Constraints>\n    <Type>", types[own], "</Type>\n    <StationCoord>\n      <Name>", names[own],
            "</Name>\n      <XAxis>", coordinate(own, 0), "</XAxis>\n      <YAxis>", coordinate(own, 1),
            "</YAxis>\n      <Height>", coordinate(own, 2), "</Height>\n    </StationCoord>\n    <Description>",
            descriptions[own], "</Description>\n  </DnaStation>\n",
        ]  # fmt: skip

    write_lines(file, len(rows), lines)
    file.write(b"</DnaXmlFormat>\n")


def _escaped(texts: pa.StringArray) -> pa.StringArray:
    for letter, entity in (("&", "&amp;"), ("<", "&lt;"), (">", "&gt;")):
        texts = pc.replace_substring(texts, letter, entity)
    return texts
