"""The covariance of some stations of a free network, without the datum that the others would lend them."""

import numpy as np
import scipy.linalg

from bignet._errors import SingularError
from bignet._jit import Floats, Ints
from bignet._notices import warn
from bignet.datum.defect import Defect
from bignet.models.geometry import Geometry
from bignet.results.result import Result

_NO_VARIANCE = 1e-9  # of the largest


def without_datum(result: Result, rows: Ints, covariance: Floats) -> Floats:
    """S C Sᵀ on x, y and z, where S projects out the motions that the network leaves free.

    Part of a free network's covariance is regular, so a reader would take its arbitrary position for a measured one.
    With velocities each station has six rows.
    """
    if not result.summary.defect or len(rows) == result.summary.stations:
        return covariance
    state = result.state
    tables, free = state.tables, state.unknowns.free[rows]
    if state.unknowns.velocities:  # from here on, a velocity counts as a station after its own
        free = np.stack([free, state.unknowns.velocities.of[rows] >= 0], 1).reshape(-1, 3)
    count, each_has = len(free), len(free) // len(rows)
    geometry = Geometry.at(tables.space, state.estimate.xyz, tables.stations.geoid)
    defect, axes = Defect(state.problem, state.unknowns, geometry), geometry.axes[rows].repeat(each_has, 0)
    local = defect.motions(geometry)[:, rows].reshape(-1, count, 3)
    fields, part = np.einsum("kni,nij->knj", local * free, axes), defect.part[rows].repeat(each_has)
    motions = scipy.linalg.orth(
        np.hstack([(fields * (part == each)[:, None]).reshape(len(fields), -1).T for each in np.unique(part)]), 1e-9
    )
    scale = covariance.diagonal().max()
    covariance = covariance - motions @ (motions.T @ covariance)
    covariance -= (covariance @ motions) @ motions.T

    own = covariance.reshape(count, 3, count, 3)[np.arange(count), :, np.arange(count)]
    if (free & (np.einsum("nij,njk,nik->ni", axes, own, axes) <= _NO_VARIANCE * scale)).any():
        cause = "the network is free, and these stations would not fix its datum: choose more"
        raise SingularError(cause, tables.stations.names(rows))
    warn("datum_moved", "The network is free, so the covariance has inner constraints on the stations written.")
    return (covariance + covariance.T) / 2
