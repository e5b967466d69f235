"""Likely mistakes in a campaign, at a cost that depends on the campaign alone."""

from contextlib import suppress

import numpy as np

from bignet._errors import Notice, SingularError, some
from bignet._jit import Floats
from bignet._notices import warn
from bignet.equations.excerpt import Excerpt, cut_out, touching
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Unknowns
from bignet.network.selection import component_mask
from bignet.quality import screening
from bignet.results.state import State
from bignet.solving.start import placed_stations
from bignet.updates.changes import Changed
from bignet.updates.stored_factor import extended_columns


def campaign_findings(old: State, problem: Problem, unknowns: Unknowns, xyz: Floats) -> list[Notice]:
    """Findings about a campaign, among the observations and stations next to it."""
    tables, count = problem.tables, len(old.tables.observations)
    if len(tables.observations) == count or problem.options.plan:
        return []
    ends = tables.observations.ends[count:]
    rows = np.flatnonzero(touching(tables, ends[ends >= 0]))
    near, stations = cut_out(tables, rows)
    excerpt = Excerpt(problem, unknowns, extended_columns(old.columns, unknowns), np.arange(count, len(ends) + count))
    geometry, offsets = excerpt.geometry(xyz), np.zeros(len(ends))
    with suppress(SingularError):  # the solution will say so
        excerpt.equations.linearise(geometry, excerpt.equations.first_estimate(geometry).extra, offsets=offsets)
    new = stations >= len(old.tables.stations)
    return [
        *screening.repeated_observations(near, rows >= count),
        *screening.gross_misclosures(excerpt.equations.tables, geometry.xyz, offsets),
        *screening.similar_ids(near.stations, new),
        *screening.coincident_stations(near.stations, xyz[stations], placed_stations(problem, unknowns)[stations], new),
    ]


def warn_of_campaign(old: State, changed: Changed, unknowns: Unknowns) -> None:
    """What a campaign does that may not be meant."""
    tables, count, asked = changed.problem.tables, len(old.tables.observations), changed.asked
    sets = unknowns.set_of[count:]
    occupied = np.unique(tables.observations.ends[count:, 0][(sets >= 0) & (sets < len(old.unknowns.set_used))])
    named = component_mask(asked.fix, tables.stations, "fix") | component_mask(
        asked.fix_adjusted, tables.stations, "fix"
    )
    rows = changed.stations
    held = rows[(tables.stations.held[rows] & ~old.tables.stations.held[rows] & ~named[rows]).any(1)]
    for kind, stations, text in (
        (
            "shared_set",
            occupied,
            "The campaign's directions at {} share an earlier set's orientation. A new set-up needs a new `set`.",
        ),
        ("newly_held", held, "The campaign's stations table holds {}, which the result did not hold."),
    ):
        if names := tables.stations.names(stations):
            warn(kind, text.format(some(names)), count=len(names), stations=names)
