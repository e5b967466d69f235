"""The tasks on one block's observations while the network is being solved."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bignet._errors import ConvergenceError
from bignet._jit import Flags, Floats, Ints
from bignet._progress import Phases
from bignet.blocks.folder import File, Folder
from bignet.blocks.portions import Portion
from bignet.blocks.reduction import Descent, Reduction, descend
from bignet.decisions.record import Decisions
from bignet.decisions.weighing import switched_on
from bignet.equations.linearity import strained
from bignet.equations.prior import Prior
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Unknowns
from bignet.equations.whitened import Equations, Estimate
from bignet.geodesy.local_axes import frames_at
from bignet.geodesy.space import Space
from bignet.linalg.backend import choose_backend
from bignet.linalg.partial import eliminate
from bignet.models.geometry import Geometry
from bignet.network.journal import restored_table
from bignet.network.tables import Observations, Stations, Tables
from bignet.options.adjusting import Options
from bignet.solving.diagnosis import convergence_error
from bignet.solving.solver import Solver
from bignet.storage.manifest import stored_places


class Opened(NamedTuple):
    """A block as a network of its own, with the rows that its stations and observations have in the whole."""

    problem: Problem
    unknowns: Unknowns
    stations: Ints
    rows: Ints


class Block(NamedTuple):
    """All that a worker needs to open a block."""

    folder: Folder
    space: Space
    options: Options
    decisions: Decisions  # of the whole network
    portion: File
    stations: File
    priors: tuple[File, ...]
    reference: Mapping[str, Any]  # which has the epoch and the plate of a moving network

    def open(self, portion: Portion | None = None) -> Opened:
        arrays = dict(self.folder.read(self.stations))
        rows, observed = arrays.pop("rows"), arrays.pop("observed")
        stations, portion = restored_table(Stations, arrays), portion or Portion.of(self.folder.read(self.portion))
        local = _renumbered(portion.observations, rows)
        tables = portion._replace(observations=local).within(
            Tables(stations, local, portion.covariances, space=self.space, reference=self.reference)
        )
        priors = (Prior.from_bundle(self.folder.bundle(file)) for file in self.priors)
        own = tuple(replace(prior, stations=np.searchsorted(rows, prior.stations)) for prior in priors)
        problem = Problem(tables, own, self.options, self.decisions, stored_places(arrays)).within(portion.rows, tables)
        # Other blocks may observe more of a junction than this one does.
        unknowns = replace(Unknowns.of(problem), observed=observed, free=observed & ~stations.held)
        return Opened(problem, unknowns, rows, portion.rows)


def _renumbered(observations: Observations, stations: Ints) -> Observations:
    """With their stations counted among these."""
    place = np.empty(stations.max(initial=0) + 2, np.int32)
    place[stations], place[-1] = np.arange(len(stations)), -1
    return replace(observations, ends=place[observations.ends])


class Trial(NamedTuple):
    """Changes to the normal matrix, to find out why it is singular."""

    even: bool = False  # every row has the same weight
    flat: Floats | None = None  # coordinates on a plane, to linearise at instead
    lift: float = 0.0  # this share is added to the diagonal


class Reduced(NamedTuple):
    file: File | None  # None if the block is singular
    cost: float
    extra: Floats
    softened: bool


def reduce_block(
    block: Block, boundary: Ints, at: Estimate, earlier: File | None, soften: bool, trial: Trial
) -> Reduced:
    """A task. An `earlier` reduction lends its order, and an orientation that is NaN is found."""
    problem, unknowns, stations, rows = block.open()
    backend, tables = choose_backend(), problem.tables
    last = np.searchsorted(stations, boundary)
    equations = Equations(problem, unknowns, Reduction.read(block.folder, earlier).order if earlier else backend, last)
    geometry = Geometry.at(tables.space, at.xyz, tables.stations.geoid)
    if np.isnan(at.extra).any():
        at = at._replace(extra=np.where(np.isnan(at.extra), equations.first_estimate(geometry).extra, at.extra))
    softened = equations.linearise(geometry, at.extra, soften)
    cost = equations.residuals(np.zeros(equations.columns.count))[1]
    if trial.flat is not None:
        equations.linearise_flat(trial.flat)
    if trial.even:
        equations.even_out()

    solver = Solver(equations, backend, None, Phases())
    (values, right), pattern, columns, order = (
        solver.normal_equations(),
        solver.pattern,
        equations.columns,
        equations.order,
    )
    del solver, equations, geometry
    diagonal = values[pattern.start[:-1]]
    inner = columns.count - int(unknowns.free[last].sum())
    if trial.lift:
        diagonal = np.where(diagonal > 0, diagonal, 1.0)
        values[pattern.start[:-1]] += trial.lift * diagonal
    file = None
    if found := eliminate(pattern, values, inner, backend):
        factor, complement = found
        probe = np.random.default_rng(int(rows[:1].sum())).standard_normal(len(diagonal)) * np.sqrt(diagonal)
        reduced = factor.solve(np.array([right, probe]), forward=True)
        least = np.array([cost - reduced[0, :inner] @ reduced[0, :inner]])
        file = Reduction(
            stations, boundary, order, columns, at, factor, complement.ravel(), reduced.ravel(), diagonal, probe, least
        ).write(block.folder)
    return Reduced(file, cost, at.extra, softened)


def descend_block(block: Block, file: File, places: Floats, mode: Floats) -> Descent:
    """A task."""
    own = Reduction.read(block.folder, file)
    found, portion = descend(own, block.space, places, mode), Portion.of(block.folder.read(block.portion))
    enabled = switched_on(portion.observations.enabled, tuple(each.within(portion.rows) for each in block.decisions))
    observations = replace(portion.observations, enabled=enabled)
    up, motion = frames_at(block.space, own.at.xyz)[:, 2], found.estimate.xyz - own.at.xyz
    beyond: Flags = strained(_renumbered(observations, own.stations), own.at.xyz, up, motion)
    return found._replace(strained=bool(beyond.any()))


def explain_divergence(block: Block, at: Estimate, moved: Floats, iterations: int) -> ConvergenceError:
    """A task."""
    problem, unknowns, _, _ = block.open()
    equations = Equations(problem, unknowns, np.flatnonzero(unknowns.node_size))
    equations.linearise(Geometry.at(block.space, at.xyz, problem.tables.stations.geoid), at.extra)
    return convergence_error(equations, moved, iterations)
