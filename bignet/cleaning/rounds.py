"""One round of the search: judging what fails at a fit, and judging again what was decided before."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bignet._jit import Flags, Floats, Ints
from bignet.cleaning.evidence import Evidence
from bignet.cleaning.hearing import Rules, hear
from bignet.cleaning.misfit import Misfit, Released, adrift, blind_to, in_network, on_their_own
from bignet.cleaning.neighbourhoods import Graph, severity, typical_variance
from bignet.cleaning.verdicts import Verdict, with_factors_kept
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Unknowns
from bignet.geodesy.local_axes import frames_at
from bignet.solving.fit import Fit

AT_ONCE = 1200  # scalars that are judged together, in dense matrices
WHOLE = 1200  # a network of up to so many is judged as one
_LARGEST_STAR = 2400  # scalars at one station
_FOR_CONTROL, _FOR_OTHERS = 450, 150  # scalars of a hearing, for the nearest held stations and for other failures
_SMEAR = 0.01  # a failure that is a smaller share of a new blunder's may be only its smear
_DOUBTFUL_VARIANCE = 1.3
_NO_BLUNDER = 40.0  # times the typical test
_CENTRES = 8  # in one hearing
_NEW_DOF = 45  # that one hearing may use up; what is left waits for the next round
_WELL_CONTROLLED = 0.05


class Effort(NamedTuple):
    """What a round may spend on a large network."""

    peaks: int = 3000
    hearings_in_network: int = 12  # each costs a pass through the top of the factor


class Round:
    """`base` is the problem without the search's decisions, and `fit` obeys the `verdicts`."""

    def __init__(self, fit: Fit, base: Problem, graph: Graph, verdicts: list[Verdict], rules: Rules) -> None:
        self._fit, self._base, self._graph, self._rules = fit, base, graph, rules
        self._obeyed = {verdict.effect for verdict in verdicts}
        self._factors = {row: factor for effect in self._obeyed for row, factor in effect}
        self._released = [verdict.control[0] for verdict in verdicts if verdict.releases]
        self._by_row = {row: verdict for verdict in verdicts for row in verdict.rows.tolist()}
        self._verdicts = dict.fromkeys(verdicts)  # a set that keeps its order
        self._severity: Floats = np.zeros(0)  # of every observation, in a large network
        self._largest_new = 0.0  # of the severities of the observations that this round has condemned
        self.variance, self.is_cut_short = 1.0, False

    def run(self, effort: Effort) -> list[Verdict]:
        observations = self._base.tables.observations
        rows = np.flatnonzero(observations.enabled)
        if observations.size[rows].sum() > WHOLE:
            self._piece_by_piece(effort)
        elif len(rows):
            evidence, stations = Evidence.of(self._fit, rows), self._graph.stations_of(rows)
            if self._base.priors:
                misfit = self._misfit_in_network(evidence, stations)
            else:
                misfit = on_their_own(evidence, self._fit, self._released_among(stations))
            outcome = hear(evidence, misfit, self._marked(stations), self._control(stations), self._rules)
            self.variance, self.is_cut_short = outcome.variance, outcome.is_cut_short
            self._enter(list(self._verdicts), outcome.verdicts)
        return list(self._verdicts)

    def _piece_by_piece(self, effort: Effort) -> None:
        tests, rules = self._fit.row_tests(), self._rules
        typical = typical_variance(tests)
        if rules.test == "pope" or (rules.test == "auto" and typical > _DOUBTFUL_VARIANCE):
            self.variance = max(typical, 1 / rules.critical)
        self._severity = severity(tests, rules.significance, self.variance)
        if typical > rules.critical / 2.5 * self.variance and tests.q.max() < _NO_BLUNDER * typical:
            self.is_cut_short = True  # over a quarter of the tests fail, and none stands out
            return
        peaks = self._graph.peaks(np.flatnonzero(self._severity > 1), self._severity)[: effort.peaks]
        if not len(peaks) and self._severity.max() * self.variance > 1:  # the median may be that of a blunder's smear
            peaks = np.array([self._severity.argmax()])
        unsure = [each for each in self._verdicts if not self._stands(each)]
        if len(peaks) > _CENTRES:  # some of so many will need the whole network
            self._graph.expect_series()
        left = self._adrift([each.rows for each in unsure if each.is_local] + list(peaks[:, None]))
        self._in_network([each.concerned for each in unsure if not each.is_local] + left, effort.hearings_in_network)

    def _stands(self, verdict: Verdict) -> bool:
        """A local verdict does not depend on the rest of the fit, so only a new variance factor can unsettle it."""
        return (verdict.is_local or verdict.is_reviewed) and verdict.variance <= 1.5 * self.variance

    def _adrift(self, centres: list[Ints]) -> list[Ints]:
        """Judge each by the loops around it alone, which is cheap. Returns those that need the whole network."""
        graph, pieces, left, heard = self._graph, [], [], set[int]()
        for centre in centres:
            stations = graph.stations_of(centre)
            if heard.issuperset(stations.tolist()):
                continue
            inner = graph.without_hubs(stations)
            rows = graph.around(inner) if len(inner) else centre[:0]
            if np.isin(centre, rows).all() and graph.size[rows].sum() <= AT_ONCE:
                pieces.append((centre, inner, rows))
                heard.update(inner.tolist())
            else:
                left.append(centre)
        if pieces:
            evidence = Evidence.of(self._fit, np.unique(np.concatenate([rows for _, _, rows in pieces])))
            left += [centre for centre, inner, rows in pieces if not self._hear_adrift(evidence, centre, inner, rows)]
        return left

    def _hear_adrift(self, all_evidence: Evidence, centre: Ints, inner: Ints, rows: Ints) -> bool:
        """False if these loops cannot settle the matter."""
        graph = self._graph
        core = set(graph.rows_at(inner).tolist())
        reopened = [each for each in self._verdicts_on(graph.rows_at(inner)) if core.issuperset(each.rows.tolist())]
        if any(not each.is_local for each in reopened):
            return False
        in_question = {row for each in reopened for row in each.rows.tolist()}
        rows = np.array([row for row in rows.tolist() if row in in_question or row not in self._by_row], np.int64)
        if not np.isin(centre, rows).all():
            return not any(self._by_row[row].variance == np.inf for row in centre.tolist() if row in self._by_row)
        evidence = all_evidence.take(rows)
        misfit = adrift(evidence, self._held_and_observed)
        if not reopened and misfit.vtpv < self._rules.critical * self.variance:
            return False
        rules = self._rules._replace(most_dof=min(misfit.dof // 2 + 1, _NEW_DOF))
        # A cause at the piece's edge is only there to compete, so those of the worst observations are enough.
        w = abs(misfit.pull) / np.sqrt(np.maximum(np.diag(misfit.control), 1e-6))
        suspected = np.union1d(inner, graph.stations_of(rows[evidence.owner[np.argsort(-w)[:3]]]))
        outcome = hear(evidence, misfit, self._marked(suspected), {}, rules, self.variance, False)
        own = [each for each in outcome.verdicts if not core.isdisjoint(each.rows.tolist())]
        if outcome.is_cut_short or not all(self._is_within(each, inner, core) for each in own):
            return False
        condemned = {row for each in own for row in each.rows.tolist()}
        freed = np.searchsorted(rows, sorted(in_question - condemned)).astype(int)
        scalars = evidence.scalars(freed)
        if outcome.scales.least_control(scalars[abs(evidence.residual[scalars]) > 3]) < _WELL_CONTROLLED:
            return False
        if not own and not reopened:
            return False
        self._enter(reopened, [_steadied(each, reopened) for each in own])
        return True

    def _is_within(self, verdict: Verdict, inner: Ints, core: set[int]) -> bool:
        """Doubt holds only where it comes from one station having too few observations, not from the piece's edge."""
        mistakes = [each for own in verdict.explanations for each in own]
        stations = [each.station for each in mistakes if each.station >= 0 and len(each.rows) > 1]
        if not core.issuperset(verdict.rows.tolist()) or not np.isin(stations, inner).all():
            return False
        doubted = [each.rows for each in verdict.decisions if each.action == "down_weight" and each.rows is not None]
        ends = self._graph.ends[np.concatenate(doubted)] if doubted else None
        return ends is None or any((ends == station).any(1).all() for station in inner)

    def _in_network(self, centres: list[Ints], hearings: int) -> None:
        """Several at a time, each with all the observations of its stations, and with the other failures."""
        centres = sorted(centres, key=lambda rows: -np.inf if self._is_decided(rows) else -self._severity[rows].max())
        for _ in range(hearings):
            least = _SMEAR * self._largest_new
            centres = [rows for rows in centres if self._is_decided(rows) or self._severity[rows].max() > least]
            if not centres:
                return
            rows, taken = self._batch(centres)
            settled = self._hear_in_network(rows, np.concatenate(centres[:taken]))
            centres = [own for own in centres[taken:] if not np.isin(own, settled).all()]

    def _is_decided(self, rows: Ints) -> bool:
        return any(row in self._by_row for row in rows.tolist()) or len(rows) > 1

    def _batch(self, centres: list[Ints]) -> tuple[Ints, int]:
        """The observations to judge together, and how many of the centres that serves."""
        graph, rows, taken = self._graph, np.zeros(0, np.int64), 0

        def scalars(rows: Ints) -> int:
            return int(graph.size[rows].sum())

        def with_stars(rows: Ints, stations: Ints, most: int) -> Ints:
            for star in sorted(map(graph.rows_at, stations[:, None]), key=len):
                rows = wider if scalars(wider := np.union1d(rows, star)) <= most else rows
            return rows

        for centre in centres[:_CENTRES]:
            wider = with_stars(np.union1d(rows, centre), graph.stations_of(centre)[:8], _LARGEST_STAR)
            # The fit's tests do not show these rivals, as they lose their redundancy with the suspect's weight.
            if len(series := graph.in_series(centre)) > len(centre) and scalars(series) <= _LARGEST_STAR:
                wider = np.union1d(wider, series)
                at_junctions = graph.rows_at(graph.stations_of(series))
                for more in (at_junctions, graph.between(series), graph.in_series(at_junctions)):
                    wider = widest if scalars(widest := np.union1d(wider, more)) <= AT_ONCE else wider
            if taken and scalars(wider) > AT_ONCE - _FOR_CONTROL:
                break
            rows, taken = wider, taken + 1
        served = np.concatenate(centres[:taken])
        rows = with_stars(rows, self._nearest_control(served), scalars(rows) + _FOR_CONTROL)

        # An observation that cannot be told from one of these has the same test, however far away it is.
        others = np.flatnonzero(self._severity > 0.6)
        own = np.unique(np.r_[self._severity[served], np.inf])
        above = np.searchsorted(own, self._severity[others] * (1 - 1e-3))
        is_twin = own[above] <= self._severity[others] * (1 + 1e-3)
        others = others[np.lexsort((-self._severity[others], ~is_twin))]
        room = _FOR_OTHERS + min(int(is_twin.sum()), AT_ONCE // 2)
        return np.union1d(rows, others[np.cumsum(graph.size[others]) <= room]), taken

    def _nearest_control(self, rows: Ints) -> Ints:
        xyz, control = self._fit.estimate.xyz, np.flatnonzero(self._is_control.any(1))
        places = xyz[self._graph.ends[rows[:: 1 + len(rows) // 40], 0]]
        nearest = [control[np.argsort(np.linalg.norm(xyz[control] - place, axis=1))[:3]] for place in places]
        return np.unique(np.concatenate(nearest))

    def _hear_in_network(self, rows: Ints, centres: Ints) -> Ints:
        """Returns the observations that this has settled. Other failures take part, but get their own hearing."""
        graph, fit, enabled = self._graph, self._fit, self._base.tables.observations.enabled
        while True:  # a verdict is reopened whole
            reopened = self._verdicts_on(rows)
            wider = fit.store.whole_clusters(np.concatenate([rows, *(each.rows for each in reopened)]), fit.problem)
            if len(wider := wider[enabled[wider]]) == len(rows):
                break
            rows = wider
        stations = graph.stations_of(rows)
        beyond = np.setdiff1d(graph.rows_at(stations), rows)
        complete = np.setdiff1d(stations, graph.ends[beyond])
        reopened += [each for each in self._verdicts if each.control and each.control[0].station in complete]
        evidence = Evidence.of(fit, rows)
        misfit = self._misfit_in_network(evidence, complete)
        decided = sum(int(graph.size[each.rows].sum()) for each in reopened)
        rules = self._rules._replace(most_dof=min(decided + _NEW_DOF, self._rules.most_dof))
        outcome = hear(evidence, misfit, self._marked(complete), self._control(complete), rules, self.variance)
        was_local = {each.effect for each in reopened if each.is_local and each.explanations}
        core = np.concatenate([graph.rows_at(graph.stations_of(centres)), *(each.rows for each in reopened)])
        own = [each for each in outcome.verdicts if each.control or np.isin(each.concerned, core).any()]
        own = [_steadied(replace(each, is_local=each.effect in was_local), reopened) for each in own]
        self._enter(reopened, own)
        return np.concatenate([centres, *(each.concerned for each in own)])

    def _misfit_in_network(self, evidence: Evidence, complete: Ints) -> Misfit:
        """The `complete` stations have all their observations in the evidence."""
        columns, at_complete = self._fit.columns, np.isin(evidence.ends[:, 0], complete)
        sets = np.unique(self._fit.unknowns.set_of[evidence.rows[at_complete]])
        own = np.r_[columns.station[complete][~self._is_control[complete]], columns.extra[sets[sets >= 0]]]
        misfit = in_network(evidence, self._fit, self._released_among(complete))
        return blind_to(misfit, evidence.design[:, own[own >= 0]].toarray())

    def _verdicts_on(self, rows: Ints) -> list[Verdict]:
        return list(dict.fromkeys(self._by_row[row] for row in rows.tolist() if row in self._by_row))

    def _enter(self, reopened: list[Verdict], verdicts: list[Verdict]) -> None:
        for verdict in reopened:
            self._verdicts.pop(verdict, None)
            for row in verdict.rows.tolist():
                self._by_row.pop(row, None)
        for verdict in verdicts:
            if verdict.releases and not may_release(self._base, verdict.control[0].station):
                verdict = replace(verdict, releases=False)
            verdict = with_factors_kept(verdict, self._factors)
            verdict = replace(verdict, is_reviewed=verdict.effect in self._obeyed)
            self._verdicts[verdict] = None
            self._by_row |= dict.fromkeys(verdict.rows.tolist(), verdict)
            if not verdict.is_reviewed and len(self._severity):
                self._largest_new = max(self._largest_new, self._severity[verdict.concerned].max())

    @cached_property
    def _held_and_observed(self) -> Flags:
        return self._fit.unknowns.observed & ~self._fit.unknowns.free

    @cached_property
    def _is_control(self) -> Flags:
        return control_of(self._base, self._fit.unknowns)

    def _control(self, stations: Ints) -> dict[int, tuple[int, ...]]:
        own = stations[self._is_control[stations].any(1)].tolist()
        return {station: tuple(np.flatnonzero(self._is_control[station]).tolist()) for station in own}

    def _marked(self, stations: Ints) -> Flags:
        marked = np.zeros(len(self._fit.estimate.xyz) + 1, np.bool_)  # the last is for the ends that are not used
        marked[stations] = True
        return marked

    def _released_among(self, stations: Ints) -> Released:
        let_go = [(each.station, axis) for each in self._released if each.station in stations for axis in each.axes]
        rows, axes = np.array(let_go, int).reshape(-1, 2).T
        xyz = self._fit.estimate.xyz[rows]
        moved = np.einsum("nij,nj->ni", frames_at(self._base.stated.space, xyz), xyz - as_held(self._base, rows, xyz))
        return Released(rows, axes, moved[np.arange(len(rows)), axes])


def _steadied(verdict: Verdict, earlier: list[Verdict]) -> Verdict:
    """Factors that differ little from the last ones are not worth another fit of a large network."""
    now = dict(verdict.effect)
    for other in (each for each in earlier if each.explanations):
        before = dict(other.effect)
        if before.keys() == now.keys() and all(0.8 < (before[row] or 1) / (now[row] or 1) < 1.25 for row in now):
            return replace(verdict, decisions=other.decisions) if any(now.values()) else verdict
    return verdict


def control_of(problem: Problem, unknowns: Unknowns) -> Flags:
    """The components that are held, or that a prior gives."""
    found = problem.stated.stations.held & unknowns.observed
    for prior in problem.priors:
        found[prior.stations] |= prior.observed
    return found


def may_release(problem: Problem, station: int) -> bool:
    """Not a station that a prior gives, and not where its velocity would be let go with it."""
    in_prior = any(station in prior.stations for prior in problem.priors)
    return not in_prior and not problem.options.velocities


def as_held(problem: Problem, rows: Ints, xyz: Floats) -> Floats:
    """The positions `xyz` of these stations, with what is held back at its given value."""
    stations, space = problem.stated.stations, problem.stated.space
    held, given = stations.held[rows], stations.geodetic[rows] * space.table_unit
    found = space.to_cartesian(np.where(held[:, [1, 0, 2]] & np.isfinite(given), given, space.to_geodetic(xyz)))
    return np.where(held.all(1, keepdims=True) & np.isfinite(stations.xyz[rows]), stations.xyz[rows], found)
