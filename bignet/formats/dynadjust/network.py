"""From the contents of DynAdjust's files to checked tables, one for each file."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from bignet._jit import Floats
from bignet.formats.dynadjust.measurements import Measurements
from bignet.formats.dynadjust.records import Contents
from bignet.formats.dynadjust.stations import station_rows
from bignet.geodesy.crs import System, find_frame
from bignet.geodesy.ellipsoid import GRS80, Ellipsoid
from bignet.geodesy.epochs import decimal_year
from bignet.network.build import build_tables
from bignet.network.faults import Faults
from bignet.network.tables import Tables, lookup


def networks(files: Sequence[Contents], faults: Faults) -> list[Tables]:
    """Stations come first, so that the network has their order, and measurements can ask where they are."""
    systems = [_system(file, faults) for file in files]
    faults.raise_any()  # at each step, or a field that could not be read would be reported again as empty
    parts = []
    for file, (space, system) in zip(files, systems, strict=True):
        if file.stations:
            if not file.frame and "utm" in file.stations.words("type")[1]:
                faults.warn(
                    "assumed_ellipsoid",
                    f"{file.path.name} names no reference frame, so its UTM coordinates are read on GRS80.",
                    source=file.path,
                )
            stations, holding = station_rows(file.stations, space)
            faults.raise_any()
            parts.append(build_tables({"stations": [stations], "observations": holding}, faults, system))
    listed = [part.stations for part in parts]

    def locate(names: pa.StringArray) -> Floats:
        found = np.full((len(names), 2), np.nan)
        for stations in listed if len(names) else ():
            rows = lookup(names, stations.ids)
            found[rows >= 0] = np.radians(stations.geodetic[rows[rows >= 0], :2])
        return found

    taken = pa.array([], pa.string())
    for file, (space, system) in zip(files, systems, strict=True):
        if file.members:
            found = Measurements(file.members, space, locate, taken)
            observations = found.observations(file.frame, file.epoch)
            faults.raise_any()
            batches = {"stations": [], "observations": [observations], "covariances": found.covariances()}
            part = build_tables(batches, faults, system)
            parts.append(replace(part, observations=replace(part.observations, made_id=found.made_id)))
            taken = pa.concat_arrays([taken, found.ids.filter(~found.made_id)])
        elif not file.stations:
            faults.warn("empty_file", f"{file.path} holds no stations and no measurements.", source=file.path)
    return parts or [build_tables({"stations": [], "observations": []}, faults)]


def _system(file: Contents, faults: Faults) -> tuple[Ellipsoid, System]:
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
    return space, System(space, reference)
