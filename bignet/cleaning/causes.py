"""The mistakes that could have spoilt some observations. One mistake often spoils many."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from bignet._jit import Flags, Floats, Ints
from bignet.cleaning.evidence import Evidence
from bignet.network.kinds import KINDS, per_kind

Kind = Literal[
    "observation",
    "sight",  # all that was measured to one target from one set-up
    "line",  # all that was measured between two stations
    "set-up",  # all that was measured from one set-up, as when its station has the wrong name
    "session",
    "height",  # of the instrument or the antenna, for one set-up
    "target height",
    "centring",  # the set-up was somewhere else: off the mark, or on another
    "control",
]

_MOST_SCALARS = 48  # in a cause that lets each be wrong in its own way; a larger one is found piece by piece
# What a cause must explain beyond a single observation's critical value. Half of it is the logarithm of its prior odds.
_SHARED = 4.0
_CONTROL = 1.0
_GUESSED = 15.0  # nothing in the input says that these observations shared a set-up

_IS_VECTOR = per_kind("size") == 3
_IS_SIGHT = np.array(["ht" in kind.sight_columns for kind in KINDS])


class Cause(NamedTuple):
    kind: Kind
    members: Ints  # the observations that it could spoil, as places in the evidence
    station: int = -1
    axes: tuple[int, ...] = ()  # it shifts that station along these; without any, each scalar has its own error
    handicap: float = 0.0

    def dof(self, evidence: Evidence) -> int:
        return len(self.axes) or int(evidence.size[self.members].sum())

    def pattern(self, evidence: Evidence) -> tuple[Ints, Floats]:
        """Its scalars, and how a metre along each axis shifts them."""
        scalars = evidence.scalars(self.members)
        return scalars, evidence.at_station(self.station, scalars)[:, self.axes]


def possible_causes(evidence: Evidence, known: Flags, control: Mapping[int, tuple[int, ...]]) -> list[Cause]:
    """`known` says which stations have all their observations in the evidence, or are to be suspected regardless.

    `control` has the components that are held, or that a prior gives, by station.
    """
    causes = [Cause("observation", member) for member in np.arange(len(evidence))[:, None]]
    seen = set()
    for kind, members, station, axes, handicap in _shared(evidence, known):
        is_free_form = not axes
        if is_free_form and (len(members) < 2 or evidence.size[members].sum() > _MOST_SCALARS):
            continue
        if (key := (tuple(members), axes, -1 if is_free_form else station)) not in seen:
            seen.add(key)
            causes.append(Cause(kind, np.array(members), station, axes, handicap))
    for station, axes in control.items():
        causes.append(Cause("control", np.flatnonzero((evidence.ends == station).any(1)), station, axes, _CONTROL))
    return causes


def _shared(evidence: Evidence, known: Flags) -> Iterator[tuple[Kind, list[int], int, tuple[int, ...], float]]:
    """The likelier description of the same observations comes first."""
    observations, place = evidence.observations, evidence.place
    members = np.flatnonzero(known[evidence.ends[:, :2]].any(1))
    sets, groups = (column.take(place[members]).to_pylist() for column in (observations.set, observations.group))
    heights = np.nan_to_num(observations.sight[place[members], 0], nan=0.0).tolist()
    epochs = np.nan_to_num(observations.epoch[place[members]]).tolist()

    antennas, set_ups, sights, lines, sessions = (defaultdict[Any, list[int]](list) for _ in range(5))
    for member, set_, group, height, epoch in zip(members.tolist(), sets, groups, heights, epochs, strict=True):
        (a, b, _), code, session = evidence.ends[member].tolist(), evidence.kind[member], int(evidence.session[member])
        if b >= 0:
            lines[min(a, b), max(a, b)].append(member)
        if _IS_VECTOR[code]:
            for station in (a, b) if b >= 0 else (a,):
                antennas[station, session if session >= 0 else f"alone {member}", _SHARED].append(member)
            if session < 0 and b >= 0:
                antennas[a, (group, epoch, height), _GUESSED].append(member)
        elif _IS_SIGHT[code]:
            # Distances often carry no set, so the observations of a station are also taken regardless of it.
            for which in (set_, "any"):
                set_ups[a, (session, which, height), _SHARED if height or session >= 0 else _GUESSED].append(member)
                sights[a, b, (session, which, height)].append(member)
    for member in np.flatnonzero(evidence.session >= 0).tolist():
        sessions[evidence.session[member]].append(member)

    for (_, target, (*_, height)), own in sights.items():
        yield "sight", own, -1, (), _SHARED
        if len(own) > 1 and height:
            yield "target height", own, target, (2,), _SHARED
    for (station, _, handicap), own in (set_ups | antennas).items():
        if known[station]:
            is_antenna = bool(_IS_VECTOR[evidence.kind[own[0]]])
            if is_antenna or len(own) > 1:
                yield "height", own, station, (2,), handicap
            if len(own) > 1:
                yield "centring", own, station, (0, 1, 2), handicap if is_antenna else _SHARED
                yield "set-up", own, station, (), handicap if is_antenna else _SHARED
    for own in sessions.values():
        yield "session", own, -1, (), _SHARED
    for own in lines.values():
        yield "line", own, -1, (), _SHARED
