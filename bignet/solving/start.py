"""What comes before a fit: checking the problem, and its starting coordinates."""

from dataclasses import replace

import numpy as np

from bignet._errors import bad_input
from bignet._jit import Flags, Floats
from bignet.approximation.approximate import approximate
from bignet.datum.ties import check_datum
from bignet.decisions.models import Places
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Unknowns
from bignet.network.faults import Faults


def check_problem(problem: Problem, unknowns: Unknowns) -> None:
    tables = problem.tables
    if not tables.observations.enabled.any() and not problem.priors:
        raise bad_input(tables.inputs[-1].path if tables.inputs else "observations", "there are no observations")
    check_values(problem, unknowns)
    if not problem.is_free:
        check_datum(problem, unknowns)


def check_values(problem: Problem, unknowns: Unknowns) -> None:
    tables, stations, faults = problem.tables, problem.tables.stations, Faults()
    missing = unknowns.observed & np.isnan(stations.geodetic[:, [1, 0, 2]])
    cause = "station {!r} is held, but has no coordinates to be held at"
    faults.rows(stations, (missing & stations.held) @ np.ones(3, np.bool_), cause, stations.ids)
    if problem.options.plan:
        faults.rows(stations, missing @ np.ones(3, np.bool_), "station {!r} needs coordinates for a plan", stations.ids)
    elif (unobserved := np.isnan(tables.observations.values[:, 0])).any():
        faults.rows(tables.observations, unobserved, "it has no value, so it can only be planned")
    faults.raise_any()


def starting_coordinates(problem: Problem) -> Floats:
    stations = problem.tables.stations
    if problem.options.free and not stations.datum.any():  # which lets a part without coordinates start anywhere
        stations = replace(stations, datum=np.ones_like(stations.datum))
    return approximate(problem.tables.space, stations, problem.tables.observations)


def placed_stations(problem: Problem, unknowns: Unknowns) -> Flags:
    """Those whose position is given or estimated, not borrowed."""
    return unknowns.observed[:, 0] | np.isfinite(problem.stated.stations.geodetic[:, 0])


def with_places(problem: Problem, unknowns: Unknowns, xyz: Floats) -> Problem:
    """Ready for its weight models, if it has any. A station keeps the place that it had for them."""
    if not problem.options.weights and not any(decision.axes for decision in problem.decisions):
        return problem
    places = Places(xyz.copy(), placed_stations(problem, unknowns))
    if earlier := problem.places:
        kept = np.flatnonzero(earlier.placed | ~places.placed[: len(earlier.placed)])
        places.xyz[kept], places.placed[kept] = earlier.xyz[kept], earlier.placed[kept]
    return replace(problem, places=places)
