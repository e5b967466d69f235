"""From the contents of DynAdjust's files to checked tables, one for each file."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from bignet._jit import Floats
from bignet.formats.dynadjust.ignored import usable_members
from bignet.formats.dynadjust.measurements import Measurements
from bignet.formats.dynadjust.records import BY_DEFAULT, Contents
from bignet.formats.dynadjust.stations import station_rows
from bignet.frames.declared import Declared, InputFrames
from bignet.frames.record import as_named
from bignet.geodesy.crs import System, find_frame
from bignet.geodesy.ellipsoid import GRS80, Ellipsoid
from bignet.geodesy.epochs import decimal_year
from bignet.network.build import build_tables
from bignet.network.faults import Faults
from bignet.network.tables import Origin, Tables, lookup
from bignet.options.reading import Reading


def networks(files: Sequence[Contents], faults: Faults, reading: Reading) -> list[Tables]:
    """Stations come first, so that the network has their order, and measurements can ask where they are."""
    frames = InputFrames(reading.input_frame)
    systems = [_system(file, frames.of(file.path), faults) for file in files]
    faults.raise_any()  # at each step, or a field that could not be read would be reported again as empty
    parts = []
    for file, (space, system) in zip(files, systems, strict=True):
        if file.stations:
            if not file.frame and not frames.of(file.path) and "utm" in file.stations.words("type")[1]:
                faults.warn(
                    "assumed_ellipsoid",
                    f"{file.path.name} names no reference frame, so its UTM coordinates are read on GRS80.",
                    source=file.path,
                )
            stations, holding = station_rows(file.stations, space)
            faults.raise_any()
            part = build_tables({"stations": [stations], "observations": holding}, faults, system)
            parts.append(replace(part, origin=_origin(file)))
    listed = [part.stations for part in parts]

    def locate(names: pa.StringArray) -> Floats:
        found = np.full((len(names), 2), np.nan)
        for stations in listed if len(names) else ():
            rows = lookup(names, stations.ids)
            found[rows >= 0] = np.radians(stations.geodetic[rows[rows >= 0], :2])
        return found

    taken = pa.array([], pa.string())
    for file, (space, system) in zip(files, systems, strict=True):
        members = file.members and usable_members(file.members, space, locate)
        if members and len(members.head):
            found = Measurements(members, space, locate, taken, reading.v_scale_twice)
            observations = found.observations("" if file.origin.frame == BY_DEFAULT else file.frame, file.epoch)
            faults.raise_any()
            batches = {"stations": [], "observations": [observations], "covariances": found.covariances()}
            part = build_tables(batches, faults, system)
            own = replace(part.observations, made_id=found.made_id, scales=found.baseline_scales())  # type: ignore[arg-type]
            parts.append(replace(part, observations=own, origin=_origin(file)))
            taken = pa.concat_arrays([taken, found.ids.filter(~found.made_id)])
        elif not file.stations and not members:
            faults.warn("empty_file", f"{file.path} holds no stations and no measurements.", source=file.path)
    return parts or [build_tables({"stations": [], "observations": []}, faults)]


def _origin(file: Contents) -> Origin:
    return file.origin._replace(frame=as_named(file.origin.frame, file.frame))


def _system(file: Contents, declared: Declared | None, faults: Faults) -> tuple[Ellipsoid, System]:
    frame = find_frame(file.frame) if file.frame else None
    reference: dict[str, Any] = frame.reference if frame else {"frame": file.frame} if file.frame else {}
    if file.frame and not frame:
        faults.warn(
            "assumed_ellipsoid",
            f"EPSG has no reference frame {file.frame!r}, that of {file.path.name}; GRS80 is assumed for it.",
            source=file.path,
        )
    if file.epoch:
        reference["epoch"] = decimal_year(file.epoch)
        if np.isnan(reference["epoch"]):
            faults.add(str(file.path), 1, f"the epoch must be a date such as 31.01.2020, not {file.epoch!r}")
    space = frame.ellipsoid if frame else GRS80
    if declared and (declared.by_name or not file.frame or file.origin.frame == BY_DEFAULT):
        space = declared.frame.ellipsoid  # UTM is read on it; the label follows when all input has been read
    return space, System(space, reference)
