"""The stated network and its decisions, as they would be without some steps of its history."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from bignet._errors import InputError, bad_input, some
from bignet._jit import Ints
from bignet._notices import gathering, warn
from bignet.blocks.portions import Portion
from bignet.decisions.history import NO_ROWS, Edit, History, Step, concerning_any, difference
from bignet.decisions.record import Decision, Decisions
from bignet.equations.prior import Prior
from bignet.equations.problem import Problem
from bignet.network.journal import TABLE_TYPES, replay, restored_table
from bignet.network.tables import InputFile, Stations, Tables, lookup
from bignet.options.adjusting import Options
from bignet.storage.history import campaigns_of
from bignet.updates.campaign import among, with_rows
from bignet.updates.edits import edited, with_only


def restated(history: History, present: Problem) -> tuple[Problem, Ints]:
    """The first network with all that stands in `history` done to it, and the serials of its observations."""
    problem = _origin(history, present)
    serials, steps = np.arange(len(problem.stated.observations)), _Steps(history)
    standing = history.standing()
    for step in history.steps[1:]:
        if step not in standing:
            steps.pass_over(step)
            continue
        try:
            with gathering() as notices:
                problem, serials = steps.redo(step, problem, serials)
                notices.withdraw(lambda _: True)  # they were given when the step was made
        except InputError as error:
            cause = f"step {step.number} cannot stand without what is withdrawn, so withdraw that too: {error}"
            raise bad_input("withdraw", cause) from error
    if steps.lapsed:
        warn("lapsed", f"What later steps did to {some(steps.lapsed)} lapses, as the withdrawal takes those away.")
    decisions = _in_force(history, problem.stated, serials)
    decisions = concerning_any(each.within(serials) for each in decisions)
    return replace(
        problem, stated=replace(problem.stated, notices=present.stated.notices), decisions=decisions
    ), serials


def _origin(history: History, present: Problem) -> Problem:
    files, first = history.origin, history.steps[0]
    if "blocks" in files:
        whole = Portion.merged([Portion.of(each.arrays()) for each in files["blocks"]])
        tables = Tables(restored_table(Stations, files["stations"][0].arrays()), whole.observations, whole.covariances)
    else:
        tables = Tables(**{name: replay(table, files[name]) for name, table in TABLE_TYPES.items()})
    priors = tuple(map(Prior.from_bundle, files["priors"]))
    return Problem(_as_read(tables, first, present.stated), priors, Options(**history.options), step=present.step)


def _as_read(tables: Tables, step: Step, like: Tables) -> Tables:
    inputs, marks = tuple(InputFile(**each) for each in step.inputs), tuple((name, words) for name, words in step.marks)
    return replace(tables, inputs=inputs, marks=marks, space=like.space, reference=like.reference)


def _in_force(history: History, stated: Tables, serials: Ints) -> Decisions:
    """Those that a standing step made and none has ended."""
    standing, edits = history.standing(), history.edits_in_force()
    ended: list[Decision] = []
    for step in history.steps:
        if step in standing:
            undone = [edit.observation for k, edit in enumerate(step.edits) if (step.number, k) not in edits]
            rows = serials[among(stated.observations.ids, undone)] if undone else NO_ROWS
            ended += (
                each if each.rows is None else replace(each, rows=np.setdiff1d(each.rows, rows)) for each in step.ended
            )
        else:  # what it ended comes back, unless a later review would have ended that too
            reviewers = {name for later in standing if later.number > step.number for name in later.reviewers}
            ended += (each for each in step.ended if each.author in reviewers)
    return difference(tuple(each for step in standing for each in step.made), ended)


class _Steps:
    """Does steps again to a network that may lack some of what they name."""

    def __init__(self, history: History) -> None:
        self._edits, self._campaigns = history.edits_in_force(), campaigns_of(history)
        self._former: dict[str, str] = {}  # the ids that withdrawn edits gave, and the ids that those stations had
        self._split_off: set[str] = set()
        self._spare: list[Stations] = []  # those that withdrawn campaigns listed
        self.lapsed: list[str] = []

    def pass_over(self, step: Step) -> None:
        self._forget(step.edits)
        if campaign := self._campaigns.get(step.number):
            own = campaign.stations.take(np.flatnonzero(campaign.stations.listed))
            self._spare.insert(0, replace(own, held=own.held & False))

    def _forget(self, edits: Sequence[Edit]) -> None:
        for edit in edits:
            if edit.action == "rename":
                self._former[edit.value] = str(edit.station)
            elif edit.action == "split":
                self._former[edit.value["into"]] = str(edit.station)
                self._split_off.add(edit.value["into"])

    def _present(self, names: list[str], stations: Stations) -> list[str]:
        """The ids that these stations have without the withdrawn edits."""
        for _ in self._former:
            is_known = lookup(pa.array(names, pa.string()), stations.ids) >= 0
            found = [
                name if known else self._former.get(name, name) for name, known in zip(names, is_known, strict=True)
            ]
            if names == (names := found):
                break
        return names

    def redo(self, step: Step, problem: Problem, serials: Ints) -> tuple[Problem, Ints]:
        if step.is_planned:
            raise bad_input("plan", "its planned values rest on the solution that it was added to")
        own = [edit for k, edit in enumerate(step.edits) if (step.number, k) in self._edits]
        self._forget([edit for k, edit in enumerate(step.edits) if (step.number, k) not in self._edits])

        def edits(problem: Problem, actions: tuple[str, ...]) -> list[Edit]:
            return self._usable([edit for edit in own if edit.action in actions], problem.stated)

        def campaign_for(problem: Problem) -> Tables | None:
            nonlocal serials
            if step.first_serial is None:
                return None
            campaign = self._campaign(step, own, problem.stated)
            added = ~among(campaign.observations.ids, [edit.observation for edit in step.edits])
            serials = np.r_[serials, step.first_serial + np.arange(added.sum())]
            return campaign

        outcome = edited(problem, edits, campaign_for)
        return outcome.problem, serials if outcome.kept is None else serials[outcome.kept]

    def _usable(self, edits: list[Edit], stated: Tables) -> list[Edit]:
        def existing(names: list[str], ids: pa.Array) -> list[bool]:
            is_known: list[bool] = (lookup(pa.array(names, pa.string()), ids) >= 0).tolist()
            return is_known

        stations, of_stations = stated.stations, [edit for edit in edits if edit.station is not None]
        names, found = self._present([str(edit.station) for edit in of_stations], stations), []
        for edit, name, known in zip(of_stations, names, existing(names, stations.ids), strict=True):
            if name != edit.station and edit.station in self._split_off:  # it must not befall the station that stayed
                raise bad_input(edit.action, f"{edit.station} is no longer a station of its own")
            if known and edit.action == "split":
                ids = stated.observations.ids
                left = ids.filter(among(ids, edit.value["observations"])).to_pylist()
                edit = edit._replace(value=edit.value | {"observations": left})
            if not known:
                self.lapsed.append(name)
            elif not (edit.action == "rename" and name == edit.value):
                found.append(edit._replace(station=name))
        for edit in (edit for edit in edits if edit.station is None):
            if edit.action == "datum" and edit.value["stations"]:
                edit = edit._replace(value=edit.value | {"stations": self._present(edit.value["stations"], stations)})
            found.append(edit)
        return found

    def _campaign(self, step: Step, edits: list[Edit], stated: Tables) -> Tables:
        """Without the rows that no longer replace any, and with the stations that it needs of withdrawn campaigns."""
        campaign = _as_read(self._campaigns[step.number], step, stated)
        ids, stations = campaign.observations.ids, campaign.stations
        replacing = among(ids, [edit.observation for edit in step.edits])
        if replacing.any():
            in_force, is_there = (
                among(ids, [edit.observation for edit in edits]),
                lookup(ids, stated.observations.ids) >= 0,
            )
            self.lapsed += ids.filter(in_force & ~is_there).to_pylist()
            campaign = with_only(campaign, np.flatnonzero(~replacing | (in_force & is_there)))

        relisted = [edit.station for edit in step.edits if edit.action == "replace" and edit.station]
        standing = {edit.station for edit in edits if edit.action == "replace"}
        withdrawn = [name for name in relisted if name not in standing]
        unlisted = among(stations.ids, withdrawn)
        coordinates = {name: getattr(stations, name) for name in ("geodetic", "xyz", "geoid")}
        stations = replace(
            stations, ids=pa.array(self._present(stations.ids.to_pylist(), stated.stations), pa.string()),
            listed=stations.listed & ~unlisted, held=stations.held & ~unlisted[:, None],
            **{name: np.where(unlisted[:, None], np.nan, own) for name, own in coordinates.items()},
        )  # fmt: skip
        is_new, ends = lookup(stations.ids, stated.stations.ids) < 0, campaign.observations.ends
        for spare in self._spare:
            place = lookup(stations.ids, spare.ids)
            rows = np.flatnonzero(is_new & ~stations.listed & (place >= 0))
            stations = with_rows(stations, rows, spare.take(place[rows]))
        was_listed = self._campaigns[step.number].stations.listed & ~among(stations.ids, relisted)
        needed = np.flatnonzero(~is_new | was_listed | np.isin(np.arange(len(stations)), ends))
        ends = np.where(ends < 0, -1, np.searchsorted(needed, ends)).astype(np.int32)
        stations, observations = stations.take(needed), replace(campaign.observations, ends=ends)
        same = np.append(lookup(stations.ids, stations.ids), -1)[ends]
        if names := observations.ids.filter(((same == np.roll(same, 1, axis=1)) & (same >= 0)).any(1)).to_pylist():
            raise bad_input("campaign", f"{some(names)} would join a station to itself")
        return replace(campaign, stations=stations, observations=observations)
