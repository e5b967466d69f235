"""The edits that a user's changes stand for, checked against the network as it stands when their turn comes."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._errors import bad_input, some
from bignet._jit import Flags
from bignet._notices import warn
from bignet.decisions.history import Edit
from bignet.equations.excerpt import touching
from bignet.equations.problem import Problem
from bignet.network.names import rows_of
from bignet.network.selection import component_mask, find_rows
from bignet.network.tables import Tables, lookup
from bignet.options.updating import Changes
from bignet.results.state import State
from bignet.results.velocities import estimated_velocities
from bignet.updates.campaign import among, elsewhere, is_weighting, replacements


class AskedEdits:
    """It is called as `edited` calls its `edits`, and keeps what it gave."""

    def __init__(self, state: State, changes: Changes, campaign: Tables | None) -> None:
        self._state, self._changes, self._campaign = state, changes, campaign
        self.given: list[Edit] = []

    def __call__(self, problem: Problem, actions: tuple[str, ...]) -> list[Edit]:
        edits: list[Edit] = getattr(self, f"_{actions[0]}")(problem)
        self.given += edits
        return edits

    def _rename(self, problem: Problem) -> list[Edit]:
        for old, new in self._changes.rename.items():
            if not isinstance(new, str) or not new.strip() or new != new.strip() or new == old:
                raise bad_input("rename", f"{old!r} needs a new id, without spaces around it, not {new!r}")
        return [Edit("rename", old, new) for old, new in self._changes.rename.items()]

    def _split(self, problem: Problem) -> list[Edit]:
        edits, stations = [], problem.stated.stations
        for text, words in self._changes.split.items():
            halves = [(text[:k], text[k + 1 :]) for k, letter in enumerate(text[:-1]) if letter == ":"]
            if not (known := [pair for pair in halves if among(stations.ids, pair[:1]).any()]):
                raise bad_input("split", f"{text!r} is not OLD:NEW with a station of the result as OLD")
            old, new = known[-1]
            there = touching(problem.stated, find_rows([old], stations.ids, "station", "split"))
            near = problem.stated.observations.take(np.flatnonzero(there))
            chosen = np.zeros(len(near), np.bool_)
            for word in words:
                found = (among(column, [word]) for column in (near.ids, near.session, near.group))
                if (members := next((each for each in found if each.any()), None)) is None:
                    raise bad_input("split", f"no observation at {old} has the id, session or group {word!r}")
                chosen |= members
            if chosen.all() or not chosen.any():
                raise bad_input("split", f"name some of the observations at {old}, but not all; those go to {new}")
            edits.append(Edit("split", old, {"into": new, "observations": near.ids.filter(chosen).to_pylist()}))
        return edits

    def _replace(self, problem: Problem) -> list[Edit]:
        if not self._changes.replace or not self._campaign:
            return []
        if not (edits := replacements(problem.stated, self._campaign)):
            raise bad_input("replace", "no station or observation of the campaign has an id of the result")
        own = self._campaign.observations.ids.filter(~is_weighting(self._campaign.observations))
        if names := own.filter(~among(own, [edit.observation for edit in edits])).to_pylist():
            text = f"The result has no observation with the id of {some(names)}, so they are added, and replace none."
            warn("not_replaced", text, count=len(names), observations=names[:1000])
        return edits

    def _remove_station(self, problem: Problem) -> list[Edit]:
        return [Edit("remove_station", name) for name in dict.fromkeys(self._changes.remove_station)]

    def _hold(self, problem: Problem) -> list[Edit]:
        changes, stations = self._changes, problem.stated.stations
        if not (changes.fix or changes.fix_adjusted or changes.release):
            return []
        fix, here, release = (
            component_mask(getattr(changes, name), stations, name) for name in ("fix", "fix_adjusted", "release")
        )

        def refuse(argument: str, bad: Any, cause: str) -> None:
            if bad.any():
                raise bad_input(argument, f"{some(stations.names(np.flatnonzero(bad)))}: {cause}")

        refuse("release", release.any(1) & ~(release & stations.held).any(1), "not held")
        refuse("release", (release & (fix | here)).any(1), "also to be held")
        for prior in problem.priors:
            by_prior = np.zeros_like(release)
            by_prior[prior.stations] = prior.held
            if problem.options.densify:
                is_control = np.isin(np.arange(len(here)), prior.stations)
                refuse("fix_adjusted", here.any(1) & is_control, "is published control")
            cause = f"held in {prior.name}, which has no information to free it with"
            refuse("release", (release & by_prior).any(1), cause)
        if self._campaign and changes.fix:
            rows, relisted = lookup(self._campaign.stations.ids, stations.ids), np.zeros_like(fix)
            again = self._campaign.stations.take(np.flatnonzero(rows >= 0))
            relisted[rows[rows >= 0]] = elsewhere(stations.take(rows[rows >= 0]), again)
            cause = "the campaign lists it at other coordinates; to hold it there, ask to replace it (--replace)"
            refuse("fix", (fix & relisted).any(1), cause)

        def edits(action: Any, chosen: Flags, places: list[Any] | None = None) -> list[Edit]:
            rows = np.flatnonzero(chosen.any(1))
            values = [{"components": "".join(np.array([*"enu"])[chosen[row]])} for row in rows]
            values = [value | at for value, at in zip(values, places, strict=True)] if places else values
            return [Edit(action, name, value) for name, value in zip(stations.names(rows), values, strict=True)]

        return edits("release", release) + edits("hold", fix) + edits("hold", here, self._adjusted(problem, here))

    def _adjusted(self, problem: Problem, chosen: Flags) -> list[Any]:
        """Latitude, longitude, height and any velocity of the chosen stations, as the old solution estimated them."""
        state, rows = self._state, np.flatnonzero(chosen.any(1))
        if not len(rows):
            return []
        stations, space = problem.stated.stations.take(rows), problem.stated.space
        old = rows_of(stations.ids, renamed_ids(state.problem.stated, self._changes))
        if new := stations.named(old < 0):
            raise bad_input("fix_adjusted", f"{some(new)}: new, and not adjusted yet")
        estimated = (chosen[rows] & state.unknowns.free[old])[:, [1, 0, 2]]
        estimated[:, :2] |= estimated[:, :2].any(1, keepdims=True) & np.isnan(stations.geodetic[:, :2])
        geodetic = space.to_geodetic(state.estimate.xyz[old]) / space.table_unit
        found = {"at": np.where(estimated, geodetic, np.nan)}
        if state.problem.options.velocities:  # a held component keeps its given velocity, so this must become that
            found["velocity"] = np.where(chosen[rows], estimated_velocities(state)[old], np.nan)
        lists = {
            key: np.where(np.isnan(own), np.array(None), own.astype(object)).tolist() for key, own in found.items()
        }
        return [{key: own[k] for key, own in lists.items()} for k in range(len(rows))]

    def _datum(self, problem: Problem) -> list[Edit]:
        changes = self._changes
        edits = [
            Edit("end_parameters", value=group) for group in changes.remove_group if group in problem.options.estimate
        ]
        for edit in edits:
            text = f"The systematic parameters of {edit.value} go with it, until this step is withdrawn."
            warn("parameters_ended", text)
        if changes.free is not None or changes.datum is not None:
            stations = [] if changes.datum is None and changes.free is False else changes.datum
            edits.append(Edit("datum", value={"free": changes.free is not False, "stations": stations}))
        return edits


def renamed_ids(stated: Tables, changes: Changes) -> Any:
    """The ids of its stations after the renaming. One that is merged into a station that keeps its id has none."""
    ids = stated.stations.ids
    if not changes.rename:
        return ids
    old, new = (pa.array(list(each), pa.string()) for each in (changes.rename, changes.rename.values()))
    stays = (rows_of(new, ids) >= 0) & ~among(new, old.to_pylist())
    place = lookup(ids, old)
    return pc.if_else(place >= 0, pc.if_else(stays, "", new).take(np.maximum(place, 0)), ids)
