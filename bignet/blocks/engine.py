"""The engine that keeps the observations in files, and does the arithmetic in blocks on Dask."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bignet._jit import Floats, Ints
from bignet._notices import report
from bignet._progress import Phases
from bignet.blocks.cluster import Cluster
from bignet.blocks.coordinator import Coordinator
from bignet.blocks.fit import BlockedFit
from bignet.blocks.folder import Workspace
from bignet.blocks.packing import deal, pack
from bignet.blocks.partition import partition
from bignet.blocks.portions import Portions
from bignet.blocks.result import BlockedResult, BlockedState, Stored
from bignet.blocks.store import InFiles
from bignet.blocks.system import BlockSystem
from bignet.blocks.tabulating import tabulate_blocks
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Unknowns
from bignet.equations.whitened import Estimate
from bignet.linalg.indexing import group_by
from bignet.network.faults import Faults
from bignet.network.journal import stored_columns
from bignet.network.tables import Observations
from bignet.options.cleaning import Cleaning
from bignet.quality import screening
from bignet.results.summary import Summary
from bignet.solving.start import starting_coordinates
from bignet.storage.manifest import places_arrays


class InBlocks:
    """It offers what `adjustment.job.Engine` describes. Its problems have only the outline of the observations."""

    def __init__(
        self, portions: Portions, cluster: Cluster, workspace: Workspace, phases: Phases, count: int, part: Ints | None
    ) -> None:
        self._portions, self._cluster, self._workspace, self._phases = portions, cluster, workspace, phases
        self._count, self._part = count, part
        self._job: Coordinator | None = None  # once the observations are in their blocks
        self.quick = False
        self.moved: Callable[[Floats], Floats] | None = None  # in an update: the shifts that lead to these coordinates

    @property
    def store(self) -> InFiles:
        return InFiles(self._portions, self._cluster)

    def sample(self, problem: Problem) -> Observations:
        return self._portions.fetch(self._portions.outline.one_of_each_group()).observations

    def expect(self, problem: Problem, unknowns: Unknowns) -> None:
        """Each block is ordered by its worker."""

    def starting_coordinates(self, problem: Problem) -> Floats:
        """Only the observations at stations that lack a coordinate are needed, and they are fetched."""
        missing, outline = np.isnan(problem.stated.stations.geodetic.sum(1)), self._portions.outline
        rows = outline.whole_units(outline.touching(missing)) if missing.any() else np.zeros(0, np.int64)
        return starting_coordinates(self._portions.problem_of(rows, problem))

    def first_fit(self, problem: Problem, unknowns: Unknowns, xyz: Floats, cleaning: Cleaning) -> BlockedFit:
        if self._job:
            job = self._job.under(problem)
        else:
            pieces = self._portions
            job = self._job = distribute(
                problem, unknowns, pieces, self._count, self._part, xyz, self._cluster, self._phases
            )
            self._portions = job.portions
        start = Estimate(xyz, np.full(len(unknowns.set_used), np.nan))
        return BlockedFit.of(BlockSystem(job, start, self._phases), self._phases)

    def result(self, fit: BlockedFit, summary: Summary) -> BlockedResult:
        """One that is not to be `complete` has precision and tests only in the blocks that were reduced again."""
        job, solved, phases = fit.job, fit.solved, self._phases
        nodes, folder = range(len(job.layout.nodes)), job.folder
        moved = self.moved(fit.estimate.xyz) if self.moved else None
        summary = replace(summary, complete=not self.quick)
        found = tabulate_blocks(job, solved, summary, solved.reduced if self.quick else set(nodes), moved, phases)
        with phases("write"):
            job.close()
            stored = Stored(
                stations=folder.write("stations", stored_columns(job.problem.stated.stations)),
                estimate=folder.write("estimate", {**fit.estimate._asdict(), **places_arrays(job.problem.places)}),
                portions=job.portions.files,
                factors=[solved.files[node] for node in nodes],
                priors=job.priors,
                parts=found.parts,
            )
        traffic = {"traffic_bytes": job.traffic_bytes, "worker_peak_bytes": job.cluster.worker_peak_bytes}
        sizes = job.layout.sizes() | {"reduced": len(solved.reduced)} | traffic
        summary = replace(summary, blocks=sizes, outliers=found.outliers)
        bare = job.portions.problem_of(np.zeros(0, np.int64), job.problem)
        state = BlockedState(summary, folder, stored, replace(bare, decisions=job.problem.decisions), self._workspace)
        return BlockedResult(summary, state, found.highlights)


def distribute(
    problem: Problem, unknowns: Unknowns, pieces: Portions, count: int, part: Ints | None, xyz: Floats,
    cluster: Cluster, phases: Phases,
) -> Coordinator:  # fmt: skip
    """`part` is the user's block for each station, if any."""
    folder, outline, covariances = pieces.folder, pieces.outline, problem.stated.covariances
    with phases("partition", "Partitioning the network"):
        graph = folder.write(
            "graph", {"ends": outline.ends, "unit": outline.units()} | ({} if part is None else {"part": part})
        )
        (chosen,) = cluster.run(partition, [(folder, graph, len(xyz), count)])
        outline.portion = np.array(folder.read(chosen)["block"])
        count = outline.portion.max(initial=0) + 1
        priors = [
            (_block_for(prior.stations, pieces, len(xyz)), folder.write("prior", prior.bundle.arrays()))
            for prior in problem.priors
        ]
        job = Coordinator(problem, unknowns, outline, count, priors, cluster, folder)

    with phases("distribute", "Sending the observations to their blocks"):
        dealt = cluster.run(deal, [(folder, piece, chosen, count) for piece in pieces.files])
        folder.remove(graph, chosen, *pieces.files)
        start, pairs = group_by(outline.portion[covariances.observations[:, 0]], count)
        calls = []
        for k, (node, block) in enumerate(job.blocks.items()):
            stretches = [(file, slice(*at[k : k + 2])) for file, at in dealt]
            stretches = [(file, span) for file, span in stretches if span.stop > span.start] or stretches[:1]
            calls.append(
                (block, stretches, covariances.take(pairs[start[k] : start[k + 1]]), xyz[job.layout.stations[node]])
            )
        packed, faults = cluster.run(pack, calls), Faults()
        for _, own, _ in packed:
            faults.absorb(own)
        faults.raise_any()
        job.put_on({node: file for node, (file, _, _) in zip(job.blocks, packed, strict=True) if file})
        folder.remove(*(file for file, _ in dealt))
    if not problem.options.plan:
        with phases("screen"):
            twice = np.sort(np.concatenate([rows for _, _, rows in packed]))
            report(screening.repeated_observations(job.fetch(twice)))
    return job


def _block_for(stations: Ints, pieces: Portions, count: int) -> int:
    """The block with most observations at these stations."""
    near = pieces.outline.touching(np.isin(np.arange(count), stations))
    return int(np.bincount(pieces.outline.portion[near], minlength=1).argmax())
