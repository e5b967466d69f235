"""A corrected network beside the one that was solved: which rows are the same, and the old solution on the new rows."""

from collections.abc import Sequence, Sized
from dataclasses import fields, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from bignet._jit import Flags, Floats, Ints
from bignet.decisions.history import NO_ROWS
from bignet.decisions.models import Places
from bignet.decisions.record import USER, Decision
from bignet.equations.excerpt import Excerpt, touching, whole_clusters
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Columns, Unknowns
from bignet.equations.whitened import Estimate
from bignet.network.journal import TABLE_TYPES, Journal, appended, new_journal
from bignet.network.tables import Covariances, Observations, Tables, flags, is_blank
from bignet.results.state import State, shifts
from bignet.solving.amendment import NO_AMENDMENT, Amendment, Unsafe

_MOST_RUNS = 100  # of rows that stay together, which are compared where they lie
_PROVENANCE = ("source", "row")
_WEIGHTS = ("sigma", "covariance")
_LABELS = (*_PROVENANCE, "ids", "made_id", "group", "description", "stated_id", "listed", "datum")  # in no equation


class Match(NamedTuple):
    """For each station and observation of the corrected network, its row in the old one, or -1."""

    stations: Ints
    observations: Ints
    # The only observations that may be stated otherwise, but for their ends and switches. None if any may.
    rewritten: Ints | None = None

    @classmethod
    def in_place(cls, old: Tables, new: Tables) -> "Match":
        """Where rows were only edited and appended."""
        return cls(in_place(old.stations, new.stations), in_place(old.observations, new.observations))

    def keeps_rows(self, old: Tables) -> bool:
        pairs = (self.stations, len(old.stations)), (self.observations, len(old.observations))
        return all(np.array_equal(rows[:count], np.arange(count)) for rows, count in pairs)

    def of_stations(self, values: Any, missing: Any) -> Any:
        """Rows for the old stations, as rows for the new ones."""
        found, new = values.take(self.stations, axis=0), np.flatnonzero(self.stations < 0)
        found[new] = missing[new] if np.ndim(missing) else missing
        return found

    def places(self, old: Places, xyz: Floats) -> Places:
        return Places(self.of_stations(old.xyz, xyz), self.of_stations(old.placed, False))

    def shifts(self, old: State, xyz: Floats) -> Floats:
        if np.array_equal(self.stations, in_place(old.estimate.xyz, xyz)) and len(xyz) >= len(old.estimate.xyz):
            return shifts(old, xyz)
        known, moved_to = self.stations >= 0, old.estimate.xyz.copy()
        moved_to[self.stations[known]] = xyz[known]
        moved: Floats = self.of_stations(shifts(old, moved_to), np.nan)
        return moved

    def moved_stations(self, old: State, problem: Problem, unknowns: Unknowns) -> Ints:
        """Those that are new, or enter the equations otherwise. A mere approximate coordinate does not."""
        before, after = old.problem.stated.stations, problem.stated.stations
        moved = differing(before, after, self.stations, _other_than(before, *_LABELS, "geodetic", "xyz"))
        given = self.of_stations(before.geodetic, np.nan)
        relocated = (given != after.geodetic) & ~(np.isnan(given) & np.isnan(after.geodetic))
        moved |= (relocated & ~unknowns.free[:, [1, 0, 2]]).any(1)
        return np.flatnonzero(moved | (self.of_stations(old.unknowns.observed, False) != unknowns.observed).any(1))

    def edited_observations(self, old: Tables, new: Tables, ignored: tuple[str, ...] = _PROVENANCE) -> Flags:
        """Those that are new or differ, in their row or in a covariance. `ignored` columns are known not to matter."""
        before, after = old.observations, new.observations
        edited = self._differing(before, after, self.observations, (*ignored, "ends"))
        if len(before) and (before.ends is not after.ends or not self.keeps_rows(old)):
            was_at = np.append(np.where(self.stations < 0, -2, self.stations), -1).astype(np.int32).take(after.ends)
            edited[_unequal(before.ends.take(self.observations, axis=0), was_at.astype(before.ends.dtype))] = True
        if old.covariances is not new.covariances and (len(old.covariances) or len(new.covariances)):
            row_now = np.full(len(before) + 1, -1)
            row_now[self.observations] = np.arange(len(after))
            now = replace(old.covariances, observations=row_now[old.covariances.observations])
            rows = _unshared(now, new.covariances)
            edited[rows[rows >= 0]] = True
        return edited

    def _differing(self, old: Observations, new: Observations, rows: Ints, ignored: tuple[str, ...]) -> Flags:
        names = _other_than(old, *ignored)
        if self.rewritten is None:
            return differing(old, new, rows, names)
        found = differing(old, new, rows, [name for name in names if name in ("ends", "enabled", *_WEIGHTS)])
        found[self.rewritten[self.rewritten < len(found)]] = True
        return found

    def journal(self, old: State, stated: Tables) -> Journal:
        before = old.problem.stated
        if not self.keeps_rows(before):
            return new_journal(stated)
        journal = new_journal(stated)
        for name in TABLE_TYPES:
            first, second = getattr(before, name), getattr(stated, name)
            if len(second) >= len(first):
                rows = np.arange(len(first))
                if name == "observations":
                    edited = self._differing(first, second, rows, _PROVENANCE)
                else:
                    edited = differing(first, second, rows, _other_than(first, *_PROVENANCE))
                journal[name] = appended(old.journal[name], second, edited)
        return journal

    def rebased(self, old: State, problem: Problem, unknowns: Unknowns, xyz: Floats, moved: Ints, most: int) -> State:
        """The old state on the new rows, with all that differs taken out of its equations and switched off.

        Switching that on again is then an ordinary update. Raises `Unsafe` if it is more than `most` columns.
        """
        for before, after in zip(old.problem.priors, problem.priors, strict=True):
            if (
                not np.array_equal(self.stations[after.stations], before.stations)
                or np.isin(after.stations, moved).any()
            ):
                raise Unsafe("a station of a prior has moved")
        tables = problem.tables
        is_as_stated = self.rewritten is not None and all(map(_has_stated_weights, (old.problem, problem)))
        differs = self.edited_observations(old.tables, tables, (*_LABELS, *_WEIGHTS) if is_as_stated else _LABELS)
        differs |= touching(tables, moved)
        rows = whole_clusters(tables, differs)
        is_same = np.ones(len(differs), np.bool_)
        is_same[rows] = False
        is_out = np.ones(len(old.tables.observations), np.bool_)
        is_out[self.observations[is_same]] = False
        if max(len(rows), is_out.sum()) > 20 * most:
            raise Unsafe("the change is large")
        leaving = Excerpt(old.problem, old.unknowns, old.columns, np.flatnonzero(is_out))
        if len(leaving.columns) > most:
            raise Unsafe("the change is large")
        amendment = (old.amendment or NO_AMENDMENT) + Amendment.of_excerpt(leaving, old.linearised_at, -1.0)

        # A set of directions keeps its column if any of its members is as it was.
        directions, was_set = np.flatnonzero(is_same & (unknowns.set_of >= 0)), np.full(len(unknowns.set_used), -1)
        was_set[unknowns.set_of[directions]] = old.unknowns.set_of[self.observations[directions]]
        station = np.where(unknowns.free, self.of_stations(old.columns.station, -1), -1).astype(np.int32)
        extra = np.where(unknowns.set_used, np.append(old.columns.extra, -1)[was_set], -1).astype(np.int32)

        def carried(estimate: Estimate) -> Estimate:
            return Estimate(self.of_stations(estimate.xyz, xyz), np.append(estimate.extra, 0.0)[was_set])

        rest = replace(problem, decisions=(*problem.decisions, Decision("switch_off", USER, "corrected", rows)))
        columns = Columns(station, extra, old.columns.count)
        state = State(rest, {}, columns, carried(old.linearised_at), carried(old.estimate), old.base, amendment)
        state.remember(replace(unknowns, free=station >= 0, set_used=extra >= 0))
        return state


def in_place(old: Sized, new: Sized) -> Ints:
    rows = np.arange(len(new))
    rows[len(old) :] = -1
    return rows


def _has_stated_weights(problem: Problem) -> bool:
    in_use, stated = problem.tables.observations, problem.stated.observations
    return all(getattr(in_use, name) is getattr(stated, name) for name in _WEIGHTS)


def _other_than(table: Any, *ignored: str) -> list[str]:
    return [field.name for field in fields(table) if field.name not in ignored]


def differing(old: Any, new: Any, rows: Ints, names: Sequence[str]) -> Flags:
    """For the first rows of `new`, whether each differs in these columns from that of `rows` in `old`, or has none."""
    found: Flags = rows < 0
    first = np.flatnonzero(np.diff(rows, prepend=-3) != 1)
    first = np.union1d(first, np.flatnonzero(rows == 0))  # a run does not go on from -1
    pairs = [(getattr(old, name), getattr(new, name)) for name in names]
    pairs = [pair for pair in pairs if not all(map(is_blank, pair))]
    if len(first) > _MOST_RUNS:
        known = np.flatnonzero(~found)
        for before, after in pairs:
            found[known[_unequal(_taken(before, rows[known]), _taken(after, known))]] = True
        return found
    for start, stop in pairwise([*first.tolist(), len(rows)]):
        if (was := int(rows[start])) < 0:
            continue
        for before, after in pairs:
            if before is not after or was != start:
                found[start + _unequal(before[was : was + stop - start], after[start:stop])] = True
    return found


def _taken(column: Any, rows: Ints) -> Any:
    return column.take(rows, axis=0) if isinstance(column, np.ndarray) else column.take(rows)


def _unequal(before: Any, after: Any) -> Ints:
    """The rows in which two columns differ. Bits are compared, so that NaN equals NaN."""
    if not isinstance(before, np.ndarray):
        if before.equals(after):
            return NO_ROWS
        unequal = pc.or_kleene(pc.not_equal(before, after), pc.xor(before.is_null(), after.is_null()))
        return np.flatnonzero(flags(unequal))
    cells = np.flatnonzero(before.view(f"u{before.itemsize}") != after.view(f"u{after.itemsize}"))
    return cells // (before.shape[1] if before.ndim > 1 else 1)


def _unshared(first: Covariances, second: Covariances) -> Ints:
    """The observations of the covariances that only one of the two has."""
    terms = [np.column_stack([each.observations, each.components, each.values]) for each in (first, second)]
    if not np.array_equal(terms[0], terms[1][: len(first)]):
        keys = [each.view(f"V{5 * each.itemsize}").ravel() for each in terms]
        terms = [terms[0][~np.isin(keys[0], keys[1])], terms[1][~np.isin(keys[1], keys[0])]]
    else:
        terms = [terms[1][len(first) :]]
    return np.concatenate(terms)[:, :2].astype(np.int64).ravel()
