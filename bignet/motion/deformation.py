"""Models of how the ground moves, evaluated by PROJ: a deformation model, a velocity grid, or a tectonic plate."""

import hashlib
import json
import os
import shutil
import tempfile
import weakref
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from bignet._errors import bad_input
from bignet._files import sha256
from bignet._jit import Floats
from bignet.geodesy.crs import find_frame, offline, padded
from bignet.geodesy.ellipsoid import Ellipsoid
from bignet.geodesy.epochs import decimal_year
from bignet.geodesy.local_axes import frames_at
from bignet.geodesy.transformations import plate_motion

_BEFORE_JSON = b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n"  # byte-order marks and blanks, in UTF-8 or UTF-16
_CENTURY = 100.0  # a rate from so long a span loses no digits to geocentric coordinates


class Model:
    """Both methods give NaN outside the model."""

    name: str
    has_history = False  # whether it is more than a steady velocity

    def rates(self, space: Ellipsoid, xyz: Floats) -> Floats:
        """The steady velocity, in metres a year east, north and up."""
        raise NotImplementedError


def _local(space: Ellipsoid, xyz: Floats, vectors: Floats) -> Floats:
    return np.einsum("nij,nj->ni", frames_at(space, xyz), vectors)


class Plate(Model):
    def __init__(self, plate: str, frame: str | None) -> None:
        self.name, self._frame = plate, frame

    def rates(self, space: Ellipsoid, xyz: Floats) -> Floats:
        later = plate_motion(self.name, xyz, np.full(len(xyz), _CENTURY), self._frame)
        return _local(space, xyz, later - xyz) / _CENTURY


def _quoted(path: Path) -> str:
    return '"' + str(path).replace('"', '""') + '"'


def _shape(space: Ellipsoid) -> str:
    return f"+a={space.semi_major_m!r} +f={space.flattening!r}"


@lru_cache(maxsize=8)
def _transformer(pipeline: str) -> Any:
    from pyproj import Transformer

    return Transformer.from_pipeline(pipeline)


def _through(source: str, pipeline: str, points: Floats, epoch: Floats) -> Floats:
    from pyproj.exceptions import ProjError

    try:
        with offline():
            found = _transformer(pipeline).transform(*map(padded, points.T), padded(epoch))
    except ProjError as error:
        cause = str(error).rpartition("Internal Proj Error: ")[2].rstrip(")")
        raise bad_input(source, f"PROJ cannot use it as a deformation model or a velocity grid ({cause})") from error
    moved = np.column_stack(found[:3])[:-1]
    return np.where(np.isfinite(moved).all(1, keepdims=True), moved, np.nan)


class VelocityGrid(Model):
    def __init__(self, path: Path) -> None:
        self.name, self.files = str(path), [path]

    def rates(self, space: Ellipsoid, xyz: Floats) -> Floats:
        pipeline = f"+proj=deformation +grids={_quoted(self.files[0])} +dt={_CENTURY} {_shape(space)}"
        return _local(space, xyz, _through(self.name, pipeline, xyz, np.zeros(len(xyz))) - xyz) / _CENTURY


class DeformationModel(Model):
    """In PROJ's JSON form: grids of displacements, each with a function of time."""

    has_history = True

    def __init__(self, path: Path, content: dict[str, Any]) -> None:
        self.name, self.files = str(path), [path]
        try:
            for component in content["components"]:
                grid = component["spatial_model"]
                grid["filename"] = str(self._found(path.parent, grid["filename"]))
            steady = [each for each in content["components"] if each["time_function"]["type"] == "velocity"]
            self.years = tuple(decimal_year(content["time_extent"][end][:19]) for end in ("first", "last"))
            self.source, self.target = (find_frame(content[f"{end}_crs"]) for end in ("source", "target"))
        except (KeyError, TypeError) as error:
            raise bad_input(path, f"is not a deformation model in PROJ's JSON form: it lacks {error}") from error
        # PROJ seeks grids on its own search path, not beside the model, so it gets a copy with their whole paths.
        folder = tempfile.mkdtemp(prefix="bignet-deformation-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self._whole, self._steady = (Path(folder, name) for name in ("whole.json", "steady.json"))
        self._whole.write_text(json.dumps(content), encoding="utf-8")
        self._steady.write_text(json.dumps(content | {"components": steady}), encoding="utf-8")

    def _found(self, beside: Path, name: str) -> Path:
        from pyproj.datadir import get_data_dir

        folders = [beside, *map(Path, get_data_dir().split(os.pathsep))]
        path = next((folder / name for folder in folders if (folder / name).is_file()), None)
        if path is None:
            raise bad_input(self.name, f"its grid {name} is missing; put it beside the model")
        self.files.append(path)
        return path

    def displacements(self, space: Ellipsoid, xyz: Floats, epoch: Floats) -> Floats:
        """Geocentric, from the reference coordinates to those at each epoch."""
        return self._displaced(self._whole, space, xyz, epoch)

    def rates(self, space: Ellipsoid, xyz: Floats) -> Floats:
        middle, half = sum(self.years) / 2, min((self.years[1] - self.years[0]) / 4, 5.0)
        early, late = (self._displaced(self._steady, space, xyz, np.full(len(xyz), middle + k * half)) for k in (-1, 1))
        return _local(space, xyz, late - early) / (2 * half)

    def _displaced(self, model: Path, space: Ellipsoid, xyz: Floats, epoch: Floats) -> Floats:
        cart = f"+proj=cart {_shape(space)}"
        pipeline = f"+proj=pipeline +step +inv {cart} +step +proj=defmodel +model={_quoted(model)} {_shape(space)}"
        return _through(self.name, f"{pipeline} +step {cart}", xyz, epoch) - xyz


def open_model(path: Path) -> tuple[VelocityGrid | DeformationModel, str]:
    """And a checksum of all its files."""
    try:
        stat = path.stat()
        return _opened(path, stat.st_mtime_ns, stat.st_size)
    except OSError as error:
        raise bad_input(path, f"the deformation model cannot be read: {error.strerror}") from error


@lru_cache(maxsize=4)
def _opened(path: Path, *version: int) -> tuple[VelocityGrid | DeformationModel, str]:
    with path.open("rb") as file:
        is_json = file.read(1024).lstrip(_BEFORE_JSON).startswith(b"{")
    try:
        model = DeformationModel(path, json.loads(path.read_bytes())) if is_json else VelocityGrid(path)
    except ValueError as error:
        raise bad_input(path, f"is not valid JSON: {error}") from error
    return model, hashlib.sha256("".join(map(sha256, model.files)).encode()).hexdigest()


def stored_model(motion: Mapping[str, Any], frame: str | None) -> Model | None:
    """The one that a network's `reference["motion"]` names."""
    if "deformation" not in motion:
        return Plate(motion["plate"], frame) if "plate" in motion else None
    model, checksum = open_model(Path(motion["deformation"]))
    if checksum != motion["sha256"]:
        raise bad_input(model.name, "the deformation model has changed since the network was adjusted; adjust afresh")
    return model
