"""The joint covariance of any stations of a solution."""

import numpy as np

from bignet._jit import Floats, Ints
from bignet.geodesy.local_axes import frames_at
from bignet.results.densification import control_solution, with_published_control
from bignet.results.state import State
from bignet.results.station_table import cartesian_unknown


def published_coordinates(state: State) -> Floats:
    xyz = state.estimate.xyz
    return with_published_control(xyz, control_solution(state.problem)) if state.problem.options.densify else xyz


def joint_covariance(state: State, rows: Ints, local: bool) -> Floats:
    """A priori, three rows a station. NaN wherever it depends on a component that nothing observes."""
    space, count = state.tables.space, len(rows)
    column = state.columns.station[rows].ravel()
    free = column >= 0
    covariance = np.zeros((3 * count, 3 * count))
    covariance[np.ix_(free, free)] = state.covariance(column[free])
    if state.problem.options.densify:  # the control keeps its published covariance
        control = control_solution(state.problem)
        own = control.columns.station[rows].ravel()
        covariance[np.ix_(own >= 0, own >= 0)] = control.covariance(own[own >= 0])
    unknown = ~free.reshape(-1, 3) & ~state.tables.stations.held[rows]
    if not local:
        axes = frames_at(space, state.linearised_at.xyz[rows])
        blocks = covariance.reshape(count, 3, count, 3)
        covariance = np.einsum("aki,akbl,blj->aibj", axes, blocks, axes, optimize=True).reshape(covariance.shape)
        unknown = cartesian_unknown(space, unknown)
    covariance[unknown.ravel()] = covariance[:, unknown.ravel()] = np.nan
    return (covariance + covariance.T) / 2
