"""Joining several inputs into one network, with stations matched by id."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._errors import some
from bignet._jit import Ints
from bignet.linalg.indexing import starts
from bignet.network.build import check_unique
from bignet.network.faults import Faults
from bignet.network.names import may_repeat
from bignet.network.tables import Covariances, Observations, Stations, Tables, first_occurrence, lookup

_SAME_COORDINATES = np.array([1e-11, 1e-11, 1e-6])  # degrees, degrees and metres: a micrometre each
_SAME_GEOID = 1e-6
_SAME_VELOCITY = 1e-7


def combine(parts: Sequence[Tables], faults: Faults) -> Tables:
    if len(parts) == 1:
        return parts[0]
    if any(part.space != parts[0].space for part in parts):
        faults.add("inputs", None, "they are not all on the same ellipsoid, or on the same local axes")
    if len(frames := dict.fromkeys(part.reference["frame"] for part in parts if "frame" in part.reference)) > 1:
        faults.add("inputs", None, f"they are in different reference frames: {some(list(frames))}")
    stations, station_row = _merge_stations(Stations.concatenate([part.stations for part in parts]), faults)
    station_start = starts(np.array([len(part.stations) for part in parts]))
    observations: list[Observations] = []
    covariances = []
    for part, first in zip(parts, station_start, strict=False):
        own = part.observations
        offset = sum(map(len, observations))
        covariances.append(replace(part.covariances, observations=part.covariances.observations + offset))
        ends = np.append(station_row[first : first + len(part.stations)], np.int32(-1))[own.ends]
        observations.append(replace(own, ends=ends))
    if may_repeat(pa.concat_arrays([own.ids for own in observations])):
        for k, own in enumerate(observations):
            observations[k] = replace(own, ids=distinct_made_ids(own, observations[:k]))
    joined = Observations.concatenate(observations)
    if not faults:  # or each duplicate within one input would be reported twice
        check_unique(joined, "observation", faults)
    return Tables(
        stations,
        joined,
        Covariances.concatenate(covariances),
        tuple(file for part in parts for file in part.inputs),
        tuple(dict.fromkeys(notice for part in parts for notice in part.notices)),
        parts[0].space,
        parts[0].reference,
        marks=tuple(each for part in parts for each in part.marks),
        asks=tuple(each for part in parts for each in part.asks),
    )


def distinct_made_ids(own: Observations, earlier: list[Observations]) -> pa.StringArray:
    """Two files of one name make the same ids, so those of the later one get '#2', or the next number that is free."""
    ids, number = own.ids, 1
    while own.made_id.any() and any((lookup(each.ids, ids.filter(own.made_id)) >= 0).any() for each in earlier):
        number += 1
        ids = pc.if_else(own.made_id, pc.binary_join_element_wise(own.ids, str(number), "#"), own.ids)
    return ids


def _merge_stations(rows: Stations, faults: Faults) -> tuple[Stations, Ints]:
    """One station for each id, and the station of each row. It is held as any row holds it, at that row's values."""
    first = first_occurrence(rows.ids)
    station = (np.cumsum(first == np.arange(len(rows))) - 1)[first].astype(np.int32)
    count = station.max(initial=-1) + 1

    def best(score: Ints) -> Ints:
        """For each station, its first row of the highest score."""
        order = np.lexsort((-score, station))
        return order[np.searchsorted(station[order], np.arange(count))]

    chosen = best(rows.listed * 100 + rows.held.sum(1) * 10 + np.isfinite(rows.geodetic).sum(1))
    merged = rows.take(chosen)
    merged = replace(merged, velocity=merged.velocity.copy())
    np.logical_or.at(merged.held, station, rows.held)
    np.logical_or.at(merged.datum, station, rows.datum)
    holds = rows.held[:, [1, 0, 2]]  # in the order of latitude, longitude and height
    for name, binding, tolerance, cause in (
        ("geodetic", holds, _SAME_COORDINATES, "is held at other coordinates"),
        ("geoid", np.ones_like(holds), _SAME_GEOID, "has another geoid height or deflection"),
        ("velocity", rows.held, _SAME_VELOCITY, "is held at another velocity"),
    ):
        given, kept = getattr(rows, name), getattr(merged, name)
        score = np.isfinite(given) * (1 + binding)
        for k in range(3):
            source = best(score[:, k])
            better = score[source, k] > score[chosen, k]
            kept[better, k] = given[source[better], k]
            if name == "geodetic":
                merged.xyz[better] = np.nan
            if name == "geodetic" and k == 2:
                merged.orthometric[better] = rows.orthometric[source[better]]
        differs = (binding & (abs(given - kept[station]) > tolerance)).any(1)
        faults.rows(rows, differs, f"station {{!r}} {cause} in another input", rows.ids)
    waiting = merged.orthometric & np.isfinite(merged.geoid[:, 0])
    merged.geodetic[waiting, 2] += merged.geoid[waiting, 0]
    merged.orthometric[waiting] = False
    return merged, station
