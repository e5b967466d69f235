"""What a reader of a result must be told about how it came about."""

import numpy as np

from bignet._errors import counted, some
from bignet._jit import Floats
from bignet._notices import warn
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Unknowns
from bignet.geodesy.ellipsoid import Ellipsoid
from bignet.network.tables import Tables
from bignet.priors.freedom import check_linearity
from bignet.results.summary import Summary

_DOUBTFUL_CONDITION = 1e11
_DOUBTFUL = "Observations down-weighted for a blunder that cannot be pinned on one or spared: {:,}. See `reason`."
_PLANNED = "This is a plan: it gives precision and reliability, and its planned stations are not measured."
_ASSUMED = "A neighbour's is assumed, or else zero; an error of 6 m there scales horizontal distances by 1 ppm."


def warn_of_assumptions(problem: Problem, unknowns: Unknowns, xyz: Floats, summary: Summary) -> None:
    tables = problem.tables
    _warn_of_unobserved(tables, unknowns)
    if summary.defect:
        _warn_of_datum(tables, unknowns)
    if summary.planned:
        warn("planned", _PLANNED)
    if summary.down_weighted:
        warn("down_weighted", _DOUBTFUL.format(summary.down_weighted), count=summary.down_weighted)
    _warn_of_condition(summary.condition, summary.solver)
    for prior in problem.priors:
        check_linearity(prior, tables.space, xyz)


def _warn_of_condition(condition: float, solver: str) -> None:
    lost = np.sqrt(condition) if solver == "qr" else condition
    if lost >= _DOUBTFUL_CONDITION:
        digits = round(16 - np.log10(lost))
        warn(
            "ill_conditioned",
            f"The normal matrix is ill-conditioned ({condition:.0e}): precision figures keep about {digits} digits.",
        )


def _warn_of_datum(tables: Tables, unknowns: Unknowns) -> None:
    stations = tables.stations
    missing = (unknowns.free & np.isnan(stations.geodetic[:, [1, 0, 2]])).any(1)
    if missing.any() and not stations.datum.any():
        text = (
            f"The free datum rests on the stations with input coordinates, not on the {int(missing.sum()):,} without. "
            "Where those are too few it rests on approximate ones, and the position is arbitrary."
        )
        warn("partial_datum", text, count=missing.sum(), stations=stations.named(missing))


def _warn_of_unobserved(tables: Tables, unknowns: Unknowns) -> None:
    stations, observed = tables.stations, unknowns.observed
    if observed.all():
        return
    unobserved, alone = ~observed & ~stations.held, ~observed.any(1)
    no_height = observed[:, :2].any(1) & ~observed[:, 2] & np.isnan(stations.geodetic[:, 2])
    for kind, chosen, text in (
        ("unobserved_station", alone & unobserved.any(1), "No observation reaches {}, left as given: {}."),
        (
            "unobserved_position",
            ~alone & unobserved[:, :2].any(1),
            "Nothing observes the horizontal position of {}, so it is held: {}.",
        ),
        ("unobserved_height", ~alone & unobserved[:, 2], "Nothing observes the height of {}, so it is held: {}."),
        (
            "assumed_height",
            no_height & isinstance(tables.space, Ellipsoid),
            "No height is given for {}: {}. " + _ASSUMED,
        ),
    ):
        if count := int(chosen.sum()):
            names = stations.named(chosen)
            shown = some(names + [""] * (count - len(names)), 5)
            warn(kind, text.format(counted(count, "station"), shown), count=count, stations=names)
