"""Solving a changed network with the stored factor.

Observations that changed are taken out of the normal equations as they went in, and put back as they now are. So are
all those of a station that has moved too far for their linearisation, until none has.
"""

from dataclasses import dataclass

import numpy as np

from bignet._jit import Floats, Ints
from bignet.equations.excerpt import Excerpt, touching, whole_clusters
from bignet.equations.linearity import strained
from bignet.equations.unknowns import Columns, Unknowns
from bignet.equations.whitened import Estimate
from bignet.geodesy.local_axes import frames_at
from bignet.network.journal import Journal
from bignet.network.tables import Tables
from bignet.results.state import State
from bignet.solving.amendment import NO_AMENDMENT, Amended, Amendment, Marginal, Unsafe
from bignet.solving.iteration import advance
from bignet.updates.changes import Changed

LARGEST_AMENDMENT = 1500  # columns; the dense algebra on more would cost about as much as factoring again
_ROUNDS = 12
_LONGEST_STEP_M = 1.0
_LOST_M = 1e3


@dataclass(frozen=True, eq=False)
class Amending:
    state: State
    solution: Amended
    excerpt: Excerpt  # the observations that were touched
    whole_step: Floats
    rounds: int


def extended_columns(old: Columns, unknowns: Unknowns) -> Columns:
    """Unknowns keep their columns, and new ones get the next."""
    count, maps = old.count, []
    for before, wanted in ((old.station, unknowns.free), (old.extra, unknowns.node_size[len(unknowns.free) :] > 0)):
        column = np.full(wanted.shape, -1, np.int32)
        column[: len(before)] = before
        column[~wanted] = -1
        new = np.flatnonzero(wanted & (column < 0))
        column.ravel()[new] = np.arange(count, count + len(new))
        count += len(new)
        maps.append(column)
    return Columns(maps[0], maps[1], count)


def _moved(tables: Tables, at: Estimate, columns: Columns, step: Floats) -> tuple[Estimate, Ints]:
    """The estimate after a step, and the stations that must be linearised again."""
    axes = frames_at(tables.space, at.xyz)
    estimate = advance(tables.space, at, axes, columns, step)
    motion = estimate.xyz - at.xyz
    if not abs(motion).max(initial=0) < _LOST_M:
        raise Unsafe("the approximate coordinates are far off")
    ends = tables.observations.ends[strained(tables.observations, at.xyz, axes[:, 2], motion)]
    stale = np.union1d(ends[ends >= 0], np.nonzero(abs(motion) > _LONGEST_STEP_M)[0])
    return estimate, stale[(columns.station[stale] >= 0).any(1)]


def amend(old: State, changed: Changed, unknowns: Unknowns, xyz: Floats, placed: Ints, journal: Journal) -> Amending:
    """`placed` are the old stations that `xyz` puts somewhere new. Raises `Unsafe` where refactoring is the way."""
    problem, tables, before = changed.problem, changed.problem.tables, old.linearised_at
    columns, count = extended_columns(old.columns, unknowns), len(old.tables.observations)
    at = Estimate(np.r_[before.xyz, xyz[len(before.xyz) :]], np.resize(before.extra, len(columns.extra)))
    at.xyz[placed] = xyz[placed]
    new_sets, live = columns.extra >= old.columns.count, columns.live()
    dirty = changed.reweighed(old)
    stale, rows, marginal = placed, np.full(1, -1), None
    for round_ in range(1, _ROUNDS + 1):
        if any(np.isin(prior.stations, stale).any() for prior in problem.priors):
            raise Unsafe("a station of a prior has moved")
        dirty |= touching(tables, stale)
        if not np.array_equal(rows, rows := whole_clusters(tables, dirty)):
            if len(rows) > 20 * LARGEST_AMENDMENT:
                raise Unsafe("the change is large")
            excerpt = Excerpt(problem, unknowns, columns, rows)
            if len(excerpt.columns) > LARGEST_AMENDMENT:
                raise Unsafe("the change is large")
            kept = (old.amendment or NO_AMENDMENT) + Amendment.of_excerpt(
                Excerpt(old.problem, old.unknowns, old.columns, rows[rows < count]), before, -1.0
            )
        if (fresh := new_sets[excerpt.extras]).any():
            at.extra[excerpt.extras[fresh]] = excerpt.equations.first_estimate(excerpt.geometry(at.xyz)).extra[fresh]
        amendment = kept + Amendment.of_excerpt(excerpt, at, 1.0)
        if len(amendment.columns) > LARGEST_AMENDMENT:
            raise Unsafe("many updates have piled up")
        if marginal is None or not np.array_equal(marginal.columns, amendment.columns):
            marginal = Marginal(old.base, amendment.columns)
        solution = marginal.amended(amendment, live)

        # Settle the touched stations first, which needs no pass over the factor.
        own = Estimate(at.xyz[excerpt.stations], at.extra[excerpt.extras])
        step = solution.step[np.searchsorted(amendment.columns, excerpt.columns)]
        estimate, stale = _moved(excerpt.equations.tables, own, excerpt.equations.columns, step)
        if len(stale):
            at.xyz[excerpt.stations[stale]] = estimate.xyz[stale]
            stale = excerpt.stations[stale]
            continue
        estimate, stale = _moved(tables, at, columns, step := solution.whole_step(columns.count))
        if not len(stale):
            state = State(problem, journal, columns, at, estimate, old.base, amendment)
            state.remember(unknowns)
            return Amending(state, solution, excerpt, step, round_)
        at.xyz[stale] = estimate.xyz[stale]
    raise Unsafe("the change is far from linear")
