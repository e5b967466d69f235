"""Leaving out the stations that nothing determines."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import pyarrow as pa

from bignet._errors import LooseError, counted, some
from bignet._notices import warn
from bignet.decisions.record import Decision
from bignet.equations.excerpt import touching
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Unknowns
from bignet.network.tables import lookup

_Outcome = TypeVar("_Outcome")

SKIP_LOOSE = "skip loose"  # the author of its decisions
_OFFER = "\nOr leave {} out with --skip-loose."


def is_skip(decision: Decision) -> bool:
    return decision.author == SKIP_LOOSE


def skipping_loose(problem: Problem, attempt: Callable[[Problem], _Outcome], asked: bool) -> _Outcome:
    """`attempt(problem)`, and again without the stations that it finds loose, as one may hang on another.

    Their observations are switched off by decisions. If that is not `asked` for, the error offers it.
    """
    before = problem
    while True:
        try:
            outcome = attempt(problem)
            break
        except LooseError as error:
            if (rest := _without(problem, list(error.stations))) is None:
                raise
            if not asked:
                error.args = (error.message + _OFFER.format("it" if len(error.stations) == 1 else "them"),)
                raise
            problem = rest
    if problem is not before:
        lost = Unknowns.of(before).free.any(1) & ~Unknowns.of(problem).observed.any(1)
        skipped = problem.stated.stations.names(np.flatnonzero(lost))
        rows = int(before.tables.observations.enabled.sum() - problem.tables.observations.enabled.sum())
        text = f"Nothing determines {counted(len(skipped), 'station')}, left out with {counted(rows, 'observation')}"
        warn("loose_stations", f"{text}: {some(skipped)}.", count=len(skipped), stations=skipped)
    return outcome


def _without(problem: Problem, names: list[str]) -> Problem | None:
    """None where that would not help: a prior has the stations, or the network as a whole lacks its datum."""
    tables = problem.tables
    stations = lookup(pa.array(names, pa.string()), tables.stations.ids)
    stations = stations[~tables.stations.held[stations].all(1)]
    rows = np.flatnonzero(touching(tables, stations) & tables.observations.enabled)
    if not len(rows) or (len(rows) == tables.observations.enabled.sum() and not problem.priors):
        return None
    return problem.decided([Decision("switch_off", SKIP_LOOSE, "nothing determines one of its stations", rows)])
