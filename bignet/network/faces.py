"""Readings on both faces of the telescope: bringing them to face left, and the instrument's errors that they show.

On face right a zenith angle reads 360° less its value, which shows. A direction reads 180° more, which shows only
beside other readings. Both faces stay observations of their own.
"""

from dataclasses import replace
from pathlib import PurePath
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bignet._errors import Notice, counted
from bignet._jit import Flags, Floats, Ints
from bignet._notices import current, report
from bignet.geodesy.angles import wrap
from bignet.network.faults import Faults
from bignet.network.kinds import CODE
from bignet.network.tables import MOST_NAMED, Observations, Tables, is_blank

# The column `face`. REDUCED is face right with the value of face left, so that reducing twice changes nothing.
LEFT, RIGHT, REDUCED = 1, 2, 3

_OPPOSITE_DEGREES = 1.0  # two faces differ from 180° by less than this
_ROUGH_DEGREES = 20.0  # what approximate coordinates may be off by, in azimuth
_SIGNIFICANT = float(ndtri(1 - 0.001 / 2))


class _Pairs(NamedTuple):
    """Of each line that was read on both faces: the error that it shows, and its variance, in arcseconds."""

    row: Ints
    error: Floats
    variance: Floats
    both: Flags  # for each reading, whether its line is among these


def may_have_two_faces(own: Observations) -> bool:
    """A quick look, which is all that most networks pay."""
    value = own.values[:, 0]
    if not is_blank(own.face) or (value[own.kind == CODE["zenith"]] > 180).any():
        return True
    rows = np.flatnonzero(own.kind == CODE["direction"])
    line = _line(own, rows)
    if not (np.diff(np.sort(line)) == 0).any():
        return False
    # The line and the reading in one number, so that a search finds a reading's opposite.
    key = np.sort(np.unique(line, return_inverse=True)[1] * 1000 + value[rows] % 360)
    nearest = key[np.minimum(np.searchsorted(key, key + 180 - _OPPOSITE_DEGREES), len(key) - 1)]
    return bool((abs(nearest - key - 180) <= _OPPOSITE_DEGREES).any())


def reduce_faces(tables: Tables, faults: Faults, remove_errors: bool) -> Tables:
    own = tables.observations
    if not may_have_two_faces(own):
        return tables
    values, face = own.values.copy(), own.face.copy()
    value = values[:, 0]
    zeniths, directions = (
        np.flatnonzero((own.kind == CODE[name]) & np.isfinite(value)) for name in ("zenith", "direction")
    )
    mirrored = np.zeros(len(own), np.bool_)
    mirrored[zeniths] = value[zeniths] > 180
    value[mirrored] = 360 - value[mirrored]
    face[zeniths] = np.where(mirrored[zeniths] | (face[zeniths] > LEFT), REDUCED, LEFT)

    turned, face[directions], guessed = _direction_faces(
        tables, directions, _zenith_beside(own, directions, zeniths), face
    )
    value[directions[turned]] = (value[directions[turned]] + 180) % 360
    if guessed.any():
        faults.warn(
            "two_faces",
            f"Nothing shows the face of {counted(int(guessed.sum()), 'direction')} in sets with two faces, so the "
            "first reading to each target is taken as face left. If it is not, add a column 'face'.",
            count=guessed.sum(),
            observations=own.ids.take(directions[guessed][:MOST_NAMED]).to_pylist(),
        )
    changed = mirrored.copy()
    changed[directions[turned]] = True
    own = replace(own, values=values, face=face)
    if remove_errors:  # what was said when the network was first read no longer holds
        current().withdraw(lambda notice: notice.kind in ("two_faces", "face_errors") and notice.source is not None)
    if changed.any() or remove_errors or not any(notice.kind == "two_faces" for notice in tables.notices):
        _instrument_errors(own, directions, zeniths, faults, remove_errors)
    pairs = tables.covariances
    pairs = replace(pairs, values=pairs.values * np.where(mirrored, -1, 1)[pairs.observations].prod(1))
    return replace(tables, observations=own, covariances=pairs)


def _line(own: Observations, rows: Ints) -> Ints:
    return (own.ends[rows, 0].astype(np.int64) << 32) + own.ends[rows, 1]


def _numbered(*keys: Ints) -> Ints:
    """The same number for rows that agree in every key."""
    number = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        distinct, code = np.unique(key, return_inverse=True)
        number = np.unique(number * len(distinct) + code, return_inverse=True)[1]
    return number


def _sets(own: Observations, rows: Ints) -> Ints:
    return _numbered(own.ends[rows, 0], own.set.take(rows).dictionary_encode(null_encoding="encode").indices.to_numpy())


def _zenith_beside(own: Observations, directions: Ints, zeniths: Ints) -> Ints:
    """The zenith angle of each direction's pointing, or -1: the nth of a line that has as many of each."""
    line = _numbered(_line(own, np.r_[directions, zeniths]))
    lines = line[: len(directions)], line[len(directions) :]
    matched = np.equal(*(np.bincount(each, minlength=len(line)) for each in lines))
    first, second = (order[matched[each[order]]] for each in lines for order in [np.argsort(each, kind="stable")])
    beside = np.full(len(directions), -1)
    beside[first] = zeniths[second]
    return beside


def _direction_faces(tables: Tables, rows: Ints, beside: Ints, faces: Floats) -> tuple[Flags, Floats, Flags]:
    """Which directions to turn by 180°, their new `face`, and which rest on the order of the readings alone."""
    own = tables.observations
    value, stated, sets = own.values[rows, 0], faces[rows], _sets(own, rows)
    line = _numbered(sets, own.ends[rows, 1])

    def anywhere(group: Ints, flag: Flags) -> Flags:
        return (np.bincount(group, flag) > 0)[group]

    first = np.unique(line, return_index=True)[1][line]
    opposite = abs(wrap(value - value[first], 360)) > 180 - _OPPOSITE_DEGREES
    split = anywhere(line, opposite)
    face = np.where(np.isnan(stated), np.minimum(np.append(faces, np.nan)[beside], RIGHT), stated)
    right, known = face == RIGHT, np.isfinite(face)

    # What each reading of known face says of the first on its line. They contradict where software has reduced them.
    for_right, for_left = anywhere(line, known & (right != opposite)), anywhere(line, known & (right == opposite))
    is_reduced = anywhere(sets, for_right & for_left & ~split) & ~anywhere(sets, split)
    turned = (opposite != (for_right & ~for_left)) & ~is_reduced
    turned &= anywhere(sets, ~turned)  # a set that is all on face right needs nothing
    active = anywhere(sets, turned)

    certain = split & (for_right != for_left)
    against, checked = _against_coordinates(tables, rows, value + 180 * turned, sets, active, certain)
    turned ^= against & ~certain
    turned ^= turned[np.unique(sets, return_index=True)[1]][sets] & ~anywhere(sets, known)  # a set begins on face left
    on_right = np.where(split & ~certain | ~known, turned, face > LEFT)
    face = np.where(active | known, np.where(on_right, REDUCED, LEFT), np.nan)
    return turned, face, active & (for_right == for_left) & ~checked


def _against_coordinates(
    tables: Tables, rows: Ints, value: Floats, sets: Ints, active: Flags, certain: Flags
) -> tuple[Flags, Flags]:
    """Which directions the stations' coordinates show to be opposite to the rest of their set, and which they judge."""
    points = tables.stations.geodetic * tables.space.table_unit
    ends = tables.observations.ends[rows, :2]
    placed = active & np.isfinite(points[ends, 0]).all(1)
    zero = np.zeros(len(rows), np.complex128)  # the azimuth of the circle's zero, by each reading
    if placed.any():
        length, azimuth, _ = tables.space.geodesics(points[ends[placed, 0]], points[ends[placed, 1]])
        zero[placed] = np.exp(1j * (azimuth - np.radians(value[placed]))) * (length > 0)
    total, weight = np.zeros(len(rows), np.complex128), np.where(certain, 1e3, 1.0)
    weight[np.unique(sets, return_index=True)[1]] *= 1.5  # which breaks a tie
    np.add.at(total, sets, zero * weight)
    along = (zero * np.exp(-1j * np.angle(total[sets]))).real
    near = np.cos(np.radians(_ROUGH_DEGREES))
    return along < -near, abs(along) > near


def _pairs(own: Observations, rows: Ints, line: Ints, scale: Floats) -> _Pairs:
    """Half of face left less face right, times `scale`."""
    first = np.unique(line, return_index=True)[1]
    offset = wrap(own.values[rows, 0] - own.values[rows[first], 0][line], 360) * 3600 * scale
    variance, means = (own.sigma[rows] * scale) ** 2, []
    for face in (LEFT, REDUCED):
        on = (own.face[rows] == face) & own.enabled[rows]
        with np.errstate(invalid="ignore", divide="ignore"):
            count = np.bincount(line, on)
            means.append((np.bincount(line, offset * on) / count, np.bincount(line, variance * on) / count**2))
    (left, of_left), (right, of_right) = means
    both = np.isfinite(left - right)
    return _Pairs(rows[first[both]], (left - right)[both] / 2, (of_left + of_right)[both] / 4, both[line])


def _instrument_errors(own: Observations, directions: Ints, zeniths: Ints, faults: Faults, remove: bool) -> None:
    """Report them for each file. To `remove` them changes the values of `own`."""
    value, source = own.values[:, 0], own.source.indices.to_numpy()
    beside, sets = _zenith_beside(own, directions, zeniths), _sets(own, directions)
    sine = np.where(beside < 0, 1.0, np.sin(np.radians(value[beside]))).clip(0.01)  # a steep sight shows more of it
    heights = np.nan_to_num(own.sight[zeniths, :2]).T
    of_zeniths = _numbered(source[zeniths], _line(own, zeniths), *heights)
    errors = {
        "collimation": (directions, _numbered(source[directions], sets, own.ends[directions, 1]), sine),
        "index": (zeniths, of_zeniths, np.ones(len(zeniths))),
    }
    pairs = {name: _pairs(own, *each) for name, each in errors.items()}
    in_gons = np.zeros(len(own), np.bool_)
    in_gons[pairs["index"].row] = abs(pairs["index"].error / 3600 - 20) < 0.1
    faults.rows(
        own, in_gons, "the two faces of this zenith angle add up to 400; if they are gons, give --angle-unit gon"
    )

    for file in np.unique(source[own.face == REDUCED]):
        path = str(own.source.dictionary[file])
        texts, large = [], []
        for name, (rows, _, scale) in errors.items():
            found = pairs[name]
            usable = (source[found.row] == file) & (abs(found.error) < _OPPOSITE_DEGREES * 3600)
            if not usable.any():
                continue
            error, sigma, count = _mean(found.error[usable], found.variance[usable])
            spread = f" ± {sigma:.1f}″" if np.isfinite(sigma) else ""
            texts.append(f"{name} error {error:+.1f}″{spread} from {counted(count, 'line')}")
            large += [f"{name} error of {error:+.1f}″"] if abs(error) > _SIGNIFICANT * sigma else []
            if remove:
                at = own.ends[rows, 0]
                mine = (source[rows] == file) & np.isin(at, at[found.both]) & np.isfinite(own.face[rows])
                value[rows[mine]] -= np.where(own.face[rows[mine]] == LEFT, error, -error) / scale[mine] / 3600
        right = int(((source == file) & (own.face == REDUCED)).sum())
        shown = f" The two faces show: {'; '.join(texts)}." if texts else ""
        faults.warn(
            "two_faces",
            f"{PurePath(path).name} has {counted(right, 'reading')} on face right, reduced to face left.{shown}"
            + " These errors are removed from the readings." * (remove and bool(texts)),
            source=path,
            count=right,
        )
        if large and not remove:
            text = (
                f"The instrument of {PurePath(path).name} has a significant {' and '.join(large)}. That cancels where "
                "both faces are read, but swells their residuals; --remove-face-errors takes it out."
            )
            report([Notice("face_errors", text, "finding", source=path)])


def _mean(errors: Floats, variances: Floats) -> tuple[float, float, int]:
    """With its standard deviation, and the number of lines that it rests on. Blunders are left out."""
    off = abs(errors - np.median(errors))
    kept = off <= 6 * np.fmax(np.sqrt(variances), 1.5 * np.median(off))
    errors, count = errors[kept], int(kept.sum())
    scatter = errors.var(ddof=1) if count > 1 else np.nan
    return float(errors.mean()), float(np.sqrt(np.fmax(scatter, variances[kept].mean()) / count)), count
