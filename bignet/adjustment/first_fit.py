"""A first fit that neither wrong approximate coordinates nor gross blunders have led astray."""

from collections.abc import Callable
from contextlib import suppress
from typing import Generic

import numpy as np
import pyarrow as pa

from bignet._errors import AdjustmentError, ConvergenceError, counted, some
from bignet._jit import Flags, Floats
from bignet._notices import report, warn
from bignet._progress import Phases
from bignet.cleaning.gross import with_gross_doubted
from bignet.cleaning.variance import AnyFit
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Unknowns
from bignet.network.kinds import per_kind
from bignet.network.tables import MOST_NAMED, lookup
from bignet.quality import screening
from bignet.quality.misclosures import GROSS_SIGMAS, Misclosures
from bignet.solving.fit import degrees_of_freedom
from bignet.solving.hints import SMALL_NETWORK, Placing, anchored, checked_start, per_station
from bignet.solving.store import Store

_ELSEWHERE_M = 0.1  # a start that is nearer than this to the last will end where that did
_STRICT_MEDIANS = 2.0


class FirstFit(Generic[AnyFit]):
    """`solve` fits a problem from some coordinates, and may be called again. `store` says where the rows now are."""

    def __init__(
        self, problem: Problem, unknowns: Unknowns, solve: Callable[[Problem, Floats], AnyFit],
        store: Callable[[], Store], robust: bool,
    ) -> None:  # fmt: skip
        self._problem, self._unknowns, self._solve, self._store, self._robust = problem, unknowns, solve, store, robust
        self._is_small = len(problem.tables.observations) <= SMALL_NETWORK

    def run(self, given: Floats, phases: Phases) -> AnyFit:
        if self._problem.options.plan:
            return self._solve(self._problem, given)
        with phases("screen"):
            self._xyz, self._missed = checked_start(self._problem, self._unknowns, self._store(), given)
        try:
            try:
                fit = self._from(self._xyz, self._missed)
            except AdjustmentError as error:
                if (second := self._after_failure(error)) is None:
                    raise
                fit = second
            return self._out_of_false_minimum(fit)
        finally:
            with phases("screen"):
                self._warn_of_moves(given)
                self._report_gross()

    def _from(self, xyz: Floats, missed: Misclosures) -> AnyFit:
        return self._solve(with_gross_doubted(self._problem, missed) if self._robust else self._problem, xyz)

    def _placing(self, stations: Flags) -> Placing:
        chosen = anchored(self._problem, self._unknowns.free & stations[:, None], self._missed)
        return Placing.of(self._problem, self._unknowns, self._store(), chosen)

    def _after_failure(self, error: AdjustmentError) -> AnyFit | None:
        """From a fresh start, and then with less tolerance of misclosures. None if neither helps."""
        problem, stations = self._problem, np.full(len(self._xyz), self._is_small)
        stations[lookup(pa.array(error.stations, pa.string()), problem.stated.stations.ids)] = True
        starts = [(self._xyz, self._missed)]
        fresh = self._placing(stations).anew(self._xyz)
        if abs(fresh - self._xyz).max() > _ELSEWHERE_M:
            starts.insert(0, (fresh, self._store().misclosures(problem, self._unknowns, fresh)))
            with suppress(AdjustmentError):
                fit = self._from(*starts[0])
                self._xyz, self._missed = starts[0]
                return fit
        for xyz, missed in starts if self._robust and isinstance(error, ConvergenceError) else ():
            with suppress(AdjustmentError):
                fit = self._solve(with_gross_doubted(problem, missed, _STRICT_MEDIANS), xyz)
                self._xyz, self._missed = xyz, missed
                return fit
        return None

    def _out_of_false_minimum(self, fit: AnyFit) -> AnyFit:
        """A fit that is far worse than its sigmas allow is tried again from the observations alone."""
        problem, xyz = self._problem, fit.estimate.xyz
        observations, dof = problem.tables.observations, degrees_of_freedom(fit.problem, fit.unknowns, fit.defect)
        is_curved = observations.enabled & ~per_kind("linear")[observations.kind]
        if fit.vtpv < dof + 10 * np.sqrt(2 * dof + 1) or not is_curved.any():
            return fit
        stations = np.full(len(xyz), self._is_small)
        if not self._is_small:
            misfits = self._store().misclosures(problem, self._unknowns, xyz).sigmas > 5 * GROSS_SIGMAS
            misfits[list(fit.problem.flagged)] = False
            stations = per_station(observations.ends[misfits & is_curved], len(xyz)) > 1
        if not (stations & self._unknowns.free.any(1)).any():
            return fit
        placing = self._placing(stations)
        fresh = placing.anew(xyz)
        if not self._is_small:  # where another fit is dear, the fresh start must be better as it stands
            at_fit, at_fresh = (np.square(placing.misclosures(at).sigmas).sum() for at in (xyz, fresh))
            fresh = fresh if at_fresh < at_fit / 2 else xyz
        if abs(fresh - xyz).max() > _ELSEWHERE_M:
            with suppress(AdjustmentError):
                if (other := self._solve(fit.problem, fresh)).vtpv < 0.9 * fit.vtpv:
                    self._xyz, self._missed = fresh, self._store().misclosures(problem, self._unknowns, fresh)
                    return other
        return fit

    def _warn_of_moves(self, given: Floats) -> None:
        if self._xyz is given:
            return
        stations, moved_m = self._problem.stated.stations, np.linalg.norm(self._xyz - given, axis=1)
        moved_m[np.isnan(stations.geodetic).all(1)] = 0.0
        rows = np.flatnonzero(moved_m > min(max(_ELSEWHERE_M, moved_m.max() / 10), 5.0))
        if not len(rows):
            return
        names = stations.names(rows := rows[np.argsort(-moved_m[rows], kind="stable")])
        shown = some([f"{name} ({moved_m[row]:,.1f} m away)" for name, row in zip(names, rows, strict=True)], 5)
        text = f"The observations contradict the approximate coordinates of {counted(len(rows), 'station')}"
        datum = " The free datum still rests on the given ones, so correct them." * self._problem.is_free
        warn("placed_anew", f"{text}, placed anew: {shown}.{datum}", count=len(rows), stations=names[:MOST_NAMED])

    def _report_gross(self) -> None:
        problem, missed, enabled = self._problem, self._missed, self._problem.tables.observations.enabled
        rows = np.flatnonzero(missed.beyond(missed.limit_m(enabled)) & enabled & np.isfinite(missed.metres))
        if len(rows):
            worst = np.sort(rows[np.argsort(-missed.metres[rows], kind="stable")[:MOST_NAMED]])
            tables, metres = self._store().problem_of(worst, problem).stated, missed.metres[worst]
            report(screening.gross_finding(tables, self._xyz, metres, np.argsort(-metres, kind="stable"), len(rows)))
