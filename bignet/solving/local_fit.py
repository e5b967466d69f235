"""A fit in one process, with the figures of every station and observation as arrays."""

from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bignet._errors import AdjustmentError, BignetError
from bignet._jit import Flags, Floats, Ints, begun
from bignet._memory import release_unused
from bignet._progress import Phases
from bignet._spool import spool
from bignet.datum.defect import Defect
from bignet.datum.free import FreeDatum
from bignet.decisions.weighing import variance_labels
from bignet.equations.moving import joint_covariances
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Columns, Unknowns
from bignet.equations.whitened import Equations, Estimate
from bignet.linalg.backend import choose_backend
from bignet.linalg.symbolic import count_entries
from bignet.models.geometry import Geometry
from bignet.quality.precision import Covariances
from bignet.quality.row_figures import RowStatistics
from bignet.solving.base import Base
from bignet.solving.fit import Method, RowTests
from bignet.solving.groups import shares, squares_and_pulls
from bignet.solving.head_start import head_start
from bignet.solving.iteration import iterate
from bignet.solving.judging import observation_figures
from bignet.solving.local_system import Converged, LocalSystem
from bignet.solving.solver import Solver
from bignet.solving.store import InMemory

_LARGE_FACTOR = 10_000_000
_MANY_TERMS = 5_000_000  # of covariance between observations


class Figures(NamedTuple):
    """A priori."""

    rows: RowStatistics
    covariance: Floats  # of each station, on its `axes`
    axes: Floats
    parameter_sigmas: Floats
    with_velocity: Floats | None = None  # the 6 × 6 covariance of each station's position and velocity


class Start(NamedTuple):
    """Where a fit begins, and what it can take over from an earlier one."""

    xyz: Floats
    order: Ints | None = None  # of the nodes; None to find one
    extra: Floats | None = None  # the other unknowns; None to estimate them from `xyz`
    resumed: Base | None = None  # the factor at this very start, if only a free datum has changed
    offsets: Floats | None = None  # to be filled with the metres that each observation misses the start by
    stored_entries: int = 0  # of the factor of the solution that an update starts from
    is_solution: bool = False  # `xyz` solves a problem that differs little
    changed: Flags | None = None  # the observations that an update has added or weighted otherwise


@dataclass(frozen=True, eq=False)
class LocalFit:
    """It offers what `Fit` describes."""

    equations: Equations
    solved: Converged
    base: Base
    defect: int
    method: Method
    figures: Figures
    phases: Phases

    @property
    def problem(self) -> Problem:
        return self.equations.problem

    @property
    def unknowns(self) -> Unknowns:
        return self.equations.unknowns

    @property
    def estimate(self) -> Estimate:
        return self.solved.estimate

    @property
    def vtpv(self) -> float:
        return self.solved.vtpv

    @property
    def store(self) -> InMemory:
        return InMemory()

    @property
    def columns(self) -> Columns:
        return self.equations.columns

    def again(self, problem: Problem, xyz: Floats | None = None) -> "LocalFit":
        unknowns = Unknowns.of(problem)
        order = self.equations.order if np.array_equal(unknowns.node_size, self.unknowns.node_size) else None
        start, phases = Start(self.estimate.xyz if xyz is None else xyz, order, is_solution=xyz is None), self.phases
        if len(self.base.factor.values) <= _LARGE_FACTOR:
            fit = fit_locally(problem, unknowns, start, phases)
            vars(self).clear()  # which frees its arrays, though callers may still refer to it
            return fit

        # A large fit makes room for the next. Should that fail, it is made anew from where it was last linearised.
        at = self.solved.linearised_at
        earlier = self.problem, self.unknowns, Start(at.xyz, self.equations.order, at.extra), phases
        vars(self).clear()
        try:
            return fit_locally(problem, unknowns, start, phases)
        except AdjustmentError:
            try:
                vars(self).update(vars(fit_locally(*earlier)))
            except AdjustmentError as error:  # callers pass over those, and would go on with this empty fit
                raise BignetError(f"an earlier fit could not be repeated: {error}") from error
            raise

    def relabelled(self, problem: Problem) -> "LocalFit":
        equations = copy(self.equations)
        equations.problem = problem
        return replace(self, equations=equations)

    def discard_rows(self) -> None:
        """Make room for the result's tables. The fit keeps its figures, but can no longer judge variance groups."""
        del self.equations.design, self.equations.whitening, self.equations.misclosure

    def row_tests(self) -> RowTests:
        return RowTests.of(self.figures.rows, self.problem.tables.observations)

    def cofactors(self, rows: Any) -> Floats:
        return self.base.cofactors(rows)

    def variance_groups(self) -> list[str]:
        return list(variance_labels(self.problem.stated.observations).unique().to_pylist())

    def group_shares(self, groups: list[str]) -> tuple[Floats, Floats]:
        return shares(self.problem, self.figures.rows, groups)

    def group_information(self, groups: list[str]) -> Floats:
        squares, pulls = squares_and_pulls(self.equations, self.solved.residual, groups)
        information = np.diag(squares)
        for k in range(len(groups)):
            information[k] -= pulls @ self.base.solve(pulls[[k]].toarray()[0])
        return information


def fit_locally(problem: Problem, unknowns: Unknowns, start: Start, phases: Phases) -> LocalFit:
    near_changes = None
    if start.changed is not None:
        near_changes = begun(partial(head_start, problem, unknowns, start.xyz, start.changed), len(start.changed))
    with phases("order", "Ordering the stations"):
        equations = Equations(problem, unknowns, choose_backend() if start.order is None else start.order)
        if start.order is not None and start.stored_entries and _fills_too_much(equations, start.stored_entries):
            equations = Equations(problem, unknowns, choose_backend())
    if near_changes:
        with phases("approximate"):
            start = start._replace(xyz=near_changes())
    if len(problem.stated.covariances) > _MANY_TERMS:  # their design is too large for the gaps in the heap
        release_unused()
    solved, base, defect, method = _solve(equations, start, phases)
    spool(base.bundle)
    equations.settle()
    if len(base.factor.values) > _LARGE_FACTOR and not problem.flagged:  # a search will use that memory again
        release_unused()
    with phases("selected_inverse", "Computing the precision of every station, and testing every observation"):
        inverse = base.selected_inverse() if unknowns.velocities else base.sweep()
        stations = Covariances(equations.columns.station)
        parameters = Covariances(equations.columns.extra[unknowns.parameter_extras, None])
        readers = stations.reader, parameters.reader
        rows = observation_figures(equations, solved.geometry, solved.residual, inverse, base.cofactors, readers)
    with phases("statistics"):
        with_velocity = joint_covariances(inverse, unknowns, equations.columns) if unknowns.velocities else None
        parameter_sigmas = np.sqrt(parameters.values().ravel())
        figures = Figures(rows, stations.values(), solved.geometry.axes, parameter_sigmas, with_velocity)
    return LocalFit(equations, solved, base, defect, method, figures, phases)


def _fills_too_much(equations: Equations, stored_entries: int) -> bool:
    """New lines between distant stations may spoil an order that was good without them."""
    design, sizes = equations.design, equations.unknowns.node_size[equations.order]
    return count_entries(design.column_start, design.columns, sizes) > 1.2 * stored_entries + _LARGE_FACTOR / 10


def _solve(equations: Equations, start: Start, phases: Phases) -> tuple[Converged, Base, int, Method]:
    """The solution, its factor, the datum defect, and how it went. The normal matrix is let go on return."""
    problem, tables, backend = equations.problem, equations.tables, choose_backend()
    with phases("approximate"):
        geometry = Geometry.at(tables.space, start.xyz, tables.stations.geoid)
        estimate = equations.first_estimate(geometry) if start.extra is None else Estimate(start.xyz, start.extra)
        defect = Defect(problem, equations.unknowns, geometry) if problem.is_free else None
        datum = (
            FreeDatum(equations, defect, geometry, datum_origin(problem, start.xyz)) if defect and defect.size else None
        )
    solver = Solver(equations, backend, datum, phases)
    if start.resumed and datum:
        solver.resume(start.resumed)
    else:
        solver.prepare()
    is_near = start.is_solution or start.stored_entries > 0
    system = LocalSystem(solver, estimate, geometry, phases, bool(start.resumed and datum), start.offsets, is_near)
    del estimate, geometry  # which the next linearisation replaces
    iterations = iterate(system, problem.options.max_iterations)
    with phases("solve"):
        solved = system.converged()
    method = Method(iterations, solver.method, backend.name, solver.condition, len(solver.factor.values))
    return solved, solver.base(solved.step, solved.vtpv), defect.size if defect else 0, method


def datum_origin(problem: Problem, xyz: Floats) -> Floats:
    """The given coordinates, and `xyz` where none are given."""
    space, stations = problem.tables.space, problem.tables.stations
    geodetic = np.where(np.isnan(stations.geodetic), space.to_geodetic(xyz), stations.geodetic * space.table_unit)
    return space.to_cartesian(geodetic)
