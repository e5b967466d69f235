"""A network's rows, a few clusters at a time.

A caller that needs each row only once then never holds the design matrix, and a piece stays in the processor's cache.
"""

from dataclasses import replace

import numpy as np

from bignet._jit import Floats, Ints, over_ranges
from bignet.equations.layout import Layout, Ranking, observation_links
from bignet.equations.moving import Moving
from bignet.equations.problem import Problem
from bignet.equations.rows import Request, WhitenedRows
from bignet.equations.unknowns import Columns, Unknowns
from bignet.linalg.indexing import group_by, owners, spans, starts
from bignet.models.geometry import Geometry
from bignet.network.clusters import find_clusters


class Piecemeal:
    """For a `problem` without priors or estimated velocities, linearised at `geometry` and `extra`."""

    def __init__(self, problem: Problem, unknowns: Unknowns, order: Ints, geometry: Geometry, extra: Floats) -> None:
        self._problem, self._unknowns, tables = problem, unknowns, problem.tables
        self.observations = tables.observations
        self._ranking, self.columns = Ranking.of(order, unknowns.node_size), Columns.of(unknowns, order)
        used = np.flatnonzero(tables.observations.enabled).astype(np.int32)
        self._request = Request.at(tables.space, geometry, extra, self.columns, Moving.of(problem, unknowns, used))

        self._members, self._member_start, self._terms = used, None, None
        self.first_columns = self._first_columns(used)  # of each cluster; the count of columns for one that has none
        if len(tables.covariances):
            count, cluster = find_clusters(tables.covariances, tables.observations.enabled)
            self._member_start, places = group_by(cluster, count)
            self._members = used[places]
            self.first_columns = np.minimum.reduceat(self.first_columns[places], self._member_start[:-1])
            cluster_of = np.full(len(tables.observations), count, np.int32)
            cluster_of[used] = cluster
            self._terms = group_by(cluster_of[tables.covariances.observations[:, 0]], count + 1)

    def _first_columns(self, used: Ints) -> Ints:
        none, ends = np.int32(self.columns.count), self.observations.ends
        east, north, up = np.where(self.columns.station < 0, none, self.columns.station).T
        of_station = np.append(np.minimum(np.minimum(east, north), up), none)  # in both, the last is for -1
        of_extra = np.append(np.where(self.columns.extra < 0, none, self.columns.extra), none)
        first = np.full(len(used), none)

        def fill(start: int, stop: int) -> None:
            rows, own = used[start:stop], first[start:stop]
            for column in (*of_station.take(ends.take(rows, 0)).T, *of_extra.take(self._unknowns.extras(rows)).T):
                np.minimum(own, column, out=own)

        over_ranges(len(used), fill)
        return first

    def rows(self, clusters: Ints) -> WhitenedRows:
        """Filled."""
        problem, tables = self._problem, self._problem.tables
        if self._member_start is None or self._terms is None:
            used, cluster = self._members.take(clusters), np.arange(len(clusters), dtype=np.int32)
        else:
            used, cluster = _listed(self._member_start, self._members, clusters)
            own = tables.covariances.take(_listed(*self._terms, clusters)[0])
            problem = Problem(replace(tables, covariances=own), (), problem.options)
        links = observation_links(tables.observations, self._unknowns, used, cluster, len(clusters))
        rows = WhitenedRows(problem, self._unknowns, self.columns, Layout(links, self._ranking), used, cluster)
        rows.fill(self._request)
        return rows


def _listed(start: Ints, items: Ints, chosen: Ints) -> tuple[Ints, Ints]:
    """The items of the chosen lists, and for each the place of its list among those."""
    lengths = start[chosen + 1] - start[chosen]
    return items[spans(start[chosen], lengths)], owners(starts(lengths))
