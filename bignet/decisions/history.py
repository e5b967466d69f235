"""What each update did to the stated network, kept so that any of it can be withdrawn.

The network without a step is the first one with all the other steps done to it again. Rows shift as observations are
deleted, so a history counts them by serial: the order in which they were ever stated.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from bignet._bundles import Bundle
from bignet._jit import Ints
from bignet.decisions.record import Decision, Decisions

EditAction = Literal[
    "rename",  # `value` is the new id
    "split",  # `value` has the new id and those of the observations that go with it
    "replace",  # the campaign's row for the station or the observation takes the place of the old one
    "remove_station",
    "hold",  # `value` has the components, and for adjusted ones the coordinates
    "release",
    "datum",  # `value` has `free` and the datum stations
    "end_parameters",  # of the group in `value`
]
NO_ROWS = np.zeros(0, np.int64)


class Edit(NamedTuple):
    """A change to what is stated. It names its station or observation by the id that this had then."""

    action: EditAction
    station: str | None = None
    value: Any = None
    observation: str | None = None


@dataclass(frozen=True, eq=False)
class Step:
    """An update, or the adjustment that a history begins with. Its decisions count observations by serial."""

    number: int
    reason: str | None = None
    edits: tuple[Edit, ...] = ()
    first_serial: int | None = None  # of the observations that its campaign added; None without a campaign
    is_planned: bool = False
    inputs: list[dict[str, Any]] = field(default_factory=list)
    marks: list[list[str]] = field(default_factory=list)
    made: Decisions = ()
    ended: Decisions = ()
    reviewers: list[str] = field(default_factory=list)  # the authors who made all their decisions anew
    withdrawn_steps: list[int] = field(default_factory=list)
    withdrawn_edits: list[list[int]] = field(default_factory=list)  # each as its step and its place there

    def as_json(self) -> dict[str, Any]:
        decisions = {name: [each.as_json() for each in getattr(self, name)] for name in ("made", "ended")}
        found = {name: value for name, value in (vars(self) | decisions).items() if value}
        return found | {"number": self.number, "first_serial": self.first_serial}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        own: dict[str, Any] = {name: tuple(map(Decision.from_json, stored.get(name, ()))) for name in ("made", "ended")}
        return cls(**{**stored, **own, "edits": tuple(Edit(*each) for each in stored.get("edits", ()))})


@dataclass(frozen=True, eq=False)
class History:
    # The first network's files: its priors, and its journal or its blocks. Also the lists that any step was given.
    origin: dict[str, tuple[Bundle, ...]]
    options: dict[str, Any]  # of the first network
    steps: tuple[Step, ...]  # the first stands for the origin
    campaigns: tuple[Bundle, ...] = ()  # each has some of them, under the number of their step
    gone: Ints = field(default_factory=lambda: NO_ROWS)  # the sorted serials that the network no longer has

    def serials(self, rows: Any) -> Ints:
        """Of the network's rows, and of those that are appended to it."""
        found: Ints = rows + np.searchsorted(self.gone - np.arange(len(self.gone)), rows, "right")
        return found

    def by_serial(self, decisions: Decisions) -> Decisions:
        def one(each: Decision) -> Decision:
            if each.rows is not None:
                return replace(each, rows=self.serials(each.rows))
            stop = None if each.stop is None else int(self.serials(each.stop))
            return replace(each, first=each.first and int(self.serials(each.first)), stop=stop)

        return tuple(map(one, decisions)) if len(self.gone) else decisions

    def standing(self) -> list[Step]:
        """The steps that are not withdrawn. A withdrawal can itself be withdrawn."""
        found: list[Step] = []
        withdrawn: set[int] = set()
        for step in reversed(self.steps):
            if step.number not in withdrawn:
                found.append(step)
                withdrawn.update(step.withdrawn_steps)
        return found[::-1]

    def edits_in_force(self) -> dict[tuple[int, int], Edit]:
        """By their step and their place in it."""
        steps = self.standing()
        withdrawn = {tuple(key) for step in steps for key in step.withdrawn_edits}
        every = (((step.number, k), edit) for step in steps for k, edit in enumerate(step.edits))
        return {key: edit for key, edit in every if key not in withdrawn}


def difference(decisions: Decisions, others: Iterable[Decision]) -> Decisions:
    """Without what `others` has too, observation by observation. One that this leaves as it was is the same object."""

    def key(each: Decision) -> tuple[Any, ...]:
        return each.step, each.action, each.reason, each.group, each.value

    named = defaultdict(list)
    for each in others:
        named[key(each)].append(NO_ROWS if each.rows is None else each.rows)
    rows = {name: set(np.concatenate(own).tolist()) for name, own in named.items()}
    found = []
    for each in decisions:
        if key(each) not in rows:
            found.append(each)
        elif each.rows is not None:
            left = [row for row in each.rows.tolist() if row not in rows[key(each)]]
            found.append(each if len(left) == len(each.rows) else replace(each, rows=np.array(left, np.int64)))
    return concerning_any(found)


def concerning_any(decisions: Iterable[Decision]) -> Decisions:
    return tuple(each for each in decisions if each.rows is None or len(each.rows))
