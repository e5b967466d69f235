"""From the files of a Bluebook project to the tables of a network."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.linalg
import scipy.sparse

from bignet._errors import bad_input, counted
from bignet._jit import Floats
from bignet.formats.bluebook.a_file import Constraint, Options
from bignet.formats.bluebook.b_file import Mark, read_marks
from bignet.formats.bluebook.cards import cards
from bignet.formats.bluebook.g_file import Session, read_sessions
from bignet.formats.bluebook.nad83 import SYSTEMS
from bignet.formats.correlated import covariance_batch, vector_terms
from bignet.geodesy.angles import ARCSECONDS_PER_RADIAN
from bignet.geodesy.crs import System, find_frame
from bignet.geodesy.ellipsoid import GRS80
from bignet.network.build import build_tables
from bignet.network.faults import Faults
from bignet.network.parsing.batch import Batch
from bignet.network.tables import Origin, Tables, nullable

_DIMENSION_SIGMA_M = 1e-3  # with which ADJUST keeps the coordinates that DD leaves out


def read_project(
    a_file: Path | None, b_file: Path, g_files: Sequence[Path], faults: Faults, encoding: str | None
) -> Tables:
    options = Options()
    for card in cards(a_file, faults, encoding) if a_file else ():
        options.add(card)
    marks = read_marks(cards(b_file, faults, encoding), options)
    sessions = [session for path in g_files for session in read_sessions(cards(path, faults, encoding))]
    faults.raise_any()
    if not marks:
        raise bad_input(b_file, "has no *80* record, so it lists no station")
    _check_references(options, marks, sessions, faults)
    faults.raise_any()

    batches: dict[str, list[Batch]] = {
        "stations": [_stations(b_file, marks, faults)],
        "observations": [],
        "covariances": [],
    }
    for source, constraints in ((options.source, _in_use(options)), (str(b_file), _kept_coordinates(marks, options))):
        batches["observations"] += [_constraints(source, constraints, marks, options, faults)] if constraints else []
    for path in g_files:
        if own := [session for session in sessions if session.header.source == str(path)]:
            _add_vectors(batches, path, own, marks, options, faults)
    _say_what_is_applied(options, sessions, faults)

    frames = {SYSTEMS[session.system].frame for session in sessions}
    frame = find_frame(name) if len(frames) == 1 and (name := frames.pop()) and options.ellipsoid == GRS80 else None
    tables = build_tables(batches, faults, System(options.ellipsoid, frame.reference if frame else {}))
    faults.raise_any()
    return replace(
        tables,
        observations=replace(tables.observations, made_id=np.ones(len(tables.observations), np.bool_)),
        origin=Origin(frame="the system codes of its G file"),
        asks=("variance_components", "horizontal_vertical", "as_ngs") * options.estimates_factors,
    )


def _check_references(options: Options, marks: dict[int, Mark], sessions: list[Session], faults: Faults) -> None:
    named = [(options.source, each.line, each.at, each.to) for each in options.constraints]
    named += [(session.header.source, each.line, each.at, each.to) for session in sessions for each in session.vectors]
    for source, line, *serials in named:
        for serial in serials:
            if serial is not None and serial not in marks:
                faults.add(source, line, f"no *80* record of the B file has the serial number {serial}", "serial")
    for session in sessions:
        if session.system not in SYSTEMS:
            cause = f"the reference system code {session.system} is not known; the codes are 1 to {max(SYSTEMS)}"
            session.header.fault(cause)


def _height(mark: Mark) -> float:
    return mark.ellipsoidal if math.isfinite(mark.ellipsoidal) else mark.orthometric + float(np.nan_to_num(mark.geoid))


def _stations(path: Path, marks: dict[int, Mark], faults: Faults) -> Batch:
    def column(name: str) -> Any:
        return np.array([getattr(mark, name) for mark in marks.values()])

    columns = {
        "id": pa.array([mark.name for mark in marks.values()]),
        "description": pa.array([mark.description for mark in marks.values()]),
        "lat (deg)": nullable(column("latitude")),
        "lon (deg)": nullable((column("longitude") + 180) % 360 - 180),
        "h": nullable(column("ellipsoidal")),
        "orthometric_height": nullable(np.where(np.isnan(column("ellipsoidal")), column("orthometric"), np.nan)),
        **{name: nullable(column(name)) for name in ("geoid", "xi", "eta")},
    }
    return Batch(str(path), column("line"), pa.record_batch(columns), faults, path.name)


def _in_use(options: Options) -> list[Constraint]:
    left_out = {1: ("latitude", "longitude"), 2: ("height", "ellipsoid_height"), 3: ()}[options.dimensions]
    return [each for each in options.constraints if each.type not in left_out]


def _kept_coordinates(marks: dict[int, Mark], options: Options) -> list[Constraint]:
    """An adjustment in one or two dimensions constrains the others at every station."""
    kept = {1: {"latitude": "latitude", "longitude": "longitude"}, 2: {"height": "orthometric"}, 3: {}}
    return [
        Constraint(mark.line, kind, serial, None, float(np.nan_to_num(getattr(mark, name))), _DIMENSION_SIGMA_M)
        for serial, mark in marks.items()
        for kind, name in kept[options.dimensions].items()
    ]


def _constraints(
    source: str, rows: list[Constraint], marks: dict[int, Mark], options: Options, faults: Faults
) -> Batch:
    line, kinds, at, to, value, sigma = map(list, zip(*rows, strict=True))
    kind, label = np.array(kinds), Path(source).name
    latitude = [row.value if row.type == "latitude" else marks[row.at].latitude for row in rows]
    places = np.nan_to_num(
        np.column_stack([np.radians(latitude), np.zeros(len(rows)), [_height(marks[k]) for k in at]])
    )
    east, north = ARCSECONDS_PER_RADIAN / options.ellipsoid.metres_per_unit(places).T
    columns = {
        "id": [f"{label}:{row.line}:{row.type}" for row in rows],
        "type": kinds,
        "from": [marks[serial].name for serial in at],
        "to": pa.array([None if serial is None else marks[serial].name for serial in to], pa.string()),
        "value (m/deg)": value,
        "sigma": np.select([kind == "latitude", kind == "longitude"], [north, east], 1.0) * sigma,
        "group": ["constraints"] * len(rows),
    }
    return Batch(source, np.array(line), pa.record_batch(columns), faults, label)


def _add_vectors(
    batches: dict[str, list[Batch]], path: Path, sessions: list[Session], marks: dict[int, Mark], options: Options,
    faults: Faults,
) -> None:  # fmt: skip
    vectors = [(session, vector) for session in sessions for vector in session.vectors]
    line = np.array([vector.line for _, vector in vectors])
    ids = pa.array([f"{path.name}:{number}" for number in line])
    values = [
        SYSTEMS[own.system].applied(np.array([each.value for each in own.vectors]), own.month) for own in sessions
    ]
    blocks = [scipy.sparse.coo_array(_scaled(session, marks, options)) for session in sessions]
    covariance = scipy.sparse.block_diag(blocks, "csr")
    first = 3 * np.arange(len(line))
    columns = {
        "id": ids,
        "type": pa.repeat("gnss", len(line)),
        "from": [marks[vector.at].name for _, vector in vectors],
        "to": [marks[vector.to].name for _, vector in vectors],
        **dict(zip(("dx", "dy", "dz"), np.concatenate(values).T.copy(), strict=True)),
        **vector_terms(covariance, first, np.ones(len(line), np.bool_)),
        "enabled": [not vector.rejected and "vectors" not in options.bypassed for _, vector in vectors],
        "session": [f"{path.name}:{session.header.line}" for session, _ in vectors],
        "epoch": [session.epoch for session, _ in vectors],
        "group": pa.repeat("vectors", len(line)),
    }
    batches["observations"].append(Batch(str(path), line, pa.record_batch(columns), faults, path.name))
    header_line = np.array([session.header.line for session, _ in vectors])
    batches["covariances"].append(covariance_batch(covariance, first, ids, str(path), header_line, faults))


def _scaled(session: Session, marks: dict[int, Mark], options: Options) -> Floats:
    """The session's covariance, with each vector's sigmas scaled along the horizon and the vertical at its middle."""
    covariance = session.covariance()
    rejected = np.repeat([vector.rejected for vector in session.vectors], 3)
    if rejected.any() and np.linalg.eigvalsh(covariance)[0] <= 0:  # what is rejected need not make sense
        covariance = np.where(np.logical_or.outer(rejected, rejected), np.diag(covariance.diagonal()), covariance)
    if session.project not in options.scales:
        return covariance
    horizontal, vertical = options.scales[session.project]
    ends = [[(marks[k].latitude, marks[k].longitude) for k in (each.at, each.to)] for each in session.vectors]
    if np.isnan(ends).any():
        session.header.fault("the VS record needs a position in the *80* record of each station of this session")
        return covariance
    up = GRS80.local_frames(*np.radians(ends).reshape(-1, 2).T)[:, 2].reshape(-1, 2, 3).sum(1)
    up /= np.linalg.norm(up, axis=1, keepdims=True)
    stretch = scipy.linalg.block_diag(
        *(horizontal * np.eye(3) + (vertical - horizontal) * up[:, None] * up[:, :, None])
    )
    scaled: Floats = stretch @ covariance @ stretch
    return scaled


def _say_what_is_applied(options: Options, sessions: list[Session], faults: Faults) -> None:
    for code, count in Counter(session.system for session in sessions).items():
        system, own = SYSTEMS[code], counted(count, "session")
        if any(system.values):
            faults.warn(
                "transformed",
                f"The vectors of {own} are in {system.name} by their code {code}. As ADJUST does, they are rotated and "
                f"scaled to {system.frame or 'NAD 83'} at the month of each session, with no motion of the stations.",
                count=count,
            )
        elif not system.frame:
            faults.warn(
                "assumed_frame", f"The vectors of {own}, in {system.name}, are taken to be in NAD 83.", count=count
            )
    projects = Counter(session.project for session in sessions)
    for project, (horizontal, up) in options.scales.items():
        own = counted(projects[project], "session") + f" of the project {project!r}" * bool(project)
        text = f"The VS record scales the sigmas of {own} by {horizontal:g} horizontally and {up:g} vertically."
        faults.warn("scaled", text, source=options.source)
    if options.scales and (unscaled := sum(count for name, count in projects.items() if name not in options.scales)):
        text = f"No VS record names the project of {counted(unscaled, 'session')}, whose sigmas are not scaled."
        faults.warn("scaled", text, source=options.source, count=unscaled)
    if rejected := sum(vector.rejected for session in sessions for vector in session.vectors):
        faults.warn(
            "switched_off", f"Switched off: {counted(rejected, 'vector')} that the G file rejects.", count=rejected
        )
    if options.estimates_factors:
        text = (
            "The VVHU record asks for horizontal and vertical variance factors of the vectors, which adjust estimates."
        )
        faults.warn("stated_option", text, source=options.source)
