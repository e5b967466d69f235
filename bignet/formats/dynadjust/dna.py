"""Reading DNA station and measurement files, whose fields stand in fixed columns."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._errors import Fault, InputError, counted
from bignet._jit import Flags, Floats, Ints
from bignet.formats.dynadjust.ignored import Excusing
from bignet.formats.dynadjust.layout import END, HEADER, LAYOUTS, MARK, Layout
from bignet.formats.dynadjust.lines import Lines, head_text
from bignet.formats.dynadjust.notes import NOTE
from bignet.formats.dynadjust.records import (
    ANGULAR,
    BY_HEADER,
    COORDINATES,
    LARGEST_CLUSTER,
    SCALES,
    TYPES,
    VECTORS,
    Contents,
    Members,
    among,
    numbers,
    unpacked,
)
from bignet.linalg.indexing import spans
from bignet.network.faults import Faults
from bignet.network.parsing.batch import Batch
from bignet.network.tables import Origin, flags

_WHITE = " \t"


def is_dna(path: Path, head: bytes) -> bool:
    """The first version has no header, and is known by its ending."""
    text = head_text(head)
    return text.upper().startswith(MARK) or (path.suffix.lower() in (".stn", ".msr") and not text.startswith("<"))


def read_dna(path: Path, faults: Faults, encoding: str | None) -> Contents:
    lines = Lines.of(path, encoding, faults)
    lines = lines.take(np.flatnonzero(~blank)) if (blank := lines.blank()).any() else lines
    top = lines.text[0].as_py().strip() if len(lines) else ""
    header = {"version": "", "type": path.suffix[1:], "frame": "", "epoch": "", "count": ""}
    used = ~lines.starts_with("*")
    if top.upper().startswith(MARK):
        header, used[0] = {name: top[slice(*span)].strip() for name, span in HEADER.items()}, False
        if header["version"] not in LAYOUTS:
            _refuse(lines, 0, f"is DNA version {header['version']!r}; versions {', '.join(LAYOUTS)} are read")
        if header["type"].upper() not in ("STN", "MSR"):
            _refuse(lines, 0, f"is a DNA file of type {header['type']!r}; STN, MSR and GEO are read")
    comments, records = lines.take(np.flatnonzero(~used)), lines.take(np.flatnonzero(used))
    del lines

    def parse(layout: Layout, own: Lines, faults: Faults) -> Contents:
        stations = members = None
        if header["type"].upper() == "STN":
            stations = own.batch(layout.station, faults)
            _check_station_columns(stations)
        elif len(own):
            members = _members(own, comments, layout, faults)
        return Contents(path, header["frame"], header["epoch"], stations, members, Origin(BY_HEADER, BY_HEADER))

    layouts = [LAYOUTS[header["version"]]] if header["version"] else list(reversed(LAYOUTS.values()))
    countings = [records, replace(records, by_bytes=False)] if records.by_bytes and not records.plain else [records]
    attempts = [(layout, own) for layout in layouts for own in countings]
    fitting = attempts[0]
    for attempt in attempts if len(attempts) > 1 else ():
        with suppress(InputError):
            parse(*attempt, trial := Faults())
            if not trial:
                fitting = attempt
                break
    contents = parse(*fitting, faults)
    # Releases differ in what they count, but none counts more than lines.
    if header["count"].isdecimal() and int(header["count"]) > len(records):
        faults.warn(
            "truncated_file",
            f"{path} has fewer records than the {header['count']} in its header: is it truncated?",
            source=path,
        )
    return contents


def _refuse(lines: Lines, i: int, cause: str) -> None:
    raise InputError([Fault(str(lines.path), int(lines.row[i]), cause)])


def _check_station_columns(batch: Batch) -> None:
    """Enough to tell whether the columns fit."""
    cause = "must have the constraints and the coordinate type in their columns, as in 'FFF LLH'"
    batch.fault(~flags(pc.match_substring_regex(batch.text("type"), "^[A-Za-z]{3}$")), cause)
    numbers(batch, ("xaxis", "yaxis"), batch.given("xaxis") | batch.given("yaxis"))
    numbers(batch, ("height",), required=False)


def _members(lines: Lines, comments: Lines, layout: Layout, faults: Faults) -> Members:
    indented = np.flatnonzero(lines.starts_with(_WHITE))
    below = np.zeros(len(lines), np.bool_)  # the lines of numbers below a baseline or point
    below[indented] = flags(lines.take(indented).cut((2, layout.names["third"][1])).is_null())
    below &= lines.starts_with(_WHITE) & among(lines.start[:, 1], " *")
    at = np.flatnonzero(~below)
    if below[0]:
        _refuse(lines, 0, "has numbers, but no measurement type and stations")
    own = lines.take(at)
    raw = own.batch(layout.names | layout.ids, faults)
    letter = np.where(own.start[:, 0] >= ord("a"), own.start[:, 0] - 32, own.start[:, 0])
    letter[own.starts_with(_WHITE) & ~raw.given("first") & ~raw.given("second")] = ord("D")  # a set's later lines
    cause = "must begin with a measurement type, one of " + "".join(TYPES) + ", and then a space or *"
    raw.fault(~among(letter, "".join(TYPES)) | ~among(own.start[:, 1], " *"), cause)
    faults.raise_any()

    head, direction, vector = _heads(raw, letter), letter == ord("D"), among(letter, VECTORS)
    faults.raise_any()
    following, first = direction & (head != np.arange(len(head))), raw.text("first")
    second = pc.if_else(following, raw.text("third"), raw.text("second"))
    raw.fault(following & raw.given("first") & ~flags(pc.equal(first, first.take(head))), "is not at its set's station")
    scalars, vectors = np.flatnonzero(~vector), np.flatnonzero(vector)
    readings = own.take(scalars)
    plain, heading = readings.batch(layout.scalar, faults), own.take(vectors).batch(layout.vector, faults)
    order = np.argsort(np.r_[scalars, vectors], kind="stable")
    columns = {
        "first": pc.if_else(following, first.take(head), first),
        "second": pc.if_else(letter == ord("Y"), None, second),
        "third": pc.if_else(vector | direction, None, raw.text("third")),
        "coords": second,
        "id": raw.text("id"),
        "cluster": raw.text("cluster"),
        "frame": pa.concat_arrays([plain.text("frame"), heading.text("frame")]).take(order),
        "epoch": pa.concat_arrays([plain.text("epoch"), heading.text("epoch")]).take(order),
        "observed": raw.text("observed"),
    }
    labels = Batch(raw.name, raw.row, pa.record_batch(columns), faults, raw.label)
    members = Members.blank(labels, head, letter, own.start[:, 1] == ord("*"))
    excusing = Excusing(members, lambda table: np.searchsorted(raw.row, table.row, "right") - 1)
    plain.faults = heading.faults = excusing
    sighting = _heights(readings, plain, layout)
    if count := int(raw.given("rest").sum() + sighting.given("spare").sum()):
        faults.warn(
            "ignored_value",
            f"{raw.label} has text outside the fields of {counted(count, 'measurement')}, which is ignored.",
            source=raw.label,
            count=count,
        )

    members.scalars[scalars, 1:2] = numbers(plain, ("stddev",))
    members.scalars[scalars, 2:] = numbers(sighting, ("instheight", "targheight"), required=False)
    members.scalars[scalars, 0] = _readings(readings, letter[scalars], layout, excusing)
    members.scales[vectors] = numbers(heading, SCALES, required=False)
    found, needed = np.diff(at, append=len(lines)) - 1, 3 * (members.later() + vector)
    cause = "must be followed by {} lines of numbers, not {}; is the file truncated, or the cluster's count wrong?"
    raw.fault(found != needed, cause, needed, found)
    faults.raise_any()
    _read_vectors(lines, at[vectors], vectors, members, layout, excusing)
    _attach_notes(comments, members)
    return members


def _heads(raw: Batch, letter: Ints) -> Ints:
    """A set states how many directions follow its first, and a cluster how many members it has."""
    index, direction = np.arange(len(letter)), letter == ord("D")
    opens = ~direction | raw.given("second")
    clustered = np.flatnonzero(among(letter, "XY"))
    counting = (direction & opens) | (among(letter, "XY") & raw.given("third"))
    text = pc.if_else(counting, raw.text("third"), None)
    whole = flags(pc.match_substring_regex(text, r"^\d{1,9}$"))
    raw.fault(
        counting & ~whole, "the count of its directions or members must be a whole number, not {!r}", text.fill_null("")
    )
    count = pc.if_else(whole, text, "0").cast(pa.int64()).to_numpy() + direction
    cause = f"a cluster may have {LARGEST_CLUSTER:,} members at most, not {{:,}}"
    raw.fault(~direction & (count > LARGEST_CLUSTER), cause, count)
    k = 0
    while k < len(clustered):  # some programs repeat the count on every member
        own = clustered[k : k + max(count[clustered[k]], 1)]
        opens[own[1:]] = (own[1:] != own[0] + np.arange(1, len(own))) | (letter[own[1:]] != letter[own[0]])
        k += len(own)
    opens[0] = True
    head = np.maximum.accumulate(np.where(opens, index, 0))
    stray = direction & ~raw.given("second") & ((letter[head] != ord("D")) | (head == index))
    raw.fault(stray, "is a direction without a first line, which names the station, the first target and the count")
    size = np.bincount(head, minlength=len(head))
    grouped = opens & among(letter, "DXY") & ~stray & (whole | ~counting)
    cause = "states a count of {}, but {} follow; is the file truncated?"
    raw.fault(grouped & (size != count), cause, count - direction, size - direction)
    return head


def _heights(lines: Lines, plain: Batch, layout: Layout) -> Batch:
    """The instrument and target heights, which some releases of DynAdjust write one column too far to the right."""
    (start, middle), (end, stop) = layout.scalar["instheight"], layout.scalar["spare"]
    columns = {name: plain.text(name) for name in ("instheight", "targheight", "spare")}

    def crossed(edge: int) -> Flags:
        return flags(pc.equal(pc.binary_length(lines.cut((edge - 1, edge + 1))), 2))

    if (touching := crossed(start)).any():
        spilt = flags(pc.match_substring_regex(lines.cut((start, stop)), r"^\d+(\s|$)"))
        plain.fault(touching & spilt, f"the standard deviation runs past its column {start}")
    if (shifted := crossed(middle) | crossed(end)).any():
        words = pc.extract_regex(lines.cut((start, stop)), r"^(?P<hi>[+-]?\d*\.?\d+)(?P<ht>\s+[+-]?\d*\.?\d+|)$")
        shifted &= flags(words.is_valid())
        first, second = (pc.ascii_trim_whitespace(column) for column in words.flatten())
        late = flags(columns["instheight"].is_null())  # a target height alone
        found = pc.if_else(late, None, first), pc.if_else(late, first, second), None
        shifted &= ~late | flags(pc.equal(second, ""))
        columns = {name: pc.if_else(shifted, new, old) for (name, old), new in zip(columns.items(), found, strict=True)}
    return Batch(plain.name, plain.row, pa.record_batch(columns), plain.faults)


def _readings(lines: Lines, letter: Ints, layout: Layout, faults: Faults) -> Floats:
    """A latitude or longitude is packed in the linear field, or else stands in those of an angle."""
    values, angular = np.empty(len(lines)), among(letter, ANGULAR)
    coordinates = np.flatnonzero(among(letter, COORDINATES))
    angular[coordinates] = flags(lines.take(coordinates).cut(layout.linear["gap"]).is_valid())
    linear = lines.take(np.flatnonzero(~angular)).batch(layout.linear, faults)
    linear.fault(linear.given("gap"), "the value runs past its column {}", lambda _: layout.linear["gap"][0])
    values[~angular] = unpacked(linear, numbers(linear, ("measurement",))[:, 0], among(letter, COORDINATES)[~angular])
    angles = lines.take(np.flatnonzero(angular)).batch(layout.angular, faults)
    degrees, minutes, seconds = numbers(angles, tuple(layout.angular)).T
    bad: Flags = (
        (degrees % 1 > 0) | (minutes % 1 > 0) | (minutes < 0) | (minutes >= 60) | (seconds < 0) | (seconds > 60)
    )
    angles.fault(bad, "{:g} {:g} {:g} is not an angle in degrees, minutes and seconds", degrees, minutes, seconds)
    values[angular] = np.copysign(abs(degrees) + (60 * minutes + seconds) / 3600, degrees)  # -0 keeps its sign
    return values


def _read_vectors(lines: Lines, at: Ints, rows: Ints, members: Members, layout: Layout, faults: Faults) -> None:
    """Each coordinate has a line, with its row of the lower triangle. Then come the blocks of 3 × 3."""
    names, labelled = tuple(layout.numbers), [0]

    def read(chosen: Ints, used: tuple[str, ...]) -> Floats:
        fields = {name: layout.numbers[name] for name in used}
        before, after = (2, fields[used[0]][0]), (fields[used[-1]][1], layout.ids["id"][0])
        batch = lines.take(chosen).batch(fields | {"before": before, "after": after, "ids": (after[1], END)}, faults)
        labelled.append(int(batch.given("ids").sum()))
        batch.fault(batch.given("before") | batch.given("after"), "has a number too many, or one out of its columns")
        return numbers(batch, used)

    for axis, terms in enumerate(([0], [1, 3], [2, 4, 5])):
        found = read(at + 1 + axis, names[: axis + 2])
        members.vectors[rows, axis], members.terms[rows[:, None], terms] = found[:, 0], found[:, 1:]
    members.blocks = read(spans(at + 4, 3 * members.later()[rows]), names[1:]).reshape(-1, 9)
    if count := sum(labelled):
        faults.warn(
            "ignored_value",
            f"{members.labels.label} has ids on {counted(count, 'line')} of numbers; a vector keeps its first.",
            source=members.labels.label,
            count=count,
        )


def _attach_notes(comments: Lines, members: Members) -> None:
    noted = comments.take(np.flatnonzero(flags(pc.starts_with(comments.text, f"* {NOTE}{{"))))
    following = np.searchsorted(members.labels.row, noted.row)
    kept = following < len(members.head)
    members.notes = following[kept], pc.utf8_slice_codeunits(noted.text.filter(kept), len(NOTE) + 2)
