"""The adjusted stations of a result as a DNA station file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from bignet._errors import bad_input, some
from bignet.formats.dynadjust.dna_writer import WIDEST_NAME, station_lines, write_lines
from bignet.formats.dynadjust.fields import check_datum, day, frame_label
from bignet.formats.dynadjust.outline import station_record, unfit_names


def write_stations(stations: pa.Table, reference: Mapping[str, Any], path: Path, orthometric: bool = False) -> None:
    """As latitude, longitude and height. A coordinate that is not known is left blank.

    The height is ellipsoidal, unless only an orthometric one is known, or that is known and asked for.
    """
    if "lat" not in stations.column_names or stations["lat"].null_count == len(stations):
        raise bad_input("stations", "have no latitudes and longitudes, which a DNA station file needs")
    check_datum(reference)
    ids = stations["id"].combine_chunks()
    for bad, cause in unfit_names(ids, WIDEST_NAME):
        if bad.any():
            raise bad_input("stations", f"{cause}: {some([repr(name) for name in ids.filter(bad).to_pylist()])}")
    lat, lon, h, height, geoid = (
        stations[key].to_numpy() for key in ("lat", "lon", "h", "orthometric_height", "geoid")
    )
    above_geoid = np.isfinite(height) & (orthometric | np.isnan(geoid))
    geodetic = np.column_stack([lat, lon, np.where(above_geoid, height, h)]).tolist()
    labels = (stations[name].to_pylist() for name in ("id", "fix", "description"))
    records = (
        station_record(name, [letter in (fix or "") for letter in "neu"], own, [np.nan] * 3, above, text)
        for name, fix, text, own, above in zip(*labels, geodetic, above_geoid, strict=True)
    )
    frame, epoch = frame_label(reference.get("frame")), day(reference.get("epoch"))
    write_lines(station_lines(records, frame, epoch, len(stations)), path)
