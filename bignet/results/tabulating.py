"""From the figures of a fit to the tables of a result."""

from dataclasses import replace

import numpy as np

from bignet._jit import Floats, Ints
from bignet.equations.excerpt import predicted_residuals
from bignet.equations.problem import Problem
from bignet.equations.systematic import describe_parameters
from bignet.motion.jumps import report_jumps
from bignet.motion.known import is_moving
from bignet.results.densification import control_solution, restore_published_covariance, with_published_control
from bignet.results.observation_table import ObservationRows, count_outliers
from bignet.results.result import Result
from bignet.results.state import State
from bignet.results.station_table import coordinate_columns, precision_columns, station_table
from bignet.results.summary import Summary
from bignet.results.user_terms import UserTerms
from bignet.results.velocities import with_velocities
from bignet.solving.local_fit import Figures


def tabulate(figures: Figures, state: State, summary: Summary) -> Result:
    problem, tables, unknowns, estimate = state.problem, state.tables, state.unknowns, state.estimate
    scale, xyz, covariance = summary.precision_scale, estimate.xyz, figures.covariance
    summary = with_parameters(summary, state, figures.parameter_sigmas)
    if problem.options.densify:
        control = control_solution(problem)
        xyz = with_published_control(xyz, control)
        restore_published_covariance(covariance, control)
        summary = replace(summary, control_shift_m=float(np.linalg.norm(xyz - estimate.xyz, axis=1).max()))
    if scale != 1:
        covariance[unknowns.free[:, :, None] & unknowns.free[:, None]] *= scale**2
    if len(rows := set_aside_rows(problem)):
        residual = predicted_residuals(problem, unknowns, state.columns, estimate, rows)[0]
        figures.rows.residual[tables.observations.scalar_rows(rows)] = residual

    coordinates = coordinate_columns(tables.space, tables.stations, unknowns.observed, xyz)
    precision = precision_columns(tables.space, covariance, figures.axes, ~unknowns.observed & ~tables.stations.held)
    stations = station_table(tables.stations, unknowns.observed, coordinates, precision, UserTerms.of(problem))
    if figures.with_velocity is not None:
        stations = with_velocities(stations, state, figures.with_velocity * scale**2)
    if is_moving(tables) and not summary.planned:
        report_jumps(tables, figures.rows.residual, figures.rows.w, unknowns.velocity_extras() >= 0)
    observations = ObservationRows(tables, problem.stated.observations, figures.rows, summary, problem.flagged)
    notable = observations.notable()
    return Result(replace(summary, outliers=count_outliers(notable)), stations, observations, state, notable)


def with_parameters(summary: Summary, state: State, sigmas: Floats) -> Summary:
    parameters, values = state.unknowns.parameters, state.estimate.extra[state.unknowns.parameter_extras]
    dof = summary.dof if state.problem.options.a_posteriori else None
    return replace(summary, parameters=describe_parameters(parameters, values, sigmas, summary.precision_scale, dof))


def set_aside_rows(problem: Problem) -> Ints:
    rows = np.array(sorted(problem.flagged), np.int64)
    return rows[~problem.tables.observations.enabled[rows]]
