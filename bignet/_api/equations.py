"""A solution's observation equations, for the methods of `bignet.estimation`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from bignet._jit import Floats
from bignet.equations.unknowns import direction_sets
from bignet.equations.whitened import Equations as Whitened
from bignet.linalg.indexing import owners, spans, starts
from bignet.models.geometry import Geometry
from bignet.network.kinds import AXES, CODE, per_kind
from bignet.network.tables import Tables
from bignet.results.state import State


@dataclass(frozen=True)
class Equations:
    """v = design x − misclosures, linearised at the solution. What `Solution.equations` returns."""

    design: scipy.sparse.csr_array
    misclosures: Floats  # observed less computed
    cofactors: scipy.sparse.csr_array  # the covariance of the observations, with the sigmas in use
    rows: pa.Table  # id, component, type and unit
    columns: pa.Table  # kind, station, label and unit
    prior_information: scipy.sparse.csr_array  # what the priors add to the normal matrix
    prior_right: Floats  # and to its right-hand side


def equations_of(state: State) -> Equations:
    tables, unknowns = state.tables, state.unknowns
    whitened = Whitened(state.problem, unknowns, np.flatnonzero(unknowns.node_size))
    whitened.linearise(Geometry.at(tables.space, state.estimate.xyz, tables.stations.geoid), state.estimate.extra)

    # Each cluster's rows were multiplied by the inverse of its covariance's root, which is stored column by column.
    blocks = whitened.whitening.whole_root()
    block = owners(blocks.row_start)
    first, height = blocks.row_start[block], np.diff(blocks.row_start)[block]
    values = blocks.values[spans(blocks.value_start[block] + (np.arange(len(block)) - first) * height, height)]
    root = scipy.sparse.csc_array((values, spans(first, height), starts(height)), shape=(len(block),) * 2)
    root = scipy.sparse.csr_array(scipy.sparse.tril(root))[np.argsort(whitened.result_rows())]
    design = scipy.sparse.csr_array(root @ whitened.design.matrix())
    largest = abs(design).max(1).toarray().ravel()[owners(design.indptr)] if design.nnz else np.zeros(0)
    design.data[abs(design.data) < 1e-13 * largest] = 0.0  # what rounding leaves of a cluster's other stations
    design.eliminate_zeros()
    _make_levelling_exact(design)

    count = whitened.columns.count
    information, right = scipy.sparse.csr_array((count, count)), np.zeros(count)
    for terms in whitened.prior_terms:
        information, right = information + terms.normal(), right + terms.right()
    cofactors = scipy.sparse.csr_array(root @ root.T)
    return Equations(design, root @ whitened.misclosure, cofactors, _rows(tables), _columns(state), information, right)


def _make_levelling_exact(design: Any) -> None:
    """Partials of ±1 lose their last bit in whitening, and `derive_conditions` finds loops only by exact ones."""
    unit = abs(abs(design.data) - 1) < 1e-14
    design.data[unit] = np.sign(design.data[unit])


def _rows(tables: Tables) -> pa.Table:
    observations = tables.observations
    used = np.flatnonzero(observations.enabled)
    start = starts(observations.size[used])
    owner = owners(start)
    which, component = used[owner], np.arange(len(owner)) - start[owner]
    kind = observations.kind[which]
    return pa.table({
        "id": observations.ids.take(which),
        "component": pa.array([*AXES, ""]).take(np.where(observations.size[which] == 3, component, 3)),
        "type": pa.array(list(CODE)).take(kind),
        "unit": pa.array(["m", "arcsec"]).take(per_kind("angular")[kind].astype(np.int8)),
    })  # fmt: skip


def _columns(state: State) -> pa.Table:
    """In the order of the nodes: stations, sets of directions, and systematic parameters."""
    stations, observations, unknowns = state.tables.stations, state.tables.observations, state.unknowns
    station, axis = np.nonzero(unknowns.free)
    sets, labels = direction_sets(observations)[1][unknowns.set_used], unknowns.parameters.labels
    schema = pa.schema(dict.fromkeys(("kind", "station", "label", "unit"), pa.string()))
    parts = (
        [
            pa.array(list("enu")).take(axis), stations.ids.take(station), pa.nulls(len(axis), pa.string()),
            pa.repeat("m", len(axis)),
        ],
        [
            pa.repeat("orientation", len(sets)), stations.ids.take(observations.ends[sets, 0]),
            observations.set.take(sets), pa.repeat("arcsec", len(sets)),
        ],
        [
            [effect.name for _, effect in labels], [None] * len(labels), [group for group, _ in labels],
            [effect.unit for _, effect in labels],
        ],
    )  # fmt: skip
    return pa.concat_tables(pa.table(dict(zip(schema.names, part, strict=True)), schema) for part in parts)
