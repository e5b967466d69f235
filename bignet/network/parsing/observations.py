"""Checking the rows of an observations table."""

import difflib
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._jit import Floats, Ints
from bignet.geodesy.ellipsoid import Ellipsoid
from bignet.geodesy.space import Plane, Space
from bignet.network.kinds import CODE, COVARIANCE_COLUMNS, END_COLUMNS, KINDS, SIGHT_COLUMNS, per_kind
from bignet.network.parsing.batch import Batch
from bignet.network.parsing.stations import epochs, frames_and_epochs, geodetic_degrees
from bignet.network.parsing.vocabulary import BARE_DISTANCES, FACES, plain
from bignet.network.tables import Observations, flags

_VALUE_COLUMNS = {name: k for kind in KINDS for k, name in enumerate(kind.value_columns)}
NUMERIC_COLUMNS = frozenset({*_VALUE_COLUMNS, *COVARIANCE_COLUMNS, *SIGHT_COLUMNS, "sigma", "length"})
COLUMNS = NUMERIC_COLUMNS | {"id", "type", *END_COLUMNS, "set", "session", "group", "enabled", "frame", "epoch"}
COLUMNS |= {"frame_epoch", "face"}

# Beyond these a weight or a square overflows long before anything physical is meant.
SIGMA_RANGE = 1e-30, 1e30
_LARGEST_VALUE = 1e9
_SHORTEST_SECTION_M = 20
_IN_CONFIG = "in the table or under [types] in the --config file"
_GEODETIC_TYPES = [name for name in CODE if name.endswith("itude") or name.startswith("geocentric")]


def parse_observations(batch: Batch, space: Space, plan: bool = False) -> tuple[Observations, list[pa.StringArray]]:
    """The observations with no stations filled in yet, and the names of their from, to and back."""
    batch.warn_of_other_columns(COLUMNS)
    kind = _kinds(batch, space)
    size = np.append(per_kind("size"), 0)[kind]  # an unknown type, -1, uses no column
    ids = batch.text("id")
    made_id = flags(ids.is_null())
    if made_id.any():
        place = batch.label, pa.array(batch.row).cast(pa.string()), *filter(None, [batch.reading])
        ids = pc.coalesce(ids, pc.binary_join_element_wise(*place, ":"))
    sigma = batch.numbers("sigma", size == 1, required=not batch.usage.is_users)  # a weight model may give it
    batch.fault(sigma <= 0, "sigma must be positive, not {:g}", sigma)
    batch.fault((sigma > 0) & (sigma < SIGMA_RANGE[0]) | (sigma > SIGMA_RANGE[1]), "sigma {:g} is out of range", sigma)
    frame, epoch = frames_and_epochs(batch)
    observations = Observations(
        source=batch.source,
        row=batch.row,
        ids=ids,
        made_id=made_id,
        kind=kind,
        ends=np.empty((len(batch), 3), np.int32),
        values=_values(batch, kind, space, plan),
        sigma=sigma,
        covariance=_covariance(batch, size),
        sight=_sight(batch, kind),
        set=batch.text("set"),
        group=batch.text("group"),
        enabled=batch.switch("enabled"),
        frame=frame,
        epoch=epoch,
        frame_epoch=epochs(batch, "frame_epoch"),
        session=batch.text("session"),
    )
    if batch.has("face"):
        observations = replace(observations, face=_face(batch))
    if batch.has("length"):
        observations = replace(observations, length=_length(batch, kind))
    return observations, _station_names(batch, kind)


def _face(batch: Batch) -> Floats:
    codes, words = batch.words("face")
    face: Floats = np.array([FACES.get(plain(word), 0) if word else np.nan for word in words])[codes]
    batch.fault(face == 0, "face must be 1, 2, left, right or empty, not {!r}", lambda i: words[codes[i]])
    return face


def _length(batch: Batch, kind: Ints) -> Floats:
    level = kind == CODE["level"]
    length = batch.numbers("length", level, required=False)
    batch.fault(length <= 0, "length must be positive, not {:g}", length)
    batch.fault(length > _LARGEST_VALUE, "length {:g} is out of range", length)
    if 0 < np.nan_to_num(length).max(initial=0) < _SHORTEST_SECTION_M and not batch.header_unit("length"):
        batch.faults.warn(
            "assumed_unit",
            f"The levelled sections of {batch.label} are all shorter than {_SHORTEST_SECTION_M} m. "
            "If their lengths are kilometres, name the column 'length (km)'.",
            source=batch.name,
        )
    if (ignored := ~level & (kind >= 0) & batch.given("length")).any():
        batch.faults.warn(
            "ignored_value",
            "length is ignored on all but level observations: it is that of a levelled section.",
            source=batch.name,
            row=batch.row[ignored.argmax()],
        )
    return length


def _kinds(batch: Batch, space: Space) -> Ints:
    codes, words = batch.types
    batch.require("type", np.ones(len(batch), np.bool_), codes == len(words) - 1)
    _warn_of_guessed_types(batch)
    kind: Ints = np.array([CODE.get(word, -1) for word in words], np.int8)[codes]

    def hint(i: int) -> str:
        if plain(words[codes[i]]) in BARE_DISTANCES:
            return f"say whether it is a slope_distance, horizontal_distance or grid_distance, {_IN_CONFIG}"
        close = difflib.get_close_matches(words[codes[i]], CODE, 1, 0.75)
        return f"did you mean {close[0]!r}?" if close else f"name one of {', '.join(CODE)}, {_IN_CONFIG}"

    batch.fault((kind < 0) & (codes < len(words) - 1), "unknown type {!r}; {}", lambda i: words[codes[i]], hint)
    flat = isinstance(space, Plane)
    foreign = np.isin(kind, [CODE[name] for name in (_GEODETIC_TYPES if flat else ("x", "y"))])
    batch.fault(
        foreign, f"the type {{!r}} needs a {'geodetic' if flat else 'local'} network", lambda i: words[codes[i]]
    )
    return kind


def _warn_of_guessed_types(batch: Batch) -> None:
    mapped = set(map(plain, batch.usage.conventions.types))
    pairs = zip(batch.written_types[1], batch.types[1], strict=True)
    if guesses := {word: kind for word, kind in pairs if plain(word) not in (plain(kind), *mapped)}:
        text = ", ".join(f"{word!r} as {kind}" for word, kind in guesses.items())
        label = batch.label.split("/")[0]
        batch.faults.warn(
            "guessed_type", f"Types of {label} are read by their usual meaning: {text}.", source=batch.name
        )


def _check_steepness(batch: Batch, kind: Ints, value: Floats) -> None:
    """V, VA and 'vertical angle' are used for both ways of counting. A side shot would not show the wrong one."""
    codes, words = batch.written_types
    mapped = set(map(plain, batch.usage.conventions.types))
    loose = np.array([bool(batch.reading) or (word not in CODE and plain(word) not in mapped) for word in words])
    for name, other, level in (("zenith", "vertical_angle", 90), ("vertical_angle", "zenith", 0)):
        own = value[loose[codes] & (kind == CODE[name])] if loose[:-1].any() else value[:0]
        if len(own) and (abs(np.sin(np.radians(own - level))) > np.sin(np.radians(60))).all():
            batch.faults.warn(
                "guessed_type",
                f"Read as the type {name}, every such sight of {batch.label} is steeper than 60°. Are they {other}s?",
                source=batch.name,
            )


def _values(batch: Batch, kind: Ints, space: Space, plan: bool) -> Floats:
    values = np.full((len(batch), 3), np.nan)
    for name, k in _VALUE_COLUMNS.items():
        used = np.array([*(name in each.value_columns for each in KINDS), False])[kind]
        if used.any():
            column = batch.numbers(name, used, required=not plan)
            batch.fault(abs(column) > _LARGEST_VALUE, name + " {:g} is out of range", column)
            np.copyto(values[:, k], column, where=used)

    def allowed(i: int) -> str:
        own = KINDS[kind[i]]
        return f"{own.name} must be " + (f"{own.low:g} to {own.high:g} decimal degrees" if own.angular else "positive")

    value = values[:, 0]
    _check_steepness(batch, kind, value)
    batch.fault((value < per_kind("low")[kind]) | (value > per_kind("high")[kind]), "{}, not {}", allowed, value)
    if isinstance(space, Ellipsoid) and (position := kind == CODE["position"]).any():
        geodetic_degrees(batch, space, np.where(position[:, None], values, np.nan))
    return values


def _covariance(batch: Batch, size: Ints) -> Floats:
    stated = size == 3
    if batch.usage.is_users:  # a weight model may give all six
        stated &= np.logical_or.reduce([batch.given(name) for name in COVARIANCE_COLUMNS])
    terms = xx, xy, xz, yy, yz, zz = [batch.numbers(name, stated) for name in COVARIANCE_COLUMNS]
    with np.errstate(all="ignore"):
        second = yy - xy * xy / xx  # the pivots of its Cholesky factorisation
        third = zz - xz * xz / xx - (yz - xy * xz / xx) ** 2 / second
        definite = (xx > 0) & (yy > 0) & (zz > 0) & (second > 1e-12 * yy) & (third > 1e-12 * zz)
    complete = np.logical_and.reduce([~np.isnan(term) for term in terms])
    batch.fault(complete & ~definite, "the covariance cxx to czz is not positive definite")
    extreme = (np.fmin.reduce([xx, yy, zz]) < SIGMA_RANGE[0] ** 2) | (
        np.fmax.reduce([xx, yy, zz]) > SIGMA_RANGE[1] ** 2
    )
    batch.fault(definite & extreme, "the covariance cxx to czz is out of range")
    return np.column_stack(terms)


def _sight(batch: Batch, kind: Ints) -> Floats:
    if not any(map(batch.has, SIGHT_COLUMNS)):
        return np.broadcast_to(np.nan, (len(batch), 3))
    sight = np.full((len(batch), 3), np.nan)
    for k, name in enumerate(SIGHT_COLUMNS):
        if batch.has(name):
            values = batch.numbers(name, kind >= 0, required=False)
            batch.fault(abs(values) > _LARGEST_VALUE, name + " {:g} is out of range", values)
            used = np.array([name in each.sight_columns for each in KINDS])[kind]
            sight[used, k] = values[used]
            if name != "refraction":
                ignored = ~used & (abs(values) > 0)
                for code in np.unique(kind[ignored]):
                    batch.faults.warn(
                        "ignored_value",
                        f"{name} is ignored on {KINDS[code].name} observations: it does not apply.",
                        source=batch.name,
                        row=batch.row[(ignored & (kind == code)).argmax()],
                    )
    return sight


def _station_names(batch: Batch, kind: Ints) -> list[pa.StringArray]:
    ends = np.append(per_kind("ends"), 0)[kind]
    at, to, back = batch.text("from", ends > 1), batch.text("to", ends > 1), batch.text("back", ends > 2)
    if (single := ends == 1).any():  # its station may stand in either column
        batch.fault(single & flags(pc.not_equal(at, to)), "this type names one station, but from and to differ")
        at = pc.if_else(single, pc.coalesce(at, to), at)
        batch.fault(single & flags(at.is_null()), "from is empty")
        to = pc.if_else(single, None, to)
    if back.null_count < len(back):
        batch.fault((ends > 0) & (ends < 3) & flags(back.is_valid()), "back is given, but only an angle has one")
        back = pc.if_else(ends == 3, back, None)
    batch.fault(flags(pc.equal(at, to)) | flags(pc.equal(at, back)), "an observation from {!r} to itself", at)
    batch.fault(flags(pc.equal(to, back)), "an angle whose back and to are both {!r}", to)
    return [at, to, back]
