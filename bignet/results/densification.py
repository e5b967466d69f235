"""Densification: published control keeps its coordinates and covariance.

Giving the new observations the cofactors Q + A₀ P₀⁻¹ A₀ᵀ is the same as adjusting them with the control's prior and
then discarding the control's corrections. The second way stays sparse.
"""

from dataclasses import replace

import numpy as np

from bignet._errors import SingularError, bad_input, some
from bignet._jit import Floats
from bignet._progress import Phases
from bignet._spool import provisional
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Unknowns
from bignet.geodesy.local_axes import frames_at
from bignet.linalg.inverse.selected import selected_inverse
from bignet.options.adjusting import Options
from bignet.quality.precision import station_covariances
from bignet.results.state import State
from bignet.solving.local_fit import Start, fit_locally
from bignet.solving.start import check_problem, starting_coordinates


def with_published_control(xyz: Floats, control: State) -> Floats:
    """`control` is the adjustment of the priors alone."""
    own, axes = control.unknowns.free, frames_at(control.tables.space, xyz)
    back = np.einsum("nij,nj->ni", axes, control.estimate.xyz - xyz) * own
    return np.where(own.all(1, keepdims=True), control.estimate.xyz, xyz + np.einsum("ni,nij->nj", back, axes))


def restore_published_covariance(covariance: Floats, control: State) -> None:
    own, published = control.unknowns.free, selected_inverse(control.base.factor)
    np.copyto(covariance, station_covariances(published, control.columns.station), where=own[:, :, None] & own[:, None])


def control_solution(problem: Problem) -> State:
    """The priors adjusted alone: the published control of a densification."""
    tables, nothing = problem.tables, np.zeros(0, np.int32)
    for prior in problem.priors:
        if names := tables.stations.names(
            prior.stations[(tables.stations.held[prior.stations] & prior.observed).any(1)]
        ):
            raise bad_input("densify", f"{some(names)} is control in {prior.name}, and must not be held besides")
    alone = replace(
        tables, observations=tables.observations.take(nothing), covariances=tables.covariances.take(nothing)
    )
    control = Problem(alone, problem.priors, Options())
    unknowns = Unknowns.of(control)
    try:
        check_problem(control, unknowns)
        with provisional():
            return State.of_fit(fit_locally(control, unknowns, Start(starting_coordinates(control)), Phases()), {})
    except SingularError as error:
        message = f"a densification needs priors that fix their own stations, but {error.message}"
        raise SingularError(message, error.stations) from None
