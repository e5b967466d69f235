"""Marks by which shared observations are recognised in results and priors, so that none counts twice.

An observation's mark has 36 bits for its type and stations, 24 for its stated value, and 4 for the chance that
measuring the same line again gives that very value. Rounded values often do, so equal marks are weighed against that.

A prior carries its marks as words: one with all those of its observations, one for each systematic parameter, one
for each renaming since some were marked, and others that only say which files and which adjustment it came from.
"""

import base64
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xxhash
from scipy.special import bdtrc

from bignet._errors import bad_input, counted, some
from bignet._jit import Flags, Floats, Ints
from bignet._notices import warn
from bignet.equations.systematic import Parameters
from bignet.network.kinds import CODE, per_kind
from bignet.network.names import name_hashes
from bignet.network.tables import Observations, Stations, Tables, flags, lookup

OBSERVATIONS, _PARAMETER, _FORMERLY = "observations:", "parameter:", "formerly:"
PARTLY = "partly"  # some of its observations are known only by the file that they came from
MOST_MARKS = 3_000_000  # which Parquet's metadata still holds

_LINE_SHIFT, _VALUE_SHIFT, _LEVELS = 28, 4, 16
_CHANCE = 2.0 ** (-1.5 * np.arange(_LEVELS))
_UNITS = ((1.0, 1.0), (3600.0, 1 / 0.3048), (1 / 0.9, 3937 / 1200))  # in a degree and in a metre
_CERTAIN, _LIKELY = 1e-4, 0.02  # the probability of so many equal values by chance
# What a value is multiplied by when its ends are swapped; zero where that makes another observation.
_REVERSED_SIGN = np.array(
    [
        -1.0 if name in ("gnss", "level") or "_difference_" in name else float(name.endswith("_distance"))
        for name in CODE
    ]
)
_NO_MARKS: Any = np.zeros(0, np.uint64)


class Overlap(NamedTuple):
    shared: Flags  # none where chance explains the equal values
    is_certain: bool


def observation_marks(tables: Tables, rows: Ints) -> Ints:
    """Of these observations, as they were stated."""
    own = tables.observations
    kind, ends, values = own.kind[rows], own.ends[rows], own.values[rows]
    named, place = np.unique(ends, return_inverse=True)
    names = np.where(named < 0, 0, name_hashes(tables.stations.ids.take(np.maximum(named, 0))))
    names, sign = names[place.reshape(ends.shape)], _REVERSED_SIGN[kind]
    turned = (sign != 0) & (names[:, 0] > names[:, 1])  # so that a line has one mark, from whichever end it is given
    names[turned, :2] = names[turned, 1::-1]
    values = values * np.where(turned, sign, 1.0)[:, None]
    line = _mixed(name_hashes(pa.array(list(CODE)))[kind], *names.T)
    value = _mixed(*(np.nan_to_num(values) + 0.0).view(np.int64).T)  # adding zero makes one of 0 and -0
    sigma = np.where(
        np.isnan(own.sigma[rows, None]), np.sqrt(own.covariance[rows][:, [0, 3, 5]]), own.sigma[rows, None]
    )
    angular = per_kind("angular")[kind, None]
    # A repeat has the same value with a chance of 0.3 step / sigma, and the sigma may be ten times too large.
    chance = np.clip(3 * _rounding(values, angular) * np.where(angular, 3600.0, 1.0) / sigma, 1e-6, 1.0)
    level = np.minimum(-np.log2(np.nanprod(chance, axis=1)) / 1.5, _LEVELS - 1).astype(np.uint64)
    return (line >> _LINE_SHIFT << _LINE_SHIFT) | (value >> 40 << _VALUE_SHIFT) | level


def former_marks(tables: Tables, rows: Ints, former: pa.StringArray | None = None) -> tuple[Ints, Ints]:
    """The places among `rows` of the observations at stations that had a `former` id, and their marks under that.

    Unless given, those are the first ids of the stations that were renamed or split.
    """
    stations = tables.stations
    former = stations.stated_id if former is None else former
    if former.null_count == len(stations):
        return rows[:0], _NO_MARKS
    is_renamed = np.append(flags(former.is_valid()), False)
    places = np.flatnonzero(is_renamed[tables.observations.ends[rows]].any(1))
    before = replace(tables, stations=replace(stations, ids=pc.coalesce(former, stations.ids)))
    return places, observation_marks(before, rows[places]) if len(places) else _NO_MARKS


def marks_under_all_ids(tables: Tables, rows: Ints) -> Ints:
    return np.concatenate([observation_marks(tables, rows), former_marks(tables, rows)[1]])


def with_renaming(words: Sequence[str], stations: Stations) -> Sequence[str]:
    """Marks cannot be made anew under other ids. So the words say which ids the `stations` had when they were made."""
    if stations.stated_id.null_count == len(stations) or not any(word.startswith(OBSERVATIONS) for word in words):
        return words
    rows = np.flatnonzero(flags(stations.stated_id.is_valid()))
    first = dict(zip(stations.names(rows), stations.stated_id.take(rows).to_pylist(), strict=True))
    namings = [first]
    for earlier in _namings(words):
        namings.append(earlier | {now: earlier.get(then, earlier.get(now, then)) for now, then in first.items()})
    own = (":".join(quote(name, safe="") for pair in naming.items() for name in pair) for naming in namings)
    return [*(word for word in words if not word.startswith(_FORMERLY)), *(_FORMERLY + each for each in own)]


def _namings(words: Iterable[str]) -> Iterator[dict[str, str]]:
    """Each has the former id of some stations, by their present one."""
    for word in (word for word in words if word.startswith(_FORMERLY)):
        names = [*map(unquote, word.removeprefix(_FORMERLY).split(":"))]
        yield dict(zip(names[::2], names[1::2], strict=False))


def former_ids(words: Iterable[str], stations: Stations) -> Iterator[pa.StringArray]:
    """For each set of ids under which some of a prior's marks were made, those of the `stations`, or null."""
    for naming in _namings(words):
        now, then = (pa.array(each, pa.string()) for each in ([*naming], [*naming.values(), None]))
        yield then.take(lookup(stations.ids, now) % len(then))


def as_known_to(others: Ints, marks: Ints, former: tuple[Ints, Ints]) -> Ints:
    """`marks`, with the former one wherever `others` has that line and not the present mark."""
    places, own = former
    if not len(places):
        return marks
    is_known = np.isin(own >> _LINE_SHIFT, others >> _LINE_SHIFT)
    is_known &= ~np.isin(marks[places] >> _VALUE_SHIFT, others >> _VALUE_SHIFT)
    marks = marks.copy()
    marks[places[is_known]] = own[is_known]
    return marks


def _mixed(*columns: Ints) -> Any:
    mixed = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        mixed ^= column.astype(np.uint64)
        for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            mixed = (mixed ^ (mixed >> 31)) * np.uint64(factor)
    return mixed


def _rounding(values: Floats, angular: Flags) -> Floats:
    """The last decimal that each value was written with, in any usual unit. Zero if it shows none."""
    steps = np.where(np.isnan(values), np.nan, 0.0).ravel()
    for in_degree, in_metre in _UNITS:
        unit = np.broadcast_to(np.where(angular, in_degree, in_metre), values.shape).ravel()
        written, cells = values.ravel() * unit, np.flatnonzero(~np.isnan(steps))
        for decimals in range(8, -1, -1):
            digits = written[cells] * 10.0**decimals
            cells = cells[abs(digits - np.round(digits)) <= 1e-15 * abs(digits)]
            steps[cells] = np.maximum(steps[cells], 10.0**-decimals / unit[cells])
    return steps.reshape(values.shape)


def overlap(marks: Ints, others: Ints) -> Overlap:
    """Which of `marks` are of observations that `others` has too."""
    repeated = np.isin(marks >> _LINE_SHIFT, others >> _LINE_SHIFT)
    equal = repeated & np.isin(marks >> _VALUE_SHIFT, others >> _VALUE_SHIFT)
    if not equal.any():
        return Overlap(equal, False)
    if equal.sum() >= 10 and equal.sum() > 0.9 * repeated.sum():  # however coarsely they are rounded
        return Overlap(equal, True)
    lines, wanted = np.sort(others >> _LINE_SHIFT), marks[repeated] >> _LINE_SHIFT
    tries = np.searchsorted(lines, wanted, "right") - np.searchsorted(lines, wanted)
    level = (marks[repeated] % _LEVELS).astype(np.int64)

    def from_level_on(weights: Floats | Flags | None) -> Floats:
        return np.bincount(level, weights, _LEVELS)[::-1].cumsum()[::-1]

    count, found = from_level_on(None), from_level_on(equal[repeated]).astype(np.int64)
    chance = from_level_on(np.minimum(tries * _CHANCE[level], 1.0)) / np.maximum(count, 1)
    probability = np.where(found > 0, bdtrc(np.maximum(found - 1, 0), count, chance), 1.0)
    # Values may be rounded in a way that does not show, as means are. So a minority of equal ones is never certain.
    is_certain = ((probability < _CERTAIN) & (2 * found >= count)).any()
    return Overlap(equal & (probability.min() < _LIKELY), bool(is_certain))


def check_apart(marks: Ints, others: Ints, name: object, other: object, ids: pa.Array | None = None) -> None:
    """Refuses `name` if it surely shares observations with `other`, and warns if it may. `ids` go with `marks`."""
    shared, is_certain = overlap(marks, others)
    if not shared.any():
        return
    names = [] if ids is None else ids.filter(shared).to_pylist()
    which = counted(int(shared.sum()), "observation") + (f" ({some(names)})" if names else "")
    if is_certain:
        raise bad_input(str(name), f"holds observations that are in {other} too, and would count twice: {which}")
    text = f"{name} and {other} have {which} with the same stations and value. If they are the same, they count twice."
    warn("counted_twice", text, source=str(name), count=shared.sum(), observations=names[:1000])


def as_word(marks: Ints, most: int = MOST_MARKS) -> str:
    """Of too many it keeps the smallest, which are a sample by line that any other network can be held against."""
    return OBSERVATIONS + base64.b64encode(np.unique(marks)[:most].astype("<u8").tobytes()).decode()


def observations_in(words: Iterable[str]) -> Ints | None:
    """None for a prior that does not mark its observations one by one. Raises `ValueError` if they are garbled."""
    own = [word.removeprefix(OBSERVATIONS) for word in words if word.startswith(OBSERVATIONS)]
    found = [np.frombuffer(base64.b64decode(word, validate=True), "<u8") for word in own]
    return np.concatenate([_NO_MARKS, *found]) if own else None


def is_whole(words: Sequence[str]) -> bool:
    """Whether a prior marks all its observations one by one."""
    return PARTLY not in words and any(word.startswith(OBSERVATIONS) for word in words)


def origins(words: Iterable[str]) -> set[str]:
    """The files and adjustments that they name."""
    return {word for word in words if word != PARTLY and not word.startswith((OBSERVATIONS, _PARAMETER, _FORMERLY))}


def parameter_words(parameters: Parameters) -> set[str]:
    return {f"{_PARAMETER}{effect.asked_as}:{quote(group)}" for group, effect in parameters.labels}


def parameters_in(words: Iterable[str]) -> set[tuple[str, str]]:
    """The group of each, and what was estimated for it."""
    parts = (word.removeprefix(_PARAMETER).partition(":") for word in words if word.startswith(_PARAMETER))
    return {(unquote(group), what) for what, _, group in parts}


def content_marks(observations: Observations) -> set[str]:
    """A hash of the values that each input file has switched on, which is all that the first priors carry."""
    codes = observations.source.indices.to_numpy()
    values = [observations.values[(codes == code) & observations.enabled, 0] for code in np.unique(codes)]
    return {xxhash.xxh3_64(np.sort(own).tobytes()).hexdigest() for own in values if len(own)}
