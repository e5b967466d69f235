"""The shifts between two results, and whether each is more than noise.

Between independent results a shift has the sum of their covariances. Between a result and one with all its information
and more, it has their difference, as the two share their errors.
"""

from typing import Any

import numpy as np
import pyarrow as pa
from scipy.special import chdtrc

from bignet._errors import bad_input
from bignet._jit import Floats, Ints
from bignet._notices import warn
from bignet.geodesy.local_axes import local_offsets
from bignet.network.names import NameIndex
from bignet.network.tables import nullable
from bignet.priors.marks import origins, overlap
from bignet.quality.significance import GLOBAL_SIGNIFICANCE
from bignet.results.covariance import published_coordinates
from bignet.results.marking import is_wholly_marked, origin_words, used_marks
from bignet.results.result import Result

RELATIONS = ("auto", "independent", "nested")
_TERMS = [["cee", "cen", "ceu"], ["cen", "cnn", "cnu"], ["ceu", "cnu", "cuu"]]
_SAME_SIGMA = 1e-3  # weight models follow the adjusted lines
_RESOLVED = 1e-4  # of a variance: a smaller difference between two results is within their own accuracy


def _share_observations(first: Result, second: Result) -> bool:
    """Any one observation, or a prior."""
    pair = first, second
    priors = [{file.sha256 for file in each.summary.inputs if _is_prior(file.path, each)} for each in pair]
    if priors[0] & priors[1] or overlap(used_marks(first), used_marks(second)).shared.any():
        return True
    if not all(map(is_wholly_marked, pair)) and origins(origin_words(first)) & origins(origin_words(second)):
        return True
    # The same values under other station ids.
    fewer, more = sorted((each.state.tables.observations.values[:, 0] for each in pair), key=len)
    return bool(np.isin(fewer, more).sum() > 0.9 * len(fewer))


def _is_prior(path: str, result: Result) -> bool:
    return any(prior["name"] == path for prior in result.summary.priors)


def _same_free_datum(first: Result, second: Result, old: Ints, new: Ints) -> bool:
    """Free networks lie where their datum stations' input coordinates put them."""
    if first.summary.defect != second.summary.defect:
        return False
    given = []
    for stations, rows in ((first.state.tables.stations, old), (second.state.tables.stations, new)):
        chosen = stations.datum if stations.datum.any() else np.isfinite(stations.geodetic[:, [1, 0, 2]])
        if not chosen.any() or chosen[rows].sum() < chosen.sum():
            return False
        given.append(np.where(chosen[rows], stations.geodetic[rows][:, [1, 0, 2]], np.nan))
    return bool(np.allclose(given[0], given[1], rtol=0, atol=1e-10, equal_nan=True))


def _relation(*results: Result) -> str:
    """'nested', 'independent', or 'overlapping' where they share information in a way that has no simple covariance."""
    first, second = (each.summary for each in results)
    ancestors = [[*(step["parent"] for step in each.lineage), each.id] for each in (first, second)]
    if ancestors[0][0] != ancestors[1][0]:
        return "overlapping" if _share_observations(*results) else "independent"
    older, newer = sorted((first, second), key=lambda each: len(each.lineage))
    if older.id not in [*(step["parent"] for step in newer.lineage), newer.id]:
        return "overlapping"
    is_nested = not (older.defect or newer.defect) and (_is_within(*results) or _is_within(*results[::-1]))
    return "nested" if is_nested else "overlapping"


def _is_within(part: Result, whole: Result) -> bool:
    """Whether `whole` has all that `part` observes and holds, with the same values and weights."""
    a, b = part.state.tables, whole.state.tables
    used, station = np.flatnonzero(a.observations.enabled), NameIndex(b.stations.ids).find(a.stations.ids)
    rows, reached = NameIndex(b.observations.ids).find(a.observations.ids.take(used)), part.state.unknowns.observed
    held = np.flatnonzero((a.stations.held & reached).any(1))
    if (rows < 0).any() or (station[reached.any(1)] < 0).any():
        return False
    own, other, holds = a.observations.take(used), b.observations.take(rows), a.stations.held[held][:, [1, 0, 2]]
    pairs = (
        (np.append(station, -1)[own.ends], other.ends),
        *((getattr(own, name), getattr(other, name)) for name in ("kind", "enabled", "values", "sight")),
        (a.stations.geoid[reached.any(1)], b.stations.geoid[station[reached.any(1)]]),
        (a.stations.geodetic[held][holds], b.stations.geodetic[station[held]][holds]),
        (a.stations.held[held], a.stations.held[held] & b.stations.held[station[held]]),
    )
    weights = (own.sigma, other.sigma), (own.covariance[:, [0, 3, 5]], other.covariance[:, [0, 3, 5]])
    return (
        all(np.array_equal(x, y, equal_nan=True) for x, y in pairs)
        and all(np.allclose(x, y, rtol=_SAME_SIGMA, atol=0, equal_nan=True) for x, y in weights)
        and own.set.equals(other.set)
    )


def _covariances(result: Result, rows: Ints, scale: float | None) -> Floats:
    """As the result states them, or a priori and then scaled."""
    table = result.stations.take(rows)
    terms = np.array([[table[name].to_numpy() for name in names] for names in _TERMS]).transpose(2, 0, 1)
    return terms if scale is None else terms * (scale / result.summary.precision_scale) ** 2


def compare(first: Result, second: Result, relation: str) -> tuple[pa.Table, dict[str, Any]]:
    if relation not in RELATIONS:
        raise bad_input("relation", f"must be one of {', '.join(RELATIONS)}")
    a, b = first.state.tables, second.state.tables
    frames = [tables.reference.get("frame") for tables in (a, b)]
    if a.space != b.space or (all(frames) and frames[0] != frames[1]):
        raise bad_input("compare", "the two results are not on the same ellipsoid, axes or frame")
    match = NameIndex(b.stations.ids).find(a.stations.ids)
    old, new = np.flatnonzero(match >= 0), match[match >= 0]
    if not len(old):
        raise bad_input("compare", "the two results have no station in common")
    before, after = published_coordinates(first.state)[old], published_coordinates(second.state)[new]
    known = first.state.unknowns.observed[old] & second.state.unknowns.observed[new]
    shift = np.where(known, local_offsets(a.space, before, after, known), np.nan)

    relation = _relation(first, second) if relation == "auto" else relation
    apart = bool(first.summary.defect or second.summary.defect) and not _same_free_datum(first, second, old, new)
    fuller = max(first.summary, second.summary, key=lambda each: each.dof)
    scale = fuller.precision_scale if relation == "nested" else None  # a difference needs both on one scale
    pair = [
        np.where(known[:, :, None] & known[:, None], _covariances(result, rows, scale), 0.0)
        for result, rows in ((first, old), (second, new))
    ]
    testable = ~np.isnan(pair[0] + pair[1]).any((1, 2)) & (relation != "overlapping") & (not apart)
    pair = [np.nan_to_num(each) for each in pair]
    sign = 1 if second.summary.dof >= first.summary.dof else -1
    covariance = sign * (pair[0] - pair[1]) if relation == "nested" else pair[0] + pair[1]
    values, vectors = np.linalg.eigh(covariance)
    size = np.einsum("nik,nij,njk->nk", vectors, pair[0] + pair[1], vectors)
    used = (values > _RESOLVED * size) & (values > 1e-12 * values.max(1, keepdims=True))
    chi2 = (np.einsum("nij,ni->nj", vectors, np.nan_to_num(shift)) ** 2 * used / np.where(used, values, 1.0)).sum(1)
    testable &= used.any(1)
    probability = np.where(testable, chdtrc(np.maximum(used.sum(1), 1), chi2), np.nan)
    level = float(-np.expm1(np.log1p(-GLOBAL_SIGNIFICANCE) / max(testable.sum(), 1)))
    sd = np.where(known & testable[:, None], np.sqrt(np.maximum(np.einsum("nii->ni", covariance), 0)), np.nan)
    table = pa.table({
        "id": a.stations.ids.take(old),
        **{f"shift_{letter}": nullable(shift[:, k]) for k, letter in enumerate("enu")},
        **{f"sd_{letter}": nullable(sd[:, k]) for k, letter in enumerate("enu")},
        "chi2": nullable(np.where(testable, chi2, np.nan)),
        "dof": pa.array(used.sum(1), mask=~testable),
        "probability": nullable(probability),
        "significant": pa.array(probability < level, mask=~testable),
    })  # fmt: skip

    for each in (first.summary, second.summary):
        if (test := each.global_test) and each.variance_factor > test["upper"] and each.precision_scale == 1:
            factor = each.variance_factor
            warn(
                "large_variance_factor",
                f"One result has a variance factor of {factor:.2f}, so shifts seem more significant than they are.",
            )
    if apart:
        warn(
            "datum_differs",
            "The results do not have the same free datum, so the shifts include a change of it and are not tested. "
            "Give both the same datum stations, with the same input coordinates.",
        )
    if relation == "overlapping":
        warn(
            "shared_observations",
            "The results share observations, but one is not just the other with more: the shifts are not tested. "
            "If you know better, name the relation.",
        )
    held = a.stations.held[old] & known, b.stations.held[new] & known
    if relation == "independent" and ((held[0] != held[1]).any() or (abs(shift[held[0] & held[1]]) > 1e-6).any()):
        warn("datum_differs", "The results are not held in the same way, so the shifts include a change of datum.")
    if not (first.summary.complete and second.summary.complete):
        warn("incomplete_result", "A quick update has no precision for most stations, so those are not tested.")
    summary = {"relation": relation, "stations": len(old), "tested": int(testable.sum()), "significance": level}
    return table, summary | {"significant": int((probability < level).sum())}
