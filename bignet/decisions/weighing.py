"""The weights in use, from the stated observations and the decisions about them."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._jit import Flags, Floats, Ints
from bignet.decisions.models import Places, apply_model
from bignet.decisions.record import Decision, Decisions, blunder_reasons
from bignet.decisions.stretching import HORIZONTAL, stretched
from bignet.geodesy.local_axes import frames_between
from bignet.linalg.indexing import group_by
from bignet.network.kinds import CODE
from bignet.network.tables import Observations, Tables, flags

_SWITCHES = {"switch_on": True, "switch_off": False, "set_aside": False}
_FACTORS = ("scale", "set_sigma", "variance_factor", "down_weight")


def in_use(stated: Tables, decisions: Decisions, places: Places | None) -> Tables:
    """Weight models need the `places` of the stations, and wait until those are known."""
    tables = switched(stated, decisions)
    for decision in decisions:
        if decision.model and places:
            tables = apply_model(tables, places, decision.model, decision.reason, decision.first)
    if not any(decision.action in _FACTORS for decision in decisions):
        return tables
    own, variance = sigma_factors(tables.observations, decisions)
    if places and any(decision.axes for decision in decisions):
        rows, factors = _factors_by_axes(tables.observations, decisions)
        variance[rows] = 1.0
        tables = stretched(
            tables, rows, frames_between(tables.space, places.xyz, tables.observations.ends[rows]), factors
        )
    return _scaled(tables, own * variance)


def _factors_by_axes(observations: Observations, decisions: Decisions) -> tuple[Ints, Floats]:
    """The vectors that have horizontal and vertical variance factors, and theirs for east, north and up."""
    factors, groups = np.full((len(observations), 3), np.nan), _rows_by_label(observations)
    for decision in decisions:
        if decision.axes and decision.group in groups:
            factors[groups[decision.group], slice(2) if decision.axes == HORIZONTAL else 2] = decision.value
    factors[list(blunder_reasons(decisions))] = np.nan
    rows = np.flatnonzero(np.isfinite(factors).any(1) & (observations.size == 3))
    return rows, np.nan_to_num(factors[rows], nan=1.0)


def switched_on(stated: Flags, decisions: Decisions) -> Flags:
    """Which observations are in use."""
    switches = [decision for decision in decisions if decision.action in _SWITCHES]
    enabled = stated.copy() if switches else stated
    for decision in switches:
        enabled[decision.rows] = _SWITCHES[decision.action]
    return enabled


def switched(stated: Tables, decisions: Decisions) -> Tables:
    enabled = switched_on(stated.observations.enabled, decisions)
    return (
        stated
        if enabled is stated.observations.enabled
        else replace(stated, observations=replace(stated.observations, enabled=enabled))
    )


def sigma_factors(observations: Observations, decisions: Decisions) -> tuple[Floats, Floats]:
    """For each observation, the factor from decisions about it, and that from its group's variance component."""
    own, variance = np.ones((2, len(observations)))
    doubted = np.zeros(len(observations), np.bool_)
    groups = _rows_by_label(observations) if any(each.action == "variance_factor" for each in decisions) else {}
    for decision in decisions:
        if decision.action not in _FACTORS or decision.value is None or decision.axes:
            continue
        if decision.action == "variance_factor":
            rows = groups.get(str(decision.group), np.zeros(0, np.int32))
            variance[rows[~doubted[rows]]] = decision.value
            continue
        rows = _concerned(decision, observations)
        if decision.action == "set_sigma":
            own[rows] = decision.value / observations.sigma[rows]
        else:
            own[rows] *= decision.value
        if decision.action != "scale":
            variance[rows] = 1.0
        if decision.rows is not None:
            doubted[rows] = decision.action == "down_weight"
    return own, variance


def variance_labels(observations: Observations) -> pa.StringArray:
    """What each observation shares a variance component by: its group, or else its type."""
    return pc.coalesce(observations.group, pa.array(list(CODE)).take(observations.kind))


def _rows_by_label(observations: Observations) -> dict[str, Ints]:
    labels = variance_labels(observations).dictionary_encode()
    start, rows = group_by(np.array(labels.indices), len(labels.dictionary))
    return dict(zip(labels.dictionary.to_pylist(), np.split(rows, start[1:-1]), strict=False))


def _concerned(decision: Decision, observations: Observations) -> Ints:
    if decision.rows is not None:
        return decision.rows
    members = flags(pc.equal(observations.group[decision.first : decision.stop], decision.group))
    return decision.first + np.flatnonzero(members)


def _scaled(tables: Tables, factor: Floats) -> Tables:
    """Correlations stay as they are."""
    own, pairs = tables.observations, tables.covariances
    return replace(
        tables,
        observations=replace(own, sigma=own.sigma * factor, covariance=own.covariance * factor[:, None] ** 2),
        covariances=replace(pairs, values=pairs.values * factor[pairs.observations].prod(1)),
    )
