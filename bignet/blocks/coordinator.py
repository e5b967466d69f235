"""A network in blocks as the coordinating process sees it, and the passes up and down its tree."""

from typing import NamedTuple

import numpy as np

from bignet._jit import Floats, Ints
from bignet.blocks.block import Block, Reduced, Trial, descend_block, reduce_block
from bignet.blocks.cluster import Cluster
from bignet.blocks.folder import File, Folder
from bignet.blocks.layout import Layout, block_members
from bignet.blocks.portions import Outline, Portions
from bignet.blocks.reduction import Descent, descend_junction, join
from bignet.decisions.models import Places
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Unknowns
from bignet.equations.whitened import Estimate
from bignet.linalg.indexing import group_by
from bignet.network.journal import stored_columns
from bignet.network.tables import Tables
from bignet.storage.manifest import places_arrays

Files = dict[int, File]  # by node


def members_of(problem: Problem, outline: Outline, count: int, prior_blocks: list[int]) -> list[Ints]:
    members = block_members(outline.ends, outline.portion, count)
    for prior, block in zip(problem.priors, prior_blocks, strict=True):
        members[block] = np.union1d(members[block], prior.stations)
    return members


class Solved(NamedTuple):
    """The outcome of a pass down."""

    estimate: Estimate
    places: dict[int, Floats]  # of each block's boundary, as in `Descent`
    mode: Floats
    diagonal: Floats
    eigenvalue: float  # the smallest of the whole normal matrix, scaled to a unit diagonal
    blocks: dict[int, Descent]  # by node, without their arrays


class Coordinator:
    """`problem` has the outline for its observations, whose portions are the blocks."""

    def __init__(
        self, problem: Problem, unknowns: Unknowns, outline: Outline, count: int, priors: list[tuple[int, File]],
        cluster: Cluster, folder: Folder,
    ) -> None:  # fmt: skip
        self.problem, self.unknowns, self.outline, self.priors = problem, unknowns, outline, priors
        self.cluster, self.folder, self.space = cluster, folder, problem.tables.space
        members = members_of(problem, outline, count, [block for block, _ in priors])
        self.layout = layout = Layout(members, unknowns.free @ np.ones(3, np.bool_))
        directions = np.flatnonzero(unknowns.set_of >= 0)
        set_block = np.zeros(len(unknowns.set_used), np.int32)
        set_block[unknowns.set_of[directions]] = outline.portion[directions]
        self.sets = dict(zip(layout.leaves, np.split(*_grouped(set_block, count)), strict=True))
        self.traffic_bytes = 0  # between the nodes

        self.blocks: dict[int, Block] = {}
        for number, node in enumerate(layout.leaves):
            rows = layout.stations[node]
            arrays = {
                "rows": rows,
                "observed": unknowns.observed[rows],
                **stored_columns(problem.tables.stations.take(rows)),
            }
            if places := problem.places:
                arrays |= places_arrays(Places(places.xyz[rows], places.placed[rows]))
            stations, own = folder.write("stations", arrays), tuple(file for block, file in priors if block == number)
            self.blocks[node] = Block(
                folder,
                self.space,
                problem.options,
                problem.decisions,
                stations,
                stations,
                own,
                dict(problem.stated.reference),
            )

    def put_on(self, portions: Files) -> None:
        self.blocks |= {node: self.blocks[node]._replace(portion=file) for node, file in portions.items()}

    def under(self, problem: Problem) -> "Coordinator":
        """The same blocks under other decisions."""
        job = Coordinator(
            problem, Unknowns.of(problem), self.outline, len(self.blocks), self.priors, self.cluster, self.folder
        )
        job.put_on({node: block.portion for node, block in self.blocks.items()})
        job.traffic_bytes = self.traffic_bytes
        return job

    def relabel(self, problem: Problem) -> None:
        """Take decisions that give the same weights."""
        self.problem = problem
        self.blocks = {node: block._replace(decisions=problem.decisions) for node, block in self.blocks.items()}

    def close(self) -> None:
        self.folder.remove(*(block.stations for block in self.blocks.values()))

    def fetch(self, rows: Ints) -> Tables:
        """Only these sorted observations, as they are in use."""
        return self.portions.problem_of(rows, self.problem).tables

    @property
    def portions(self) -> Portions:
        return Portions(self.folder, [block.portion for block in self.blocks.values()], self.outline)

    def local(self, node: int, estimate: Estimate) -> Estimate:
        return Estimate(estimate.xyz[self.layout.stations[node]], estimate.extra[self.sets[node]])

    def reduce(self, nodes: list[int], at: Estimate, earlier: Files, soften: bool, trial: Trial) -> dict[int, Reduced]:
        """Some blocks."""
        calls = [
            (
                self.blocks[node], self.layout.boundary[node], self.local(node, at), earlier.get(node), soften,
                trial if trial.flat is None else trial._replace(flat=trial.flat[self.layout.stations[node]]),
            )
            for node in nodes
        ]  # fmt: skip
        return dict(zip(nodes, self.cluster.run(reduce_block, calls), strict=True))

    def unknowns_passed(self, node: int) -> int:
        return int(self.unknowns.free[self.layout.boundary[node]].sum())

    def join(self, files: Files, stale: set[int], xyz: Floats) -> bool:
        """Reduce the `stale` nodes above the blocks, into `files`. False if one is singular."""
        layout = self.layout
        for level in layout.levels():
            nodes, calls = [node for node in level if node in stale], []
            for node in nodes:
                order, children = layout.ordered(layout.stations[node]), layout.nodes[node].children
                own = order, len(layout.boundary[node]), self.unknowns.free[order], xyz[order]
                calls.append((self.folder, self.space, [files[child] for child in children], *own))
                self.traffic_bytes += sum(8 * count * (count + 2) for count in map(self.unknowns_passed, children))
            for node, file in zip(nodes, self.cluster.run(join, calls), strict=True):
                if file is None:
                    return False
                self.replace(files, node, file)
        return True

    def replace(self, files: Files, node: int, file: File) -> None:
        if node in files:
            self.folder.remove(files[node])
        files[node] = file

    def descend(self, files: Files, start: Estimate) -> Solved:
        layout, xyz, extra = self.layout, start.xyz.copy(), start.extra.copy()
        (mode, diagonal), places = np.zeros((2, *xyz.shape)), np.zeros((len(layout.shared), 2, 3))

        def known(node: int) -> tuple[File, Floats, Floats]:
            rows = layout.boundary[node]
            return files[node], places[np.searchsorted(layout.shared, rows)], mode[rows]

        def enter(node: int, found: Descent) -> None:
            own = ~np.isin(layout.stations[node], layout.boundary[node])
            rows = layout.stations[node][own]
            xyz[rows], mode[rows] = found.estimate.xyz[own], found.mode[own]
            if layout.nodes[node].children:
                places[np.searchsorted(layout.shared, rows)] = found.places[own]

        for level in reversed(layout.levels()):
            calls = [(self.folder, self.space, *known(node)) for node in level]
            for node, found in zip(level, self.cluster.run(descend_junction, calls), strict=True):
                enter(node, found)
        blocks, nothing = {}, np.zeros(0)
        descents = self.cluster.run(descend_block, [(block, *known(node)) for node, block in self.blocks.items()])
        for node, found in zip(self.blocks, descents, strict=True):
            enter(node, found)
            extra[self.sets[node]] = found.estimate.extra
            diagonal[layout.stations[node]] += found.diagonal
            blocks[node] = found._replace(estimate=Estimate(nothing, nothing), mode=nothing, diagonal=None)
        above, below = np.sum([found.rayleigh for found in blocks.values()], axis=0)
        with np.errstate(all="ignore"):
            eigenvalue = float(np.nan_to_num(above / below)) if below != 0 else 1.0
        return Solved(
            Estimate(xyz, extra), {node: known(node)[1] for node in blocks}, mode, diagonal, eigenvalue, blocks
        )


def _grouped(keys: Ints, count: int) -> tuple[Ints, Ints]:
    start, members = group_by(keys, count)
    return members, start[1:-1]
