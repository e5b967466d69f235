"""What is to be done about a misfit: the observations to set aside, and those that can only be doubted."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bignet._jit import Floats, Ints
from bignet.cleaning.causes import Kind
from bignet.cleaning.evidence import Evidence
from bignet.cleaning.explaining import Found, Scales
from bignet.decisions.record import BLUNDER_SEARCH, Decision

_SPOILT, _SPOILT_BY_RIVAL = 1.0, 3.0  # sigmas, by which a cause must shift an observation to concern it
_SAME_FACTOR = 2e-5  # relative; well within the 0.01% to which sigmas are the same by any road
# A doubted observation gets its squared error, divided among the explanations. With this limit on the divisor, a
# station that takes the whole mistake is within 4 sigmas however many there are.
_MOST_SHARES = 16
_EVIDENT = 3.3  # standard deviations of an estimated error


class Mistake(NamedTuple):
    """A cause with its estimated size."""

    kind: Kind
    rows: Ints  # the observations of the network that it spoils
    station: int
    axes: tuple[int, ...]
    size: Floats  # metres along the axes that the station would have to move; or else each scalar's error
    sigmas: Floats  # how far it shifts each of the rows


@dataclass(frozen=True, eq=False)
class Verdict:
    """`decisions` name one observation each. One that was made before this search has nothing else."""

    decisions: tuple[Decision, ...]
    explanations: tuple[tuple[Mistake, ...], ...] = ()  # the likeliest first
    q: float = np.inf
    variance: float = np.inf  # the variance factor that it was tested against
    is_local: bool = True  # the loops around it were enough to reach it
    is_reviewed: bool = False  # it was reached at a fit that already obeyed it
    releases: bool = False  # the search may let go of the control station that it blames

    @property
    def rows(self) -> Ints:
        return np.array([row for decision in self.decisions for row in _rows_of(decision)], np.int64)

    @property
    def concerned(self) -> Ints:
        """Also the observations that show a control station to be wrong."""
        return np.unique(np.concatenate([self.rows, *(each.rows for own in self.explanations for each in own)]))

    @property
    def control(self) -> list[Mistake]:
        return [mistake for own in self.explanations for mistake in own if mistake.kind == "control"]

    @property
    def effect(self) -> frozenset[tuple[int, float | None]]:
        """All that matters to a fit."""
        weights = {(row, decision.value) for decision in self.decisions for row in _rows_of(decision)}
        return frozenset(weights | ({(-1 - self.control[0].station, None)} if self.releases else set()))


def _rows_of(decision: Decision) -> list[int]:
    return [] if decision.rows is None else decision.rows.tolist()


def with_factors_kept(verdict: Verdict, in_force: Mapping[int, float | None]) -> Verdict:
    """A review at a slightly different solution keeps a row's factor. Rounding would jump between two roads."""

    def kept(decision: Decision) -> Decision:
        now, before = decision.value, in_force.get(_rows_of(decision)[0])
        return replace(decision, value=before) if now and before and abs(now / before - 1) < _SAME_FACTOR else decision

    return replace(verdict, decisions=tuple(map(kept, verdict.decisions)))


def earlier_verdicts(decisions: tuple[Decision, ...], flagged: Mapping[int, str]) -> list[Verdict]:
    """One for each observation that stands set aside or down-weighted."""
    own: dict[int, list[Decision]] = {}
    for decision in decisions:
        for row in _rows_of(decision) if decision.author == BLUNDER_SEARCH else ():
            own.setdefault(row, []).append(replace(decision, rows=np.array([row])))
    return [Verdict(tuple(own[row])) for row in flagged if row in own]


def verdicts_of(evidence: Evidence, scales: Scales, found: list[Found], variance: float, test: str) -> list[Verdict]:
    """A blunder that cannot be pinned down must not leave a station resting on a guess.

    So where explanations are about as good, or the network cannot do without an observation, the observations stay with
    sigmas as large as the blunder. That frees the rest of the network from it, and shows in the stations' precision.
    """
    chosen = list(dict.fromkeys(cause for each in found for cause in each.causes))
    mistakes = dict(zip(chosen, _mistakes(evidence, scales, chosen, _SPOILT), strict=True))
    explained: list[tuple[tuple[Mistake, ...], ...]] = []
    for each in found:
        others = [cause for cause in chosen if cause not in each.causes]
        explanations = [tuple(mistakes[cause] for cause in each.causes)]
        seen = [_blamed(explanations[0])]
        for rival in each.rivals:
            instead = tuple(_mistakes(evidence, scales, [*others, *rival], _SPOILT_BY_RIVAL, len(others)))
            if not any(_blamed(instead) <= earlier for earlier in seen):
                explanations.append(instead)
                seen.append(_blamed(instead))
        explained.append(tuple(explanations))

    certain = [each.rows for own in explained if len(own) == 1 for each in own[0] if each.kind != "control"]
    scalars = evidence.scalars(np.searchsorted(evidence.rows, np.unique(np.concatenate([evidence.rows[:0], *certain]))))
    essential = set(evidence.rows[evidence.owner[scalars[scales.essential(scalars)]]].tolist())

    verdicts, decided = [], set[int]()
    for each, own in sorted(zip(found, explained, strict=True), key=lambda pair: -pair[0].q):
        statistic = f"w = {each.q**0.5:.1f}" if each.dof == 1 else f"chi2 = {each.q:.1f}"
        decisions = _decisions(evidence, own, f"{test}'s test failed ({statistic})", essential, decided)
        releases = len(own) == 1 and own[0][0].kind == "control" and each.dof == len(own[0][0].axes)
        verdicts.append(Verdict(decisions, own, each.q, variance, releases=releases))
    return verdicts


def _blamed(mistakes: tuple[Mistake, ...]) -> set[int]:
    """Observations, and control stations as negative numbers."""
    return {n for each in mistakes for n in ([-1 - each.station] if each.kind == "control" else each.rows.tolist())}


def _mistakes(evidence: Evidence, scales: Scales, chosen: list[int], least: float, first: int = 0) -> list[Mistake]:
    """Of the chosen causes from the `first` on, all estimated together."""
    found = []
    for number, size in list(zip(chosen, scales.sizes(chosen) if chosen else [], strict=True))[first:]:
        cause = scales.causes[number]
        scalars = evidence.scalars(cause.members)
        shift = cause.pattern(evidence)[1] @ size if cause.axes else size
        owner = evidence.owner[scalars]
        alone = scales.misfit.correlation[np.ix_(scalars, scalars)] * (owner[:, None] == owner)
        sigmas = np.sqrt(np.bincount(owner, shift * np.linalg.solve(alone, shift))[cause.members])
        if cause.axes or least > _SPOILT:
            spoilt = (sigmas >= min(least, sigmas.max() / 2)) | (cause.kind == "control")
        elif len(cause.members) == 1:
            spoilt = np.ones(1, np.bool_)
        else:  # a sight or set-up is at fault as a whole, except for what is shown to fit
            evident = scales.stands_out(chosen, number)
            untested = np.bincount(owner, scales.essential(scalars))[cause.members] > 0
            spoilt = untested | (np.bincount(owner, evident >= min(_EVIDENT, evident.max() / 2))[cause.members] > 0)
            sigmas = np.where(untested & (sigmas < _SPOILT), sigmas.max(), sigmas)
        errors = -(
            size if cause.axes else (size * evidence.sigma[scalars])[np.repeat(spoilt, evidence.size[cause.members])]
        )
        rows = evidence.rows[cause.members[spoilt]]
        found.append(Mistake(cause.kind, rows, cause.station, cause.axes, errors, sigmas[spoilt]))
    return found


def _decisions(
    evidence: Evidence, explanations: tuple[tuple[Mistake, ...], ...], failed: str, essential: set[int],
    decided: set[int],
) -> tuple[Decision, ...]:  # fmt: skip
    """`decided` has the rows of larger verdicts, and gains these."""
    squares: dict[int, float] = {}
    for mistake in (each for own in explanations for each in own if each.kind != "control"):
        for row, sigmas in zip(mistake.rows.tolist(), mistake.sigmas.tolist(), strict=True):
            squares[row] = max(squares.get(row, 0.0), sigmas**2 / min(len(explanations), _MOST_SHARES))
    first, decisions = explanations[0][0], []
    shared = (
        "" if first.kind in ("observation", "control") or len(first.rows) == 1 else f" for its {_SHARED[first.kind]}"
    )
    for row, square in squares.items():
        if row in decided:
            continue
        decided.add(row)
        if len(explanations) == 1 and row not in essential:
            decisions.append(Decision("set_aside", BLUNDER_SEARCH, f"set aside: {failed}{shared}", np.array([row])))
            continue
        twin = next((other for other in squares if other != row), None)
        if len(explanations) == 1:
            why = "a station depends on it"
        elif twin is None:
            why = "a held station may be wrong instead"
        else:
            why = (
                f"it cannot be told from {evidence.observations.ids[evidence.place[evidence.rows.searchsorted(twin)]]}"
            )
        factor = float(max(square, 2.0) ** 0.5 * evidence.variance_factor[evidence.rows.searchsorted(row)])
        reason = f"sigma multiplied by {factor:.3g}: {failed}, but {why}"
        decisions.append(Decision("down_weight", BLUNDER_SEARCH, reason, np.array([row]), factor))
    return tuple(decisions)


_SHARED = {
    "sight": "sight",
    "line": "line",
    "set-up": "set-up",
    "session": "session",
    "height": "set-up's height",
    "target height": "target's height",
    "centring": "set-up's position",
}
