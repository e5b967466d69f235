"""Likely mistakes in a campaign, at a cost that depends on the campaign alone."""

from contextlib import suppress

import numpy as np

from bignet._errors import Notice, SingularError, some
from bignet._jit import Flags, Floats
from bignet._notices import warn
from bignet.equations.excerpt import Excerpt, cut_out, touching
from bignet.equations.unknowns import Columns, Unknowns
from bignet.network.selection import component_mask
from bignet.network.tables import Tables
from bignet.priors.marks import check_apart, marks_under_all_ids, observation_marks, overlap
from bignet.quality import screening
from bignet.results.state import State
from bignet.solving.start import placed_stations
from bignet.updates.campaign import SURELY_REPEATED
from bignet.updates.changes import Changed


def campaign_findings(old: State, changed: Changed, unknowns: Unknowns, xyz: Floats) -> list[Notice]:
    """Findings about a campaign, among the observations and stations next to it. Refuses what surely counts twice."""
    problem, own = changed.problem, np.sort(changed.edited.campaign_rows[changed.edited.campaign_rows >= 0])
    if not len(own) or problem.options.plan:
        return []
    tables = problem.tables
    ends = tables.observations.ends[own]
    rows = np.flatnonzero(touching(tables, ends[ends >= 0]))
    near, stations = cut_out(tables, rows)
    is_own = np.isin(rows, own)
    _check_not_repeated(near, is_own)
    nowhere = Columns(np.broadcast_to(np.int32(-1), xyz.shape), np.full(len(unknowns.node_size) - len(xyz), -1), 0)
    excerpt = Excerpt(problem, unknowns, nowhere, own)
    geometry, offsets = excerpt.geometry(xyz), np.zeros(len(ends))
    with suppress(SingularError):  # the solution will say so
        excerpt.equations.linearise(geometry, excerpt.equations.first_estimate(geometry).extra, offsets=offsets)
    new = changed.match.stations[stations] < 0 if changed.match else stations >= len(old.tables.stations)
    return [
        *screening.repeated_observations(near, is_own),
        *screening.gross_misclosures(excerpt.equations.tables, geometry.xyz, offsets),
        *screening.similar_ids(near.stations, new),
        *screening.coincident_stations(near.stations, xyz[stations], placed_stations(problem, unknowns)[stations], new),
    ]


def _check_not_repeated(near: Tables, is_own: Flags) -> None:
    """Each file is judged by itself, so that another does not hide it, and then all are together.

    One or two that are repeated are a finding, as they are within a network.
    """
    observations = near.observations
    own, others = (np.flatnonzero(chosen & observations.enabled) for chosen in (is_own, ~is_own))
    sizes = abs(observations.values[:, 0])  # a reversed one has the other sign
    is_equal = np.isin(sizes[own], sizes[others])
    if len(own) < SURELY_REPEATED or not is_equal.any():
        return
    marks, earlier = observation_marks(near, own), marks_under_all_ids(near, others)
    file = observations.source.indices.to_numpy()[own]
    parts = [file == each for each in np.unique(file[is_equal])]
    if not parts[0].all():
        parts.append(np.ones(len(own), np.bool_))
    for part in parts:
        found, rows = overlap(marks[part], earlier), own[part]
        if found.is_certain and found.shared.sum() >= SURELY_REPEATED:
            source = observations.source[int(rows[found.shared.argmax()])]
            check_apart(marks[part], earlier, source, "the result", observations.ids.take(rows))


def warn_of_campaign(old: State, changed: Changed, unknowns: Unknowns) -> None:
    """What a campaign does that may not be meant."""
    tables, added, asked = changed.problem.tables, changed.added, changed.asked
    sets = unknowns.set_of[added]
    is_shared = (sets >= 0) & np.isin(sets, np.delete(unknowns.set_of, added)) if (sets >= 0).any() else sets >= 0
    occupied = np.unique(tables.observations.ends[added[is_shared], 0])
    named = component_mask(asked.fix, tables.stations, "fix") | component_mask(
        asked.fix_adjusted, tables.stations, "fix"
    )
    rows = changed.stations
    held = rows[(tables.stations.held[rows] & ~old.tables.stations.held[rows] & ~named[rows]).any(1)]
    to_hold = np.unique(np.nonzero(named)[0]) if named.any() else rows[:0]
    for kind, stations, text in (
        (
            "shared_set",
            occupied,
            "The campaign's directions at {} share an earlier set's orientation. A new set-up needs a new `set`.",
        ),
        ("newly_held", held, "The campaign's stations table holds {}, which the result did not hold."),
        (
            "held_unobserved",
            to_hold[~unknowns.observed[to_hold].any(1)],
            "Nothing observes {}, which is now held, and so published with an uncertainty of zero.",
        ),
    ):
        if names := tables.stations.names(stations):
            warn(kind, text.format(some(names)), count=len(names), stations=names)
