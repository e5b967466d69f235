"""Whether each connected part of a network is tied down, judged from its observation types alone."""

import numpy as np

from bignet._errors import LooseError, SingularError, counted, some
from bignet._jit import Flags, Ints
from bignet.equations.problem import Problem
from bignet.equations.unknowns import OBSERVES, Unknowns
from bignet.linalg.graphs.connection import connected
from bignet.linalg.indexing import group_by
from bignet.network.kinds import CODE, KINDS, per_kind
from bignet.network.tables import Stations
from bignet.priors.freedom import prior_ties

_ORIENTING = [code for name, code in CODE.items() if name == "gnss" or name.endswith(("azimuth", "bearing"))]
_UNSCALED = [code for code, kind in enumerate(KINDS) if kind.angular and kind.observes == "en"]
_PARTS_SHOWN = 8


def ties(problem: Problem) -> tuple[Ints, Ints]:
    """The stations and type of each observation, and of observations that tie stations as the priors do."""
    observations = problem.tables.observations
    ends, kind = [observations.ends.compress(observations.enabled, 0)], [observations.kind[observations.enabled]]

    for name, stations in (tie for prior in problem.priors for tie in prior_ties(prior, problem.tables.space)):
        ends.append(np.pad(stations, ((0, 0), (0, 3 - stations.shape[1])), constant_values=-1))
        kind.append(np.full(len(stations), CODE[name], np.int8))
    return np.concatenate(ends), np.concatenate(kind)


def check_datum(problem: Problem, unknowns: Unknowns) -> None:
    """The Earth's curvature ties a loose network down feebly, so a test on the matrix alone would let some pass."""
    tables, (ends, kind) = problem.tables, ties(problem)
    absolute = (per_kind("ends") == 1)[kind]
    anchored = tables.stations.held.copy()
    np.logical_or.at(anchored, ends[absolute, 0], OBSERVES[kind[absolute]])
    loose: list[tuple[Ints, str]] = []

    def report(bad: Flags, part: Ints, remedy: str) -> None:
        start, members = group_by(part, len(bad))
        loose.extend((members[start[k] : start[k + 1]], remedy) for k in np.flatnonzero(bad))

    count, part = connected(len(anchored), ends.compress(OBSERVES[:, 0][kind], 0))

    def total(stations: Flags | Ints) -> Ints:
        return np.bincount(part[stations], minlength=count)

    east, north = total(anchored[:, 0]), total(anchored[:, 1])
    shifts = (total(unknowns.free[:, 0]) > 0) & (east == 0) | (total(unknowns.free[:, 1]) > 0) & (north == 0)
    report(shifts, part, "can shift horizontally: hold one in e and n, or observe a position")
    turns = total(ends[:, 0][np.isin(kind, _ORIENTING)]) == 0
    scales = total(ends[:, 0][OBSERVES[:, 0][kind] & ~absolute & ~np.isin(kind, _UNSCALED)]) == 0
    short = ~shifts & (np.bincount(part) > 1) & (east + north < 2 + turns.astype(int) + scales)
    report(short & turns & ~scales, part, "can rotate: hold a second one, or observe an azimuth or a baseline")
    report(short & scales & ~turns, part, "can change scale: hold a second one, or observe a distance")
    report(short & scales & turns, part, "can rotate and change scale: hold a second one")

    count, part = connected(len(anchored), ends.compress(OBSERVES[:, 2][kind], 0))
    rises = (total(unknowns.free[:, 2]) > 0) & (total(anchored[:, 2]) == 0)
    report(rises, part, "can shift vertically: hold one in u, or observe a height")

    if loose:
        raise incomplete_datum(tables.stations, loose)


def incomplete_datum(stations: Stations, loose: list[tuple[Ints, str]]) -> SingularError:
    """From the stations of each loose part, and how it can move."""
    groups = [(stations.names(rows), motion) for rows, motion in loose[:_PARTS_SHOWN]]
    lines = [f"{counted(len(names), 'station')} ({some(names)}) {motion}" for names, motion in groups]
    lines += [f"and {counted(len(loose) - len(groups), 'more motion')}"] if len(loose) > len(groups) else []
    message = "\n  ".join(["the network is singular, as its datum is incomplete:", *lines])
    names = stations.names(np.unique(np.concatenate([rows for rows, _ in loose])))
    return LooseError(f"{message}\nOr adjust it as a free network (--free).", names)
