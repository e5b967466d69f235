"""From a gama-g3 file to the tables of a network."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from bignet._errors import bad_input, counted, some
from bignet._jit import Flags, Floats, Ints
from bignet.formats.correlated import covariance_batch, vector_terms
from bignet.formats.gama.g3_document import MEASURES, G3Document, Point
from bignet.formats.gama.schema import line_ids
from bignet.geodesy.ellipsoid import GRS80
from bignet.linalg.indexing import spans, starts
from bignet.network.arrow import component_letters
from bignet.network.build import build_tables
from bignet.network.faults import Faults
from bignet.network.kinds import END_COLUMNS
from bignet.network.parsing.batch import Batch
from bignet.network.tables import Tables, nullable

_FINEST_VECTOR_MM = 0.05  # no survey's typical GNSS vector has a smaller sigma


def read_g3_network(path: Path, faults: Faults, encoding: str | None) -> Tables:
    document = G3Document(path, faults, encoding)
    faults.raise_any()
    if not document.points and not document.observed:
        raise bad_input(path, "holds no points and no observations")
    if document.a_posteriori:
        text = f"gama-g3 scales the precision of {path.name} a posteriori. That is done only with --a-posteriori."
        faults.warn("ignored_setting", text, source=path)
    for each in document.observed:
        for name in each.names:
            if name not in document.points:
                document.points[name] = Point(each.line, dict.fromkeys("neu", "unused"))
    batches = {"stations": [_stations(document, path)], "observations": [], "covariances": []}
    if document.observed:
        batches["observations"], batches["covariances"] = ([batch] for batch in _observations(document, path))
    tables = build_tables(batches, faults, GRS80 if GRS80.is_like(document.ellipsoid) else document.ellipsoid)
    faults.raise_any()
    return replace(
        tables, observations=replace(tables.observations, made_id=np.ones(len(tables.observations), np.bool_))
    )


def _stations(document: G3Document, path: Path) -> Batch:
    points = document.points.values()

    def column(tag: str) -> Floats:
        return np.array([point.values.get(tag, np.nan) for point in points])

    xyz, states = (
        np.column_stack([column(tag) for tag in "xyz"]),
        np.array([[point.states[k] for k in "enu"] for point in points]),
    )
    with np.errstate(all="ignore"):
        latitude = np.where(np.isnan(column("b")), document.ellipsoid.to_geodetic(xyz)[:, 0], np.radians(column("b")))
    placed, height = np.isfinite(latitude), column("height")
    # Gama leaves an unused coordinate as it is, wherever the point's others are in use.
    kept = (
        (states == "unused")
        & (states != "unused").any(1)[:, None]
        & np.c_[placed, placed, placed | np.isfinite(height)]
    )
    columns = {
        "id": pa.array(list(document.points)),
        **{
            name: nullable(column(tag))
            for name, tag in (("lat (deg)", "b"), ("lon (deg)", "l"), ("h", "h"), ("xi", "db"))
        },
        **{tag: nullable(column(tag)) for tag in ("x", "y", "z", "geoid")},
        "eta": nullable(column("dl") * np.cos(latitude)),
        "orthometric_height": nullable(np.where(placed, np.nan, height)),
        "fix": component_letters((states == "fixed") | kept),
        "datum": component_letters(states == "constr"),
    }
    line = np.array([point.line for point in points])
    return Batch(str(path), line, pa.record_batch(columns), document.faults, path.name)


def _observations(document: G3Document, path: Path) -> tuple[Batch, Batch]:
    observed = document.observed
    line, tag = np.array([each.line for each in observed]), np.array([each.tag for each in observed])
    size = np.array([len(each.values) for each in observed])
    first, values = starts(size)[:-1], np.concatenate([each.values for each in observed])
    covariance, ids = _covariance(document, size, path), line_ids(path.name, line)

    def component(of: str, k: int) -> pa.Array:
        return nullable(np.where(tag == of, values[np.minimum(first + k, len(values) - 1)], np.nan))

    heights = np.array([each.heights for each in observed])
    columns = {
        "id": ids,
        "type": [MEASURES[each.tag].kind for each in observed],
        **{
            end: pa.array([each.names[k] if k < len(each.names) else None for each in observed], pa.string())
            for k, end in enumerate(END_COLUMNS)
        },
        "value (m/deg)": pa.array(values[first], mask=size > 1),
        "sigma": pa.array(np.sqrt(covariance.diagonal()[first].clip(0)), mask=size > 1),
        **{name: component(of, k) for of in ("vector", "xyz") for k, name in enumerate(MEASURES[of].values)},
        **vector_terms(covariance, first, size > 1),
        "hi": nullable(heights[:, 0]),
        "ht": nullable(heights[:, 1]),
        "refraction": pa.array(np.zeros(len(line)), mask=tag != "zenith"),
        "group": pa.array(tag),
        "enabled": _usable(document, path),
    }
    cluster = np.array([each.cluster for each in observed])
    return (
        Batch(str(path), line, pa.record_batch(columns), document.faults, path.name),
        covariance_batch(covariance, first, ids, str(path), cluster, document.faults),
    )


def _covariance(document: G3Document, size: Ints, path: Path) -> Any:
    """Of all observed numbers, in metres and arcseconds."""
    length = np.concatenate([np.minimum(block.band + 1, np.arange(block.dim, 0, -1)) for block in document.blocks])
    every, values = np.arange(len(length)), np.concatenate([block.values for block in document.blocks])
    upper = scipy.sparse.csr_array((values, (every.repeat(length), spans(every, length))), shape=(len(every),) * 2)
    unit, of_vector = np.repeat([each.unit for each in document.observed], size), np.repeat(size > 1, size)
    if of_vector.any() and 0 < (typical := np.median(upper.diagonal()[of_vector])) < _FINEST_VECTOR_MM**2:
        unit[of_vector] = 1.0
        document.faults.warn(
            "assumed_unit",
            f"The covariances of the vectors of {path.name} are read as m². In the format's mm², as Gama takes them, "
            f"their typical sigma would be {np.sqrt(typical):.2g} mm.",
            source=path,
        )
    scale = scipy.sparse.diags_array(unit)
    return (scale @ (upper + scipy.sparse.triu(upper, 1).T) @ scale).tocsr()


def _usable(document: G3Document, path: Path) -> Flags:
    """Gama leaves out what is observed of a point that is neither fixed nor adjusted."""
    unused = {name for name, point in document.points.items() if set(point.states.values()) == {"unused"}}
    enabled = np.array([unused.isdisjoint(each.names) for each in document.observed])
    if count := int((~enabled).sum()):
        names = list(dict.fromkeys(name for each in document.observed for name in each.names if name in unused))
        document.faults.warn(
            "switched_off",
            f"Switched off in {path.name}: {counted(count, 'observation')} of points that are unused or not defined: "
            f"{some(names)}.",
            source=path,
            count=count,
            stations=names,
        )
    return enabled
