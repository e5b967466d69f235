"""The search for blunders: rounds of judging and fitting, until a fit obeys just the verdicts that it leads to.

Every round judges earlier verdicts again, so none outlives the reason for it.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Generic

import numpy as np

from bignet._errors import AdjustmentError, Notice, counted
from bignet._jit import Floats
from bignet._progress import Phases
from bignet.cleaning.evidence import is_of_search
from bignet.cleaning.gross import with_gross_doubted
from bignet.cleaning.hearing import Rules
from bignet.cleaning.neighbourhoods import Graph, severity
from bignet.cleaning.rounds import Effort, Round, as_held, control_of, may_release
from bignet.cleaning.variance import AnyFit
from bignet.cleaning.verdicts import Mistake, Verdict, earlier_verdicts
from bignet.decisions.record import Decision
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Unknowns
from bignet.geodesy.local_axes import frames_at
from bignet.network.kinds import per_kind
from bignet.quality.significance import single_significance
from bignet.solving.fit import Fit, degrees_of_freedom
from bignet.solving.hints import DOUBTED_MEDIANS, Placing, better_placed, checked_start, per_station

_ROUNDS = 12
_LARGEST_SHARE = 0.25  # of the redundancy; more blunders than that mean wrong sigmas or a wrong model
_GROSS_VTPV = 1e5
_GAVE_UP = "The search for blunders stopped {}, and tests still fail. Check the sigmas and the held stations."

Effect = frozenset[tuple[int, float | None]]


def tests_in(problem: Problem) -> int:
    """A vector is tested by components, and as a whole."""
    observations = problem.tables.observations
    size = observations.size[observations.enabled]
    return int(size.sum() + (size > 1).sum())


class Search(Generic[AnyFit]):
    """`fit` always obeys `verdicts`. Until `finish`, it lets go of the control stations that they blame."""

    def __init__(self, fit: AnyFit, test: str, phases: Phases) -> None:
        self.fit, self._first, self._phases = fit, fit.problem, phases
        self._base = base = fit.problem.without(is_of_search)
        self.verdicts = earlier_verdicts(fit.problem.decisions, fit.problem.flagged)
        self._graph = Graph(base.tables.observations, control_of(base, fit.unknowns))
        dof = degrees_of_freedom(base, fit.unknowns, fit.defect)
        # Single observations get half of the 5% chance of a false alarm, and shared causes less than the other half.
        significance = single_significance(2 * tests_in(base))
        self._rules = Rules(test, significance, int(max(_LARGEST_SHARE * dof, min(dof / 2, 6), 1)))
        self._kept_held: set[int] = set()  # control that the network cannot do without
        self._unobeyed: list[Verdict] = []
        self.variance, self._stopped = 1.0, ""

    @property
    def suspicions(self) -> list[Verdict]:
        """The last verdicts, even if no fit could obey them."""
        return self._unobeyed or self.verdicts

    @property
    def straining(self) -> list[int]:
        """The suspect control that strains the finished fit, and could be let go."""
        suspects = [each.control[0].station for each in self.verdicts if each.control and not each.decisions]
        return [each for each in suspects if each not in self._kept_held and may_release(self._base, each)]

    def judged(self, effort: Effort) -> list[Verdict]:
        """The verdicts of one more round."""
        round_ = Round(self.fit, self._base, self._graph, self.verdicts, self._rules)
        verdicts = round_.run(effort)
        self.variance = round_.variance
        in_all = sum(int(self._graph.size[each.rows].sum()) for each in verdicts if len(each.explanations) == 1)
        is_spent = round_.is_cut_short or in_all > 2 * self._rules.most_dof + 50
        self._stopped = "after a quarter of the redundancy" if is_spent else ""
        return [
            replace(each, releases=False) if each.releases and each.control[0].station in self._kept_held else each
            for each in verdicts
        ]

    def run(self, is_screened: bool, most_rounds: int = _ROUNDS) -> None:
        """`is_screened` says that gross misclosures were kept out of the fit."""
        if not is_screened:
            self._start_again()
        contradicted = self._release_contradicted()
        self._rounds(most_rounds)
        self._acquit_observations_of(contradicted)

    def _rounds(self, most_rounds: int) -> None:
        tried = [_effect(self.verdicts)]
        for number in range(1, most_rounds + 1):
            with self._phases("robust", f"Looking for blunders, round {number}"):
                verdicts = self.judged(Effort())
            effect = _effect(verdicts)
            if effect == tried[-1]:
                self.verdicts = verdicts
                return
            if not self._obey(verdicts):
                self._stopped, self._unobeyed = "where the network could not be solved without the suspects", verdicts
                return
            if tried.count(effect) > 1 or (self._stopped and effect in tried) or (self._stopped and number > 3):
                self._stopped = self._stopped or ("" if _alike(effect, tried[-1]) else "between two explanations")
                return
            tried.append(_effect(self.verdicts))
        self._stopped = f"after {most_rounds} rounds"

    def finish(self) -> AnyFit:
        """The fit under the verdicts, with all control held."""
        verdicts = [replace(each, releases=False) for each in self.verdicts]
        problem = self._under(verdicts)
        if _effect(verdicts) != _effect(self.verdicts):
            return self.fit.again(problem, self._start_for(verdicts))
        return self.fit if problem is self.fit.problem else self.fit.relabelled(problem)

    def warnings(self, fit: Fit) -> list[Notice]:
        """What the search leaves, at its finished fit."""
        if self._stopped:
            return [Notice("search_unfinished", _GAVE_UP.format(self._stopped))]
        tests = fit.row_tests()
        failing = int((severity(tests, single_significance(tests_in(fit.problem)), 1.0) > 1).sum())
        if not failing:
            return []
        if any(each.control for each in self.verdicts):
            why = "The suspect control stays held, and still strains the network"
        elif self.variance > 1:
            why = "They do not stand out from the rest, so the sigmas seem too small; see --variance-components"
        else:
            why = "They fail too narrowly to act on"
        text = f"Tests still fail for {counted(failing, 'observation')} after the search for blunders. {why}."
        return [Notice("tests_still_fail", text, count=failing)]

    def _under(self, verdicts: list[Verdict]) -> Problem:
        """The problem with their decisions. If those are the ones it came with, it stays the very same."""
        decisions = sorted((decision for each in verdicts for decision in each.decisions), key=_first_row)
        earlier = {_said(each): each for each in self._first.decisions if is_of_search(each)}
        problem = self._base.decided(decisions)
        own = problem.decisions[len(self._base.decisions) :]
        if len(own) == len(earlier) == len(self._first.flagged) and all(_said(each) in earlier for each in own):
            problem = self._first
        return letting_go(problem, [each.control[0].station for each in verdicts if each.releases])

    def _start_for(self, verdicts: list[Verdict]) -> Floats | None:
        """None for the present estimate. Control that is held again goes back to its place."""
        before, after = (
            {each.control[0].station for each in own if each.releases} for own in (self.verdicts, verdicts)
        )
        if not (rows := np.array(sorted(before - after), int)).size:
            return None
        xyz = self.fit.estimate.xyz.copy()
        xyz[rows] = as_held(self._base, rows, xyz[rows])
        return xyz

    def _obey(self, verdicts: list[Verdict], start: Floats | None = None) -> bool:
        """Fit again. If that fails, the control stays held, and then the suspects stay in with little weight."""
        held = [replace(each, releases=False) if each not in self.verdicts else each for each in verdicts]
        softened = [replace(each, decisions=tuple(map(_softened, each.decisions)), variance=np.inf) for each in held]
        attempts = {_effect(own): own for own in (softened, held, verdicts)}
        for own in (own for own in (verdicts, held, softened) if attempts[_effect(own)] is own):
            with suppress(AdjustmentError):
                self.fit = self.fit.again(self._under(own), self._start_for(own) if start is None else start)
                self._kept_held |= {each.control[0].station for each in verdicts if each.releases and each not in own}
                self.verdicts = own
                return True
        return False

    def _start_again(self) -> None:
        """A fit that a gross blunder may have bent is repeated from the given coordinates, with its pull taken away."""
        fit, tables = self.fit, self._base.tables
        is_linear = per_kind("linear")[tables.observations.kind].all()
        if is_linear or fit.vtpv < _GROSS_VTPV + 2 * degrees_of_freedom(fit.problem, fit.unknowns, fit.defect):
            return
        given = tables.stations.geodetic * tables.space.table_unit
        xyz = tables.space.to_cartesian(np.where(np.isnan(given), tables.space.to_geodetic(fit.estimate.xyz), given))
        xyz = np.where(fit.unknowns.free.any(1, keepdims=True), xyz, fit.estimate.xyz)
        xyz, missed = checked_start(fit.problem, fit.unknowns, fit.store, xyz)
        if (problem := with_gross_doubted(fit.problem, missed)) is not fit.problem:
            with suppress(AdjustmentError):
                self.fit = fit.again(problem, xyz)
                self.verdicts = earlier_verdicts(problem.decisions, problem.flagged)

    def _acquit_observations_of(self, contradicted: list[Verdict]) -> None:
        """Control that could not be let go bends the fit, and the rounds may then have blamed all that observes it."""
        blamed = np.concatenate([np.zeros(0, int), *(each.rows for each in self.verdicts)])
        named = {mistake.station for each in self.verdicts for mistake in each.control}
        missed = [
            each
            for each in contradicted
            if each.control[0].station not in named or 2 * np.isin(each.concerned, blamed).sum() > len(each.concerned)
        ]
        if missed:
            rows = np.concatenate([each.concerned for each in missed])
            verdicts = [*missed, *(each for each in self.verdicts if not np.isin(each.concerned, rows).any())]
            self._stopped = "at suspect control that it could not let go"
            self._unobeyed = [] if self._obey(verdicts) else verdicts

    def _release_contradicted(self) -> list[Verdict]:
        """A held station that is far from its place is let go first, as no linear test would recognise that.

        Returns the verdicts on those that must stay held, as where the datum needs them.
        """
        fit, base, ends = self.fit, self._base, self._graph.ends
        doubted, count = np.array(list(fit.problem.flagged), int), len(base.stated.stations)
        held = base.stated.stations.held & fit.unknowns.observed
        in_doubt = per_station(ends[doubted], count) * held.any(1)
        if in_doubt.max() < 2:
            return []
        in_all = per_station(ends[base.tables.observations.enabled], count)
        chosen = fit.unknowns.observed & (2 * in_doubt > in_all)[:, None]
        if not chosen.any():
            return []
        unknowns, xyz = Unknowns.of(base), fit.estimate.xyz
        limit_m = fit.store.misclosures(base, unknowns, xyz).limit_m(base.tables.observations.enabled, DOUBTED_MEDIANS)
        found = better_placed(Placing.of(base, unknowns, fit.store, chosen), xyz, limit_m)
        verdicts = []
        for station in np.flatnonzero((found != xyz).any(1) & held.any(1)).tolist():
            shift = frames_at(base.stated.space, xyz[[station]])[0] @ (found[station] - xyz[station])
            axes, rows = tuple(np.flatnonzero(held[station]).tolist()), self._graph.rows_at(np.array([station]))
            mistake = Mistake("control", rows, station, axes, shift[list(axes)], np.zeros(len(rows)))
            verdicts.append(Verdict((), ((mistake,),), is_local=False, releases=True))
        if verdicts and all(may_release(base, each.control[0].station) for each in verdicts):
            with suppress(AdjustmentError):
                self.fit = fit.again(self._under([*self.verdicts, *verdicts]), found)
                self.verdicts += verdicts
                return []
        return [replace(each, releases=False) for each in verdicts]


def letting_go(problem: Problem, stations: list[int]) -> Problem:
    if not stations:
        return problem
    held = problem.stated.stations.held.copy()
    held[stations] = False
    return replace(problem, stated=replace(problem.stated, stations=replace(problem.stated.stations, held=held)))


def _effect(verdicts: list[Verdict]) -> Effect:
    return frozenset().union(*(each.effect for each in verdicts))


def _alike(a: Effect, b: Effect) -> bool:
    """They differ only in the size of their factors."""
    return {(row, value is None) for row, value in a} == {(row, value is None) for row, value in b}


def _first_row(decision: Decision) -> int:
    return 0 if decision.rows is None else int(decision.rows[0])


def _said(decision: Decision) -> tuple[int, str, float | None]:
    return _first_row(decision), decision.reason, decision.value


def _softened(decision: Decision) -> Decision:
    if decision.action != "set_aside":
        return decision
    reason = f"sigma multiplied by 1000: {decision.reason.partition(': ')[2]}, but a station depends on it"
    return replace(decision, action="down_weight", reason=reason, value=1000.0)
