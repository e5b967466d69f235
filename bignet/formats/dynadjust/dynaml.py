"""Reading DynaML, the XML form of DynAdjust's stations and measurements."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._errors import counted
from bignet._jit import Flags, Ints, in_parallel
from bignet.formats.dynadjust.ignored import Excusing
from bignet.formats.dynadjust.notes import NOTE
from bignet.formats.dynadjust.records import (
    ANGULAR,
    BY_DEFAULT,
    BY_HEADER,
    LARGEST_CLUSTER,
    SCALES,
    TERMS,
    TYPES,
    VECTORS,
    Contents,
    Members,
    among,
    numbers,
    unpacked,
)
from bignet.formats.xml_columns import Run, read_columns
from bignet.linalg.indexing import group_by, starts
from bignet.network.faults import Faults
from bignet.network.kinds import AXES
from bignet.network.parsing.batch import Batch
from bignet.network.tables import Origin, flags

ROOT = "DnaXmlFormat"
_DEFAULTS = {"referenceframe": "GDA2020", "epoch": "01.01.2020"}  # of the schema
BLOCK = tuple(f"m{i}{j}" for i in "123" for j in "123")
TERM_TAGS = tuple(f"Sigma{term[-2:].upper()}" for term in TERMS)
_VECTOR = ("X", "Y", "Z", "MeasurementID", *TERM_TAGS)
_CHILDREN = {
    ROOT: ("DnaStation", "DnaMeasurement"),
    "DnaStation": ("Name", "Constraints", "Type", "StationCoord", "Description"),
    "StationCoord": ("Name", "XAxis", "YAxis", "Height", "HemisphereZone"),
    "DnaMeasurement": (
        *("Type", "Ignore", "ReferenceFrame", "Epoch", "Source", "MeasurementID", "ClusterID", "First", "Second"),
        *("Third", "Value", "StdDev", "InstHeight", "TargHeight", "Total", "Coords", *map(str.capitalize, SCALES)),
        *("EpochOfObservation", "Directions", "GPSBaseline", "Clusterpoint"),
    ),
    "Directions": ("Ignore", "Target", "Value", "StdDev", "MeasurementID"),
    "GPSBaseline": (*_VECTOR, "GPSCovariance"),
    "Clusterpoint": (*_VECTOR, "PointCovariance"),
    "GPSCovariance": BLOCK,
    "PointCovariance": BLOCK,
}
_TAGS = list(dict.fromkeys([ROOT, *(tag for tags in _CHILDREN.values() for tag in tags)]))
_ALLOWED = np.zeros((len(_TAGS) + 1, len(_TAGS) + 1), np.bool_)  # the last row and column are for unknown tags
for _parent, _own in _CHILDREN.items():
    _ALLOWED[_TAGS.index(_parent), [_TAGS.index(tag) for tag in _own]] = True


def _allowed_tags(run: Run, unknown: Counter[str]) -> Ints:
    """-1 for an element that the schema does not allow there, and for all that is in it."""
    allowed = _ALLOWED[np.append(run.tag, np.int8(0))[run.parent], run.tag]
    if allowed.all():
        return run.tag
    kept = allowed
    while ((inside := np.append(kept, True)[run.parent]) < kept).any():
        kept = kept & inside
    rows = np.flatnonzero(inside & ~allowed).tolist()
    unknown.update(run.unknown(row) if run.tag[row] < 0 else _TAGS[run.tag[row]] for row in rows)
    return np.where(kept, run.tag, np.int8(-1))


class _Tree:
    """Every element below the root as a row, in order. Those that the schema forbids are counted and left out."""

    def __init__(self, path: Path, faults: Faults, encoding: str | None) -> None:
        self.path, self.faults = path, faults
        self.attributes, runs = read_columns(path, _TAGS, encoding)
        unknown, first = Counter[str](), starts(np.array([len(run.tag) for run in runs]))
        self.tag = np.concatenate([_allowed_tags(run, unknown) for run in runs])
        self.line = np.concatenate([run.line for run in runs])
        self.parent = np.empty(len(self.tag), np.int32 if len(self.tag) < 2**31 else np.int64)
        for run, at in zip(runs, first.tolist(), strict=False):
            self.parent[at : at + len(run.tag)] = np.where(run.parent < 0, -1, run.parent + np.int64(at))
        self.text = pa.concat_arrays([run.text for run in runs])
        del runs
        self._start, self._by_tag = group_by(self.tag + np.int8(1), len(_TAGS) + 1)
        for name, count in list(unknown.items())[:10]:
            faults.warn(
                "ignored_element",
                f"{path.name} has {counted(count, 'element')} <{name[:40]}> unknown to DynaML there, and ignored.",
                source=path,
                count=count,
            )
        if len(unknown) > 10:
            faults.warn(
                "ignored_element",
                f"{path.name} has {len(unknown) - 10:,} more kinds of unknown element, which are ignored.",
                source=path,
            )

    def all(self, *tags: str) -> Ints:
        found = [self._by_tag[self._start[code + 1] : self._start[code + 2]] for code in map(_TAGS.index, tags)]
        return found[0] if len(found) == 1 else np.sort(np.concatenate(found), kind="stable")

    def under(self, parents: Ints, *tags: str) -> tuple[Ints, Ints]:
        """The children of these sorted parents, and which parent each has."""
        found = self.all(*tags)
        which = np.searchsorted(parents, self.parent[found])
        own = np.append(parents, -2)[which] == self.parent[found]
        return found[own], which[own]

    def child(self, parents: Ints, tag: str) -> Ints:
        """The one child of each, or -1."""
        found, which = self.under(parents, tag)
        again = np.diff(which, prepend=-1) == 0
        self.batch(found).fault(again, f"<{tag}> is repeated")
        rows = np.full(len(parents), -1)
        rows[which] = found
        return rows

    def texts(self, rows: Ints) -> pa.StringArray:
        if (absent := rows < 0).all():
            return pa.nulls(len(rows), pa.string())
        text = self.text.take(pa.array(rows, mask=absent)).cast(pa.string())
        return pc.if_else(empty, None, text) if pc.any(empty := pc.equal(text, "")).as_py() else text

    def fields(self, parents: Ints, *tags: str) -> dict[str, pa.StringArray]:
        columns = in_parallel(self.texts, [self.child(parents, tag) for tag in tags])
        return dict(zip(map(str.lower, tags), columns, strict=True))

    def batch(self, rows: Ints, columns: Mapping[str, pa.Array] | None = None) -> Batch:
        records = pa.record_batch(dict(columns or {}))
        return Batch(str(self.path), self.line[rows], records, self.faults, self.path.name)


def read_dynaml(path: Path, faults: Faults, encoding: str | None) -> Contents:
    tree = _Tree(path, faults, encoding)
    frame, epoch = (tree.attributes.get(name, default).strip() for name, default in _DEFAULTS.items())
    origin = Origin(*(BY_HEADER if name in tree.attributes else BY_DEFAULT for name in _DEFAULTS))
    measurements = tree.all("DnaMeasurement")
    stations, members = _stations(tree), _members(tree, measurements) if len(measurements) else None
    return Contents(path, frame, epoch, stations, members, origin)


def _stations(tree: _Tree) -> Batch:
    stations = tree.all("DnaStation")
    inner = tree.child(stations, "StationCoord")
    tree.batch(stations).fault(inner < 0, "a station must have <StationCoord>")
    tree.faults.raise_any()
    columns = tree.fields(stations, "Name", "Constraints", "Type", "Description")
    batch = tree.batch(stations, tree.fields(inner, "XAxis", "YAxis", "Height", "HemisphereZone") | columns)
    again = tree.fields(inner, "Name")["name"]
    batch.fault(
        flags(pc.not_equal(again, columns["name"])), "the station has two names, {!r} and {!r}", columns["name"], again
    )
    return batch


def _members(tree: _Tree, measurements: Ints) -> Members:
    own = tree.batch(measurements, tree.fields(measurements, "Type", "Total"))
    codes, words = own.words("type", np.ones(len(own), np.bool_))
    letter = np.array([ord(word.upper()) if word.upper() in TYPES else 0 for word in words])[codes]
    cause = "the measurement type must be one of " + "".join(TYPES) + ", not {!r}"
    own.fault((letter == 0) & own.given("type"), cause, own.text("type"))
    tree.faults.raise_any()
    vector, total = among(letter, VECTORS), numbers(own, ("total",), required=False)[:, 0]
    for tag, letters in (("Directions", "D"), ("GPSBaseline", "GX"), ("Clusterpoint", "Y")):
        count, fits = np.bincount(tree.under(measurements, tag)[1], minlength=len(own)), among(letter, letters)
        own.fault(~fits & (count > 0), f"<{tag}> does not belong in this type of measurement")
        stated = np.where(letter == ord("G"), 1, np.where(np.isnan(total), np.maximum(count, vector), total))
        own.fault(
            fits & ((count != stated) | vector & (count == 0)), f"must have {{:g}} of <{tag}>, not {{}}", stated, count
        )
        own.fault(vector & (count > LARGEST_CLUSTER), f"a cluster may have {LARGEST_CLUSTER:,} members at most")
    tree.faults.raise_any()

    # A scalar is its own member, and so is the first direction of a set.
    rows = np.sort(np.r_[measurements[~vector], tree.all("Directions", "GPSBaseline", "Clusterpoint")])
    which = np.searchsorted(measurements, rows, "right") - 1
    head, nested = np.searchsorted(which, which), rows != measurements[which]
    leading = head == np.arange(len(rows))
    shared = tree.fields(measurements, "Ignore", "ReferenceFrame", "Epoch", "ClusterID", "Coords", "MeasurementID")
    shared |= tree.fields(measurements, "EpochOfObservation")
    shared = {name: column.take(which) for name, column in shared.items()}
    direct = tree.fields(rows, "Third", "Target", "Ignore", "MeasurementID")
    first, second = (_station(tree, measurements, tag, rows, which, vector) for tag in ("First", "Second"))
    source, noted, notes = _sources(tree, measurements)
    columns = {
        "first": first,
        "second": pc.if_else(nested & ~vector[which], direct["target"], second),
        "third": direct["third"],
        "id": pc.coalesce(direct["measurementid"], pc.if_else(leading, shared["measurementid"], None)),
        "cluster": shared["clusterid"],
        "source": source.take(which),
        "coords": shared["coords"],
        "frame": shared["referenceframe"],
        "epoch": shared["epoch"],
        "observed": shared["epochofobservation"],
    }
    ignored = flags(direct["ignore"].is_valid()) | flags(shared["ignore"].is_valid())
    members = Members.blank(tree.batch(rows, columns), head, letter[which], ignored)
    members.notes = np.searchsorted(which, noted), notes
    _read_numbers(tree, measurements, which, rows, members)
    return members


def _station(tree: _Tree, measurements: Ints, tag: str, rows: Ints, which: Ints, vector: Flags) -> pa.StringArray:
    """A member of a cluster has the <First> or <Second> that last precedes it, and others their measurement's."""
    found, owner = tree.under(measurements, tag)
    count, size = np.bincount(owner, minlength=len(vector)), np.where(vector, np.bincount(which), 1)
    tree.batch(measurements).fault(count > size, f"<{tag}> is repeated")
    last = np.maximum(np.searchsorted(found, rows) - 1, np.searchsorted(owner, which))
    return tree.texts(np.where(count[which] > 0, np.append(found, -1)[last], -1))


def _sources(tree: _Tree, measurements: Ints) -> tuple[pa.StringArray, Ints, pa.StringArray]:
    """The source of each measurement, and the notes with the measurement of each."""
    found, owner = tree.under(measurements, "Source")
    texts = tree.texts(found)
    noted = flags(pc.starts_with(texts, NOTE + "{"))
    rows = np.full(len(measurements), -1)
    rows[owner[~noted]] = found[~noted]
    return tree.texts(rows), owner[noted], pc.utf8_slice_codeunits(texts.filter(noted), len(NOTE))


def _read_numbers(tree: _Tree, measurements: Ints, which: Ints, rows: Ints, members: Members) -> None:
    def excused(batch: Batch, member: Ints) -> Batch:
        batch.faults = Excusing(members, lambda _: member)
        return batch

    vector = members.of(VECTORS)
    fields = tree.fields(rows[~vector], "Value", "StdDev", "InstHeight", "TargHeight")
    plain = excused(tree.batch(rows[~vector], {"measurement": fields.pop("value"), **fields}), np.flatnonzero(~vector))
    heights = numbers(plain, ("instheight", "targheight"), required=False)
    value, sigma = numbers(plain, ("measurement", "stddev")).T
    members.scalars[~vector] = np.column_stack([unpacked(plain, value, members.of(ANGULAR)[~vector]), sigma, heights])

    scales = tree.batch(measurements, tree.fields(measurements, *map(str.capitalize, SCALES)))
    scales = excused(scales, np.searchsorted(which, np.arange(len(measurements))))
    members.scales[vector] = numbers(scales, SCALES, required=False)[which[vector]]
    points = excused(tree.batch(rows[vector], tree.fields(rows[vector], *_VECTOR)), np.flatnonzero(vector))
    members.vectors[vector], members.terms[vector] = numbers(points, AXES), numbers(points, TERMS)
    blocks, owner = tree.under(rows, "GPSCovariance", "PointCovariance")
    count, later = np.bincount(owner, minlength=len(rows)), members.later()
    members.labels.fault(count != later, "must have {} covariances, one for each later member, not {}", later, count)
    members.blocks = numbers(excused(tree.batch(blocks, tree.fields(blocks, *BLOCK)), owner), BLOCK)
