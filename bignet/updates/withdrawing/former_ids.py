"""Which station a step meant by an id, when the step is done again after other renamings than it was made after."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import pyarrow as pa

from bignet._errors import bad_input, some
from bignet.decisions.history import Edit
from bignet.network.tables import Stations, lookup

Key = tuple[int, int]  # of an edit: its step, and its place there


class IdChange(NamedTuple):
    """A renaming, split or removal."""

    key: Key
    action: str
    old: str  # as its step says it
    new: str  # empty for a removal
    merges: bool
    stands: bool


class IdMoves(NamedTuple):
    """What one step did to the stations' ids."""

    renamed: Sequence[tuple[str, str]] = ()
    joined: Sequence[str] = ()  # the stations that keep their ids, and take in others
    split: Sequence[tuple[str, str]] = ()

    @classmethod
    def of(cls, edits: Sequence[Edit], before: Stations) -> "IdMoves":
        renamed = {str(edit.station): edit.value for edit in edits if edit.action == "rename"}
        targets = pa.array([name for name in renamed.values() if name not in renamed], pa.string())
        joined = targets.filter(lookup(targets, before.ids) >= 0).to_pylist() if len(targets) else []
        split = [(str(edit.station), edit.value["into"]) for edit in edits if edit.action == "split"]
        return cls(tuple(renamed.items()), joined, split)


class IdTrail(NamedTuple):
    """Of a step that was done again."""

    step: int
    moves: IdMoves
    meaning: dict[str, str]  # the ids after it, by those that the stations had when it was made


class FormerIds:
    """It relates the ids as they were then, when a step was made, to those of the network that is being restated."""

    def __init__(self) -> None:
        self._changes: list[Sequence[IdChange]] = []
        self.go_by(())

    def go_by(self, void: Collection[Key]) -> None:
        """For the steps that follow, at whose time these edits were withdrawn."""
        self._void = void
        self.meaning: dict[str, str] = {}  # the id now, by the id then, where they differ
        self.split_off: set[str] = set()  # the ids then, of stations that are now part of another
        self._taken: set[str] = set()  # the ids now, of stations that did not have them then
        for changes in self._changes:
            self._follow(changes)

    def enter(self, changes: Sequence[IdChange]) -> None:
        """These were made at once, so that two stations may swap their ids."""
        if changes:
            self._changes.append(changes)
            self._follow(changes)

    def _follow(self, changes: Sequence[IdChange]) -> None:
        gained = {}
        for key, action, old, new, merges, stands in changes:
            if key in self._void:
                if stands and action == "rename":
                    gained[old] = new
                if stands and new and not merges:
                    self._taken.add(new)
                continue
            station = self.meaning.get(old, old) if action == "split" else self.meaning.pop(old, old)
            if new and not (stands or merges):
                gained[new] = station
            if action == "split" or old in self.split_off:
                self.split_off.update([new] * (not (stands or merges)))
            elif stands:
                self._taken.discard(station)
            else:
                self._taken.add(station)
        self.meaning |= gained
        for name in (name for name, station in gained.items() if name == station):
            del self.meaning[name]
            self._taken.discard(name)

    def was_free(self, name: str) -> bool:
        """Whether the station that has this id now had another, or none, and no other station had it."""
        return name in self._taken and name not in self.meaning

    def now(self, names: Sequence[str], argument: str) -> list[str]:
        if reused := [name for name in names if self.was_free(name)]:
            raise bad_input(argument, f"it gives the id {some(reused)} to another station than would then have it")
        return [self.meaning.get(name, name) for name in names]
