"""What is to be adjusted: the network as it was stated, and the decisions about it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from bignet._jit import Ints
from bignet.decisions.models import Places
from bignet.decisions.record import Decision, Decisions, blunder_reasons
from bignet.decisions.weighing import in_use
from bignet.equations.prior import Prior
from bignet.network.tables import Tables
from bignet.options.adjusting import Options


@dataclass(frozen=True, eq=False)
class Problem:
    stated: Tables
    priors: tuple[Prior, ...]
    options: Options
    decisions: Decisions = ()
    places: Places | None = None  # for weight models
    step: int = 0  # the number of updates that led here

    @cached_property
    def tables(self) -> Tables:
        """The network with the weights in use, and with only the observations in use switched on."""
        return in_use(self.stated, self.decisions, self.places)

    @cached_property
    def flagged(self) -> Mapping[int, str]:
        """The observations that are set aside or down-weighted as blunders, and why."""
        return blunder_reasons(self.decisions)

    @property
    def is_free(self) -> bool:
        return self.options.free or bool(self.stated.stations.datum.any())

    def decided(self, decisions: Iterable[Decision]) -> Self:
        """With these decisions after the others."""
        new = tuple(replace(decision, step=self.step) for decision in decisions)
        return replace(self, decisions=self.decisions + new) if new else self

    def without(self, is_withdrawn: Callable[[Decision], bool]) -> Self:
        kept = tuple(decision for decision in self.decisions if not is_withdrawn(decision))
        return replace(self, decisions=kept) if len(kept) < len(self.decisions) else self

    def within(self, rows: Ints, stated: Tables) -> "Problem":
        """The problem of only these sorted observations, which `stated` has, with all the stations."""
        decisions = tuple(decision.within(rows) for decision in self.decisions)
        return Problem(stated, self.priors, self.options, decisions, self.places, self.step)
