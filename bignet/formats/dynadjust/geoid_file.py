"""DNA geoid files: a station's name in 40 columns, then its geoid height, xi and eta."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._jit import Floats
from bignet.formats.cells import tidy
from bignet.formats.dynadjust.lines import Lines, head_text
from bignet.formats.dynadjust.records import numbers
from bignet.geodesy.grid_nodes import LARGEST_GEOID_M
from bignet.network.faults import Faults
from bignet.network.parsing.batch import Batch
from bignet.network.parsing.stations import GEOID_COLUMNS, check_geoid
from bignet.network.tables import first_occurrence, flags

NAME_WIDTH, HEIGHT_WIDTH = 40, 10
HEADER = "# DNA geoid file."
_PATTERN = r"^(?P<name>.*\S)\s+(?P<geoid>\S+)\s+(?P<xi>\S+)\s+(?P<eta>\S+)\s*$"


def is_geoid_file(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = head_text(file.read(256)).upper()
    return (
        head.startswith(HEADER.upper()[:-1])
        or head[:15].split()[::2] == ["!#=DNA", "GEO"]
        or (path.suffix.lower() == ".geo")
    )


def read_geoid_file(path: Path, faults: Faults, encoding: str | None) -> tuple[pa.StringArray, Floats]:
    lines = Lines.of(path, encoding, faults)
    titled = lines.starts_with("#!") & ((lines.row == 1) | (lines.start[:, 1] == ord(" ")))
    lines = lines.take(np.flatnonzero(~(lines.blank() | lines.starts_with("*") | titled)))
    fields = pc.extract_regex(pc.utf8_trim_whitespace(lines.text).cast(pa.string()), _PATTERN)
    batch = Batch(str(path), lines.row, pa.record_batch(fields.flatten(), ["name", *GEOID_COLUMNS]), faults)
    whole = flags(fields.is_valid())
    batch.fault(~whole, "must hold a station's name, its geoid height and its two deflections")
    names, values = tidy(batch.text("name")), numbers(batch, GEOID_COLUMNS, whole)
    values[~(abs(values[:, 0]) < LARGEST_GEOID_M)] = np.nan  # such as -999, for a station outside the grid
    check_geoid(batch, values)
    batch.fault(
        whole & (abs(values - values[first_occurrence(names)]) > 0).any(1), "{!r} has other values above", names
    )
    return names, values
