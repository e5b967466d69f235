"""The stated network and its decisions, as they would be without some steps of its history."""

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
from bignet.updates.campaign import among, is_weighting, with_rows
from bignet.updates.edits import edited, with_only
from bignet.updates.withdrawing.former_ids import FormerIds, IdChange, IdMoves, IdTrail
from bignet.updates.withdrawing.taking_out import taken_out

_ID_CHANGES = ("rename", "split", "remove_station")  # in the order in which a step makes them


def restated(history: History, present: Problem) -> tuple[Problem, Ints, list[IdTrail] | None]:
    """The network with all that stands in `history`, the serials of its observations, and the steps done again."""
    campaigns = campaigns_of(history)
    shortcut = taken_out(history, present, campaigns)
    problem, serials, trail = (*shortcut, None) if shortcut else _done_again(history, present, campaigns)
    decisions = _in_force(history, problem.stated, serials)
    decisions = concerning_any(each.within(serials) for each in decisions)
    stated = replace(problem.stated, notices=present.stated.notices)
    return replace(problem, stated=stated, decisions=decisions), serials, trail


def _done_again(
    history: History, present: Problem, campaigns: dict[int, Tables]
) -> tuple[Problem, Ints, list[IdTrail]]:
    problem = _origin(history, present)
    serials, steps = np.arange(len(problem.stated.observations)), _Steps(history, campaigns)
    standing = history.standing()
    for step in history.steps[1:]:
        steps.turn_to(step)
        if step not in standing:
            steps.pass_over(step, problem.stated)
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
    return problem, serials, steps.trail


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

    def __init__(self, history: History, campaigns: dict[int, Tables]) -> None:
        self._history, self._edits, self._campaigns = history, history.edits_in_force(), campaigns
        self._ids = FormerIds()
        self._spare: dict[int, Stations] = {}  # those that withdrawn campaigns listed, by step
        self._void: set[int] = set()  # the steps that were withdrawn when the present one was made
        self.lapsed: list[str] = []
        self.trail: list[IdTrail] = []

    def turn_to(self, step: Step) -> None:
        if step.withdrawn_steps or step.withdrawn_edits:
            then = replace(self._history, steps=self._history.steps[: self._history.steps.index(step) + 1])
            every = {(each.number, k) for each in then.steps for k in range(len(each.edits))}
            self._ids.go_by(every - set(then.edits_in_force()))
            self._void = {each.number for each in then.steps} - {each.number for each in then.standing()}

    def pass_over(self, step: Step, stated: Tables) -> None:
        for action in _ID_CHANGES:
            self._ids.enter(self._id_changes(step, action, stated.stations))
        if campaign := self._campaigns.get(step.number):
            own = campaign.stations.take(np.flatnonzero(campaign.stations.listed))
            self._spare[step.number] = replace(own, held=own.held & False)

    def redo(self, step: Step, problem: Problem, serials: Ints) -> tuple[Problem, Ints]:
        if step.is_planned:
            raise bad_input("plan", "its planned values rest on the solution that it was added to")
        own, done = [edit for k, edit in enumerate(step.edits) if (step.number, k) in self._edits], []

        def edits(problem: Problem, actions: tuple[str, ...]) -> list[Edit]:
            action, stations = actions[0], problem.stated.stations
            changes = self._id_changes(step, action, stations) if action in _ID_CHANGES else []
            found = self._usable([edit for edit in own if edit.action in actions], problem.stated)
            if action == "rename":
                found = self._renamings(found, changes, stations)
            done.extend(found)
            self._ids.enter(changes)
            return found

        def campaign_for(problem: Problem) -> Tables | None:
            nonlocal serials
            if step.first_serial is None:
                return None
            campaign = self._campaign(step, own, problem.stated)
            added = ~among(campaign.observations.ids, [edit.observation for edit in step.edits])
            serials = np.r_[serials, step.first_serial + np.arange(added.sum())]
            return campaign

        outcome = edited(problem, edits, campaign_for)
        meaning = {then: now for then, now in self._ids.meaning.items() if then not in self._ids.split_off}
        self.trail.append(IdTrail(step.number, IdMoves.of(done, problem.stated.stations), meaning))
        return outcome.problem, serials if outcome.kept is None else serials[outcome.kept]

    def _id_changes(self, step: Step, action: str, stations: Stations) -> list[IdChange]:
        edits = {(step.number, k): edit for k, edit in enumerate(step.edits) if edit.action == action}
        names = [edit.value["into"] if action == "split" else edit.value or "" for edit in edits.values()]
        there = _existing(names, stations) if action == "rename" else set()
        borne = {
            name for name in names if name in self._ids.meaning or (name in there and not self._ids.was_free(name))
        }
        borne -= {edit.station for edit in edits.values()}
        changes = []
        for (key, edit), name in zip(edits.items(), names, strict=True):
            merges = action == "rename" and name in borne
            changes.append(IdChange(key, action, str(edit.station), name, merges, key in self._edits))
            borne.add(name)
        return changes

    def _renamings(self, edits: list[Edit], changes: list[IdChange], stations: Stations) -> list[Edit]:
        """A merger follows the station that it joined, and a mere renaming must not become one."""
        plain = {each.new for each in changes if not each.merges}
        staying = _existing(list(plain), stations) - {edit.station for edit in edits}
        if clashes := [edit.value for edit in edits if edit.value in staying]:
            raise bad_input("rename", f"another station would then have the id {some(clashes)}")
        meaning = {then: now for then, now in self._ids.meaning.items() if then not in plain}
        edits = [edit._replace(value=meaning.get(edit.value, edit.value)) for edit in edits]
        return [edit for edit in edits if edit.station != edit.value]

    def _usable(self, edits: list[Edit], stated: Tables) -> list[Edit]:
        of_stations, found = [edit for edit in edits if edit.station is not None], []
        names = self._ids.now([str(edit.station) for edit in of_stations], "station")
        there = _existing(names, stated.stations)
        for edit, name in zip(of_stations, names, strict=True):
            if name != edit.station and edit.station in self._ids.split_off:  # it must not befall the one that stayed
                raise bad_input(edit.action, f"{edit.station} is no longer a station of its own")
            if name not in there:
                self.lapsed.append(name)
                continue
            if edit.action == "split":
                ids = stated.observations.ids
                left = ids.filter(among(ids, edit.value["observations"])).to_pylist()
                edit = edit._replace(value=edit.value | {"observations": left})
            found.append(edit._replace(station=name))
        for edit in (edit for edit in edits if edit.station is None):
            if edit.action == "datum" and edit.value["stations"]:
                edit = edit._replace(value=edit.value | {"stations": self._ids.now(edit.value["stations"], "datum")})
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
        own = campaign.observations
        enabled = own.enabled & ~(is_weighting(own) & unlisted[own.ends[:, 0]])  # a row's sigmas go with it
        coordinates = {name: getattr(stations, name) for name in ("geodetic", "xyz", "geoid")}
        stations = replace(
            stations, ids=pa.array(self._ids.now(stations.ids.to_pylist(), "campaign"), pa.string()),
            listed=stations.listed & ~unlisted, held=stations.held & ~unlisted[:, None],
            **{name: np.where(unlisted[:, None], np.nan, own) for name, own in coordinates.items()},
        )  # fmt: skip
        is_new, ends = lookup(stations.ids, stated.stations.ids) < 0, campaign.observations.ends
        for spare in (own for number, own in reversed(self._spare.items()) if number not in self._void):
            place = lookup(stations.ids, spare.ids)
            rows = np.flatnonzero(is_new & ~stations.listed & (place >= 0))
            stations = with_rows(stations, rows, spare.take(place[rows]))
        was_listed = self._campaigns[step.number].stations.listed & ~among(stations.ids, relisted)
        needed = np.flatnonzero(~is_new | was_listed | np.isin(np.arange(len(stations)), ends))
        ends = np.where(ends < 0, -1, np.searchsorted(needed, ends)).astype(np.int32)
        stations, observations = stations.take(needed), replace(own, ends=ends, enabled=enabled)
        same = np.append(lookup(stations.ids, stations.ids), -1)[ends]
        if names := observations.ids.filter(((same == np.roll(same, 1, axis=1)) & (same >= 0)).any(1)).to_pylist():
            raise bad_input("campaign", f"{some(names)} would join a station to itself")
        return replace(campaign, stations=stations, observations=observations)


def _existing(names: list[str], stations: Stations) -> set[str]:
    wanted = pa.array(names, pa.string())
    return set(wanted.filter(lookup(wanted, stations.ids) >= 0).to_pylist()) if names else set()
