"""`reference.json`, in which a network's folder states its coordinate system, frame, epoch and geoid."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from bignet._errors import bad_input
from bignet.geodesy.crs import System, coordinate_system, find_frame, frame_name
from bignet.geodesy.ellipsoid import GRS80
from bignet.geodesy.epochs import EPOCH_FORMS, decimal_year
from bignet.geodesy.space import Plane
from bignet.network.faults import Faults
from bignet.network.parsing.conventions import UNIT_OPTIONS
from bignet.network.parsing.grid_unit import grid_unit
from bignet.network.parsing.units import is_foot
from bignet.network.tables import Tables

NAME = "reference.json"
_TEXT_KEYS = ("crs", "frame", "projection", "geoid")
_UNITS = {"length": ("usft", "ift"), "angle": ("dms", "gon")}  # in which results are shown, not those of the tables
_LARGEST_BYTES = 1 << 20


def write_reference(tables: Tables, folder: Path) -> None:
    content, space = dict(tables.reference), tables.space
    if isinstance(space, Plane):
        content["crs"] = f"local:{space.axes}"
    elif space != GRS80:
        content.setdefault("crs", f"+proj=longlat +a={space.semi_major_m!r} +f={space.flattening!r}")
    if "units" in content or is_foot(grid_unit(content)):  # so that the job's own options cannot change them again
        content |= {"length_unit": "m", "angle_unit": "deg"}
    if content:
        (folder / NAME).write_text(json.dumps(content, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")


def system_of(folder: Path, given: System | None, default: System, faults: Faults) -> System:
    """That which the folder states. `given` is the user's, and must not contradict it."""
    path = folder / NAME
    if not path.is_file():
        return given or default
    content = _content(path, faults)
    if "frame" in content:
        content["frame"] = frame_name(content["frame"])
        if frame := find_frame(content["frame"]):
            content.setdefault("crs", frame.crs)
    system = coordinate_system(content.pop("crs"), path) if "crs" in content else given or default
    if "projection" in content and "projection" not in coordinate_system(content["projection"], path).reference:
        raise bad_input(path, "its projection is not a projected system")
    if given and (given.space != system.space or given.reference.get("frame") != system.reference.get("frame")):
        raise bad_input(path, "states another coordinate system than --crs; to transform a network, give --frame")
    projection = {key: value for key, value in given.reference.items() if key == "projection"} if given else {}
    return replace(system, reference={**system.reference, **content, **projection})


def _content(path: Path, faults: Faults) -> dict[str, Any]:
    if path.stat().st_size > _LARGEST_BYTES:
        raise bad_input(path, "is larger than 1 MiB")
    try:
        content = json.loads(path.read_bytes(), parse_constant=str)
    except (ValueError, RecursionError) as error:
        raise bad_input(path, f"is not JSON: {error}") from error
    if not isinstance(content, dict):
        raise bad_input(path, 'must be a JSON object, such as {"crs": "EPSG:25832"}')
    content = {key: value for key, value in content.items() if value is not None}
    for key, value in content.items():
        if key == "epoch":
            content[key] = decimal_year(str(value))
            if not content[key] > 0:
                raise bad_input(path, f"epoch must be {EPOCH_FORMS}, not {value!r}")
        elif key == "units":
            if not isinstance(value, dict) or any(unit not in _UNITS.get(of, ()) for of, unit in value.items()):
                raise bad_input(path, f'units must be such as {{"length": "usft", "angle": "dms"}}, not {value!r}')
        elif key in UNIT_OPTIONS:
            if value not in UNIT_OPTIONS[key]:
                raise bad_input(path, f"{key} must be one of {', '.join(UNIT_OPTIONS[key])}, not {value!r}")
        elif key not in _TEXT_KEYS:
            faults.warn(
                "ignored_key", f"The key {key!r} of {path} is not known: it is kept, and has no effect.", source=path
            )
        elif not isinstance(value, str):
            raise bad_input(path, f"{key} must be text, not {value!r}")
    return content
