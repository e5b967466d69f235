"""Solving a changed network with the stored factor.

Observations that changed are taken out of the normal equations as they went in, and put back as they now are. So are
all those of a station that has moved too far for their linearisation, until none has.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bignet._jit import Floats, Ints
from bignet.equations.excerpt import Excerpt, touching, whole_clusters
from bignet.equations.linearity import parameters_strained, strained
from bignet.equations.unknowns import Columns, Unknowns
from bignet.equations.whitened import Estimate
from bignet.geodesy.local_axes import frames_at
from bignet.network.journal import Journal
from bignet.network.tables import Tables
from bignet.results.state import State
from bignet.solving.amendment import NO_AMENDMENT, Amended, Amendment, Marginal, Unsafe
from bignet.solving.iteration import LINEAR_STEP_M, advance
from bignet.updates.changes import Changed
from bignet.updates.new_datum import NewDatum

LARGEST_AMENDMENT = 1500  # columns; the dense algebra on more would cost about as much as factoring again
_ROUNDS = 12
_LONGEST_STEP_WITH_PARAMETERS_M = 0.01  # even a baseline's partials by its scale follow its length
_LOST_M = 1e3


@dataclass(frozen=True, eq=False)
class Amending:
    state: State
    solution: Amended  # of a free network, as its stored anchors hold it
    excerpt: Excerpt  # the observations that were touched
    whole_step: Floats
    rounds: int
    vtpv: float
    defect: int

    def covariance(self, columns: Ints) -> Floats:
        """On columns of the amendment, in the network's datum."""
        block, amendment = self.solution.covariance(columns), self.state.amendment
        return block - amendment.correction.block(columns) if amendment and amendment.correction else block


def amend(old: State, changed: Changed, unknowns: Unknowns, xyz: Floats, placed: Ints, journal: Journal) -> Amending:
    """`placed` are the old stations that `xyz` puts somewhere new. Raises `Unsafe` where refactoring is the way."""
    problem = changed.problem
    if unknowns.parameters.labels != old.unknowns.parameters.labels:
        raise Unsafe("its systematic parameters have changed")
    columns = extended_columns(old, unknowns)
    at = _linearisation_point(old, unknowns, xyz, placed)
    datum = NewDatum(old.base, problem, unknowns, columns, xyz) if problem.is_free or old.problem.is_free else None
    longest_m = _LONGEST_STEP_WITH_PARAMETERS_M if unknowns.parameters.labels else LINEAR_STEP_M

    touched, stale = _Touched(old, changed, unknowns, columns), placed
    for round_ in range(1, _ROUNDS + 1):
        touched.include(stale)
        excerpt, (amendment, solution) = touched.excerpt, touched.solve(at)

        # Settle the touched stations first, which needs no pass over the factor.
        own, own_at = excerpt.equations, Estimate(at.xyz[excerpt.stations], at.extra[excerpt.extras])
        own_step = solution.step[np.searchsorted(amendment.columns, excerpt.columns)]
        estimate, moved_far = _take_step(own.tables, own_at, own.columns, own_step, longest_m)
        if len(stale := excerpt.stations[moved_far]):
            at.xyz[stale] = estimate.xyz[moved_far]
            continue

        step, vtpv, correction = solution.whole_step(columns.count), solution.vtpv, None
        if datum:
            step, vtpv, correction = datum.impose(solution, step, at)
        estimate, stale = _take_step(problem.tables, at, columns, step, longest_m)
        if len(stale):
            at.xyz[stale] = estimate.xyz[stale]
            continue

        _check_parameters(unknowns, estimate.extra - at.extra)
        state = State(problem, journal, columns, at, estimate, old.base, replace(amendment, correction=correction))
        state.remember(unknowns)
        return Amending(state, solution, excerpt, step, round_, vtpv, datum.defect if datum else 0)
    raise Unsafe("the change is far from linear")


class _Touched:
    """The observations that are linearised anew, and what that changes in the normal equations."""

    excerpt: Excerpt

    def __init__(self, old: State, changed: Changed, unknowns: Unknowns, columns: Columns) -> None:
        self._old, self._problem, self._unknowns, self._columns = old, changed.problem, unknowns, columns
        self._is_touched, self._live = changed.reweighed(old), columns.live()
        self._taken_out: Amendment | None = None
        self._marginal: Marginal | None = None

    def include(self, stations: Ints) -> None:
        """All the observations of these stations, with those that are correlated with them."""
        old, problem = self._old, self._problem
        if any(np.isin(prior.stations, stations).any() for prior in problem.priors):
            raise Unsafe("a station of a prior has moved")
        if not self._are_all_new(stations):
            self._is_touched |= touching(problem.tables, stations)
        rows = whole_clusters(problem.tables, self._is_touched)
        if self._taken_out and np.array_equal(rows, self.excerpt.rows):
            return
        if len(rows) > 20 * LARGEST_AMENDMENT:
            raise Unsafe("the change is large")
        self.excerpt = Excerpt(problem, self._unknowns, self._columns, rows)
        if len(self.excerpt.columns) > LARGEST_AMENDMENT:
            raise Unsafe("the change is large")

        self._taken_out = old.amendment or NO_AMENDMENT
        old_rows = rows[rows < len(old.tables.observations)]
        if old.tables.observations.enabled[old_rows].any():
            as_they_were = Excerpt(old.problem, old.unknowns, old.columns, old_rows)
            self._taken_out += Amendment.of_excerpt(as_they_were, old.linearised_at, -1.0)

    def _are_all_new(self, stations: Ints) -> bool:
        """Then their observations are new too, and included already, which spares a pass over the old ones."""
        old, enabled = self._old.tables, self._problem.tables.observations.enabled
        new_rows = slice(len(old.observations), None)
        return bool((stations >= len(old.stations)).all() and (self._is_touched[new_rows] >= enabled[new_rows]).all())

    def solve(self, at: Estimate) -> tuple[Amendment, Amended]:
        """Linearised `at` this estimate, in which new sets of directions first get their orientations."""
        excerpt = self.excerpt
        assert self._taken_out
        is_new_set = self._columns.extra[excerpt.extras] >= self._old.columns.count
        if is_new_set.any():
            orientations = excerpt.equations.first_estimate(excerpt.geometry(at.xyz)).extra
            at.extra[excerpt.extras[is_new_set]] = orientations[is_new_set]
        amendment = self._taken_out + Amendment.of_excerpt(excerpt, at, 1.0)
        if len(amendment.columns) > LARGEST_AMENDMENT:
            raise Unsafe("many updates have piled up")
        if self._marginal is None or not np.array_equal(self._marginal.columns, amendment.columns):
            self._marginal = Marginal(self._old.base, amendment.columns)
        return amendment, self._marginal.amended(amendment, self._live)


def extended_columns(old: State, unknowns: Unknowns) -> Columns:
    """Unknowns keep their columns, and new ones get the next."""
    station = np.pad(
        old.columns.station, ((0, len(unknowns.free) - len(old.columns.station)), (0, 0)), constant_values=-1
    )
    extra, count = _with_new_sets(old, unknowns, old.columns.extra, -1), old.columns.count
    for column, is_unknown in ((station, unknowns.free), (extra, unknowns.node_size[len(unknowns.free) :] > 0)):
        column[~is_unknown] = -1
        new = np.flatnonzero(is_unknown & (column < 0))
        column.ravel()[new] = np.arange(count, count + len(new))
        count += len(new)
    return Columns(station, extra, count)


def _with_new_sets(old: State, unknowns: Unknowns, extra: Floats | Ints, filler: int) -> Any:
    """Among the extra unknowns, new sets stand after the old ones and before the parameters."""
    old_sets = len(old.unknowns.set_used)
    return np.insert(extra, old_sets, np.full(len(unknowns.set_used) - old_sets, filler))


def _linearisation_point(old: State, unknowns: Unknowns, xyz: Floats, placed: Ints) -> Estimate:
    """That of the stored factor, and `xyz` for the stations that are new or `placed`."""
    before = old.linearised_at
    at = Estimate(np.r_[before.xyz, xyz[len(before.xyz) :]], _with_new_sets(old, unknowns, before.extra, 0))
    at.xyz[placed] = xyz[placed]
    return at


def _take_step(tables: Tables, at: Estimate, columns: Columns, step: Floats, longest_m: float) -> tuple[Estimate, Ints]:
    """The estimate after a step, and the stations that must be linearised again."""
    axes = frames_at(tables.space, at.xyz)
    estimate = advance(tables.space, at, axes, columns, step)
    motion = estimate.xyz - at.xyz
    distance = abs(motion).ravel()
    if not distance.max(initial=0) < _LOST_M:
        raise Unsafe("the approximate coordinates are far off")
    ends = tables.observations.ends[np.flatnonzero(strained(tables.observations, at.xyz, axes[:, 2], motion))]
    stale = np.union1d(ends[ends >= 0], np.flatnonzero(distance > longest_m) // 3)
    return estimate, stale[(columns.station[stale] >= 0).any(1)]


def _check_parameters(unknowns: Unknowns, extra_step: Floats) -> None:
    if parameters_strained(unknowns, extra_step):
        raise Unsafe("a systematic parameter has changed much")
