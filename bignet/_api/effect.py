"""The effect of a change that is only tried."""

from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from bignet._errors import bad_input
from bignet._notices import warning_texts
from bignet.network.tables import nullable
from bignet.results.result import Result
from bignet.results.station_table import MOVED
from bignet.solving.fit import degrees_of_freedom
from bignet.updates.changes import Update, apply_changes
from bignet.updates.first_order import first_order
from bignet.updates.lineage import largest_shifts
from bignet.updates.start import changed_unknowns

_TRUSTED_NEXT_TERM = 0.1


@dataclass(frozen=True)
class Effect:
    """What `Solution.what_if` returns."""

    stations: pa.Table  # id, moved_e, moved_n and moved_u; if exact, also the columns of a quick update
    summary: dict[str, Any]  # vtpv_rise, dof_rise, test and largest_shifts, as in an update's summary
    warnings: tuple[str, ...]


def exact_effect(parent: Result, result: Result) -> Effect:
    earlier = warning_texts(parent.summary.notices)
    warnings = tuple(text for text in warning_texts(result.summary.notices) if text not in earlier)
    return Effect(result.stations, result.summary.update or {}, warnings)


def first_order_effect(parent: Result, update: Update) -> Effect:
    if update.changes.withdrawals or (changed := apply_changes(parent.state, update)).match:
        raise bad_input("first_order", "it takes no corrections or withdrawals; ask for the exact effect")
    unknowns = changed_unknowns(parent.state, changed)
    moved, rise, next_term = first_order(parent.state, changed, unknowns)
    ids = changed.problem.tables.stations.ids
    dof = degrees_of_freedom(changed.problem, unknowns, parent.summary.defect)
    summary: dict[str, Any] = {
        "route": "first order",
        "reason": None,
        **changed.counts,
        "vtpv_rise": rise,
        "test": None,
    }
    summary |= {"dof_rise": dof - parent.summary.dof, "largest_shifts": largest_shifts(ids, moved)}
    warning = (
        f"First order is not to be trusted: the change is large against the network, and the next term is "
        f"{next_term:.0%} of the first. Ask for the exact effect."
    )
    stations = pa.table({"id": ids, **dict(zip(MOVED, map(nullable, moved.T), strict=True))})
    return Effect(stations, summary | {"next_term": next_term}, (warning,) * (next_term > _TRUSTED_NEXT_TERM))
