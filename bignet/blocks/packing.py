"""Tasks that gather each block's observations into one portion."""

from dataclasses import replace

import numpy as np

from bignet._jit import Floats, Ints
from bignet.blocks.block import Block
from bignet.blocks.folder import File, Folder
from bignet.blocks.portions import Portion
from bignet.equations.planning import with_planned_values
from bignet.linalg.indexing import group_by
from bignet.network.clusters import check_clusters
from bignet.network.faults import Faults
from bignet.network.tables import Covariances
from bignet.quality.screening import repeated_rows


def deal(folder: Folder, piece: File, blocks: File, count: int) -> tuple[File, Ints]:
    """A piece of the input sorted by block, and where each block's stretch begins."""
    portion = Portion.of(folder.read(piece))
    start, order = group_by(folder.read(blocks)["block"][portion.rows], count)
    return folder.write("piece", portion.take(order).arrays()), start


def pack(
    block: Block, stretches: list[tuple[File, slice]], covariances: Covariances, xyz: Floats
) -> tuple[File | None, Faults, Ints]:
    """With a plan's values filled in. Also returns what is wrong, and the rows that may be entered twice."""
    mapped = (Portion.of(block.folder.read(file), span) for file, span in stretches)
    portion = Portion.merged([each.take(np.arange(len(each.rows))) for each in mapped])  # one file at a time
    portion, options, faults = portion._replace(covariances=covariances), block.options, Faults()
    if len(covariances) or options.plan:
        tables = block.open(portion).problem.stated
        check_clusters(tables.observations, tables.covariances, faults)
        if faults:
            return None, faults, portion.rows[:0]
        if options.plan:
            values = with_planned_values(tables, xyz, options.refraction, 0, np.zeros(0)).observations.values
            portion = portion._replace(observations=replace(portion.observations, values=values))
    twice = portion.rows[np.unique(np.r_[repeated_rows(portion.observations)])]
    return block.folder.write("observations", portion.arrays()), faults, twice


def repack(folder: Folder, old: File, patch: File, number: int) -> File:
    """The patch's observations replace the old ones, in whichever block it names."""
    portion, arrays = Portion.of(folder.read(old)), folder.read(patch)
    changed = Portion.of(arrays)
    kept = portion.take(np.flatnonzero(~np.isin(portion.rows, changed.rows)))
    arrived = changed.take(np.flatnonzero(arrays["block"] == number))
    return folder.write("observations", Portion.merged([kept, arrived]).arrays())
