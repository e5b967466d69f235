"""From a gama-local file to the tables of a network."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xxhash

from bignet._errors import bad_input, counted, some
from bignet._jit import Flags, Ints
from bignet.formats.correlated import covariance_batch, vector_terms
from bignet.formats.gama.curvature import reduce_to_tangent_plane
from bignet.formats.gama.document import CONSTRAINED, FIXED, Document, Point
from bignet.formats.gama.scalars import Scalars
from bignet.formats.gama.schema import MEASURES, line_ids
from bignet.geodesy.space import Plane
from bignet.network.build import build_tables
from bignet.network.faces import REDUCED
from bignet.network.faults import Faults
from bignet.network.kinds import END_COLUMNS
from bignet.network.parsing.batch import Batch
from bignet.network.tables import Tables, first_occurrence, flags, lookup, nullable

_KINDS = {tag: measure.kind for tag, measure in MEASURES.items()} | {"x": "x", "y": "y", "z": "height", "dx": "gnss"}


def read_network(path: Path, faults: Faults, encoding: str | None = None) -> Tables:
    document = Document(path, faults, encoding)
    faults.raise_any()
    if not document.points and not document.scalars:
        raise bad_input(path, "holds no points and no observations")
    scalars, plane = Scalars.of(document), Plane(document.axes)
    faults.raise_any()
    if names := list(document.redefined):
        faults.warn(
            "repeated_station",
            f"{path.name} defines {counted(len(names), 'point')} again, and the last holds: {some(names)}.",
            source=path,
            count=len(names),
            stations=names,
        )
    _warn_of_differences(document, scalars, path)
    points = _Points(document, scalars)
    enabled = _usable(points, scalars, plane, faults, path.name)
    first = np.flatnonzero(~scalars.are("dy", "dz"))  # of each observation
    ids, made = _ids(scalars, first, path.name)

    def batch(rows: Ints, columns: dict[str, Any]) -> list[Batch]:
        return [Batch(str(path), rows, pa.record_batch(columns), faults, path.name)]

    batches = {
        "stations": batch(points.line, points.columns()),
        "observations": batch(scalars.row[first], {"id": ids, "enabled": enabled[first], **_columns(scalars, first)}),
        "covariances": [covariance_batch(scalars.covariance, first, ids, str(path), scalars.matrix_row[first], faults)],
    }
    tables = build_tables(batches, faults, plane)
    faults.raise_any()
    observations = replace(tables.observations, made_id=made)
    if scalars.face_right.any():
        observations = replace(observations, face=np.where(scalars.face_right[first], REDUCED, np.nan))
    if (section := np.array([each.section_km for each in document.scalars])[first] * 1e3).size:
        observations = replace(observations, length=np.where(section > 0, section, np.nan))
    return reduce_to_tangent_plane(replace(tables, observations=observations), document)


def _warn_of_differences(document: Document, scalars: Scalars, path: Path) -> None:
    """Of what Gama itself would compute otherwise."""
    if document.a_posteriori or document.confidence != 0.95:
        scaled = " Gama scales it a posteriori unless the file says apriori; --a-posteriori does the same."
        document.faults.warn(
            "ignored_setting",
            f"sigma-act and conf-pr in {path.name} are not applied: the options of the adjustment set the level of the "
            "tests and the scale of the precision." + scaled * document.a_posteriori,
            source=path,
        )
    if (raised := scalars.are("dx") & (np.diff(np.nan_to_num(scalars.heights))[:, 0] != 0)).any():
        document.faults.warn(
            "differs_from_program",
            f"from_dh and to_dh are applied to {counted(int(raised.sum()), 'vector')} of {path.name}. Gama ignores "
            "them on vectors, so its heights differ; remove them if the vectors are already from mark to mark.",
            source=path,
            row=scalars.row[raised.argmax()],
            count=raised.sum(),
        )


class _Points:
    """The points that are defined, then those that are only observed."""

    def __init__(self, document: Document, scalars: Scalars) -> None:
        points = dict(document.points)
        for names in scalars.names:
            absent = np.flatnonzero((lookup(names, pa.array(points, pa.string())) < 0) & flags(names.is_valid()))
            for name, line in zip(names.take(absent).to_pylist(), scalars.row[absent].tolist(), strict=True):
                points.setdefault(name, Point(line))
        self.ids = pa.array(points, pa.string())
        self.line, *xyz, self.xy_status, self.z_status = map(np.array, zip(*points.values(), strict=True))
        self.xyz = np.column_stack(xyz)
        self.ends = np.column_stack([lookup(names, self.ids) for names in scalars.names])
        self.pinned = np.zeros(len(points), np.bool_)
        for axis, tag in enumerate("xyz"):  # observed coordinates stand in for any that are not given
            at, value = self.ends[scalars.are(tag), 0], scalars.value[scalars.are(tag)]
            self.xyz[at, axis] = np.where(np.isnan(self.xyz[at, axis]), value, self.xyz[at, axis])

    def columns(self) -> dict[str, Any]:
        def letters(horizontal: Flags, vertical: Flags) -> pa.Array:
            return pa.array(["", "en", "u", "enu"]).take(horizontal + 2 * vertical)

        return {
            "id": self.ids,
            **{axis: nullable(values) for axis, values in zip("xyz", self.xyz.T, strict=True)},
            "fix": letters((self.xy_status == FIXED) | self.pinned, self.z_status == FIXED),
            "datum": letters(self.xy_status == CONSTRAINED, self.z_status == CONSTRAINED),
        }


def _usable(points: _Points, scalars: Scalars, plane: Plane, faults: Faults, name: str) -> Flags:
    """Gama leaves out what is observed of a coordinate that is neither fixed nor adjusted."""
    ends = points.ends
    in_xy, in_z = (np.append(status != "", True)[ends] for status in (points.xy_status, points.z_status))
    placed = np.append(np.isfinite(points.xyz[:, 0]), True)[ends]
    upright = (scalars.value == 0) & (np.roll(scalars.value, -1) == 0)  # a vector with no azimuth
    partial = scalars.are("dx") & (in_xy.all(1) != in_z.all(1)) & ~upright
    if partial.any():
        scalars.split_vectors(np.flatnonzero(partial), plane)
        faults.warn(
            "split_vector",
            f"{counted(int(partial.sum()), 'vector')} in {name} can be used in xy or in z only, "
            "and each is read as a distance, an azimuth and a height difference.",
            source=name,
            count=partial.sum(),
        )
    needs_z = scalars.are("dh", "z", "z-angle", "s-distance", "dx", "dy", "dz")[:, None]
    zenith = scalars.are("z-angle")[:, None]  # it takes its length from the given x and y, as trigonometric levelling
    lacking = needs_z & ~in_z | ~scalars.are("dh", "z")[:, None] & ~in_xy & ~(zenith & placed)
    enabled: Flags = ~lacking.any(1)
    points.pinned[ends[enabled[:, None] & zenith & ~in_xy]] = True
    if not enabled.all():
        count, names = (~enabled & ~scalars.are("dy", "dz")).sum(), points.ids.take(np.unique(ends[lacking]))
        faults.warn(
            "switched_off",
            f"Switched off in {name}: {counted(int(count), 'observation')} of coordinates that no <point> marks "
            f"with fix or adj, at {some(names.to_pylist())}.",
            source=name,
            count=count,
            stations=names.to_pylist(),
        )
    return enabled


def _ids(scalars: Scalars, first: Ints, name: str) -> tuple[pa.StringArray, Flags]:
    """`extern` where it names one observation. Otherwise the file and line, and a count where several share a line."""
    made, extern = line_ids(name, scalars.row[first]), scalars.extern.take(first)
    same = first_occurrence(extern)
    own = (np.bincount(same, minlength=1)[same] == 1) & flags(pc.not_equal(extern, ""))
    return pc.if_else(own, extern, made), ~own


def _columns(scalars: Scalars, first: Ints) -> dict[str, Any]:
    tag, vector = pa.array(scalars.tag[first], pa.string()), scalars.are("dx")[first]
    kind = lookup(tag, pa.array(_KINDS))

    def of_vectors(values: Any, offset: int) -> pa.Array:
        column = np.full(len(first), np.nan)
        column[vector] = values[first[vector] + offset]
        return nullable(column)

    # The sets of another file must stay apart from these, even if it has the same name and layout.
    mark = xxhash.xxh32_hexdigest(np.round(scalars.value, 7).tobytes())
    sets = pc.binary_join_element_wise(mark, pa.array(scalars.cluster[first]).cast(pa.string()), "-")
    return {
        "type": pa.array(_KINDS.values()).take(kind),
        **{column: names.take(first) for column, names in zip(END_COLUMNS, scalars.names, strict=True)},
        "value": pa.array(scalars.value[first], mask=vector),
        "sigma": pa.array(np.sqrt(scalars.covariance.diagonal()[first]), mask=vector),
        **{column: of_vectors(scalars.value, k) for k, column in enumerate(("dx", "dy", "dz"))},
        **vector_terms(scalars.covariance, first, vector),
        "hi": nullable(scalars.heights[first, 0]),
        "ht": nullable(scalars.heights[first, 1]),
        "refraction": pa.array(np.zeros(len(first)), mask=~scalars.are("z-angle")[first]),
        "set": pc.if_else(scalars.are("direction")[first], sets, None),
        "group": pa.array([{"dx": "vec"}.get(tag, tag if tag in MEASURES else "coordinates") for tag in _KINDS]).take(
            kind
        ),
    }
