"""A decision about some observations. It never changes what was stated, so it can be listed and withdrawn."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from bignet._jit import Ints

Action = Literal[
    "weight_model",  # `model` gives the sigmas; models come before all other decisions
    "switch_off",
    "switch_on",
    "scale",  # the sigmas, by `value`
    "set_sigma",  # to `value`
    "variance_factor",  # `value` multiplies the sigmas of the group, or of the type if they have none
    "set_aside",  # as a blunder
    "down_weight",  # for a blunder that cannot be pinned down: `value` takes the place of the variance factor
]

USER, BLUNDER_SEARCH, VARIANCE_COMPONENTS = "user", "blunder search", "variance components"


@dataclass(frozen=True, eq=False)
class Decision:
    """It concerns the observations in `rows`, or else those of its `group` or `model` from `first` to before `stop`."""

    action: Action
    author: str
    reason: str
    rows: Ints | None = None
    value: float | None = None
    group: str | None = None
    model: Mapping[str, Any] | None = None
    first: int = 0
    stop: int | None = None  # None takes in later campaigns
    step: int = 0  # the update that made it, or 0 for the first adjustment
    axes: str | None = None  # of a variance factor for only the horizontal or the vertical of the group's vectors

    def within(self, rows: Ints) -> Self:
        """The same for a network of only these sorted observations."""
        if self.rows is not None:
            place = np.searchsorted(rows, self.rows)
            place = place[place < len(rows)]
            return replace(self, rows=place[np.isin(rows[place], self.rows)])
        stop = None if self.stop is None else int(np.searchsorted(rows, self.stop))
        return replace(self, first=int(np.searchsorted(rows, self.first)), stop=stop)

    def beyond(self, rows: Ints, count: int) -> Self:
        """The reverse, for a decision that was made on those `rows` of a network of `count` observations."""
        if self.rows is not None:
            return replace(self, rows=rows[self.rows])
        return replace(self, stop=None if self.stop is None else count)

    def as_json(self) -> dict[str, Any]:
        return vars(self) | {"rows": None if self.rows is None else self.rows.tolist()}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        return cls(**{**stored, "rows": None if stored["rows"] is None else np.array(stored["rows"], np.int64)})


Decisions = tuple[Decision, ...]  # in the order in which they apply


def model_decisions(models: Sequence[Mapping[str, Any]], first: int = 0) -> Decisions:
    return tuple(
        Decision("weight_model", USER, f"weight model {number}", model=model, first=first)
        for number, model in enumerate(models, 1)
    )


def blunder_reasons(decisions: Decisions) -> dict[int, str]:
    """The observations that stand set aside or down-weighted, and why. One that the user has since judged is not."""
    reasons: dict[int, str] = {}
    aside: set[int] = set()
    for decision in decisions:
        for row in () if decision.rows is None else decision.rows.tolist():
            if decision.action in ("set_aside", "down_weight"):
                reasons[row] = decision.reason
            elif decision.action in ("switch_on", "switch_off") or row not in aside:
                reasons.pop(row, None)
                aside.discard(row)
            if decision.action == "set_aside":
                aside.add(row)
    return reasons
