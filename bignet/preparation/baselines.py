"""A solution of positions as a cluster of baselines, which keeps its shape and gives up its place."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
import pyarrow as pa

from bignet._errors import bad_input, counted, some
from bignet._jit import Flags, Floats, Ints
from bignet._memory import require_memory
from bignet.network.kinds import CODE
from bignet.network.tables import Covariances, Observations, Stations, Tables, repeated
from bignet.preparation.editing import with_observations
from bignet.preparation.log import Log

_UPPER = np.triu_indices(3)
_SYMMETRIC = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])


def as_baselines(
    parts: Sequence[Tables], patterns: Sequence[str], is_kept: Callable[[Stations], Flags], log: Log, must_match: bool
) -> list[Tables]:
    """The baselines start from a station that `is_kept`. Which one it is changes no result."""
    unmatched, found, count = set(patterns), [], 0
    for part in parts:
        for source in _sources_of_positions(part.observations):
            if matching := {pattern for pattern in patterns if _matches(source, pattern)}:
                unmatched -= matching
                part = _converted(part, source, is_kept(part.stations), log)
                count += 1
        found.append(part)
    if unmatched and must_match:
        raise bad_input("as_baselines", f"no input with positions is named like {some(sorted(unmatched))}")
    log.step("as_baselines", count, f"Turned {counted(count, 'solution')} into baselines.")
    return found


def _matches(source: str, pattern: str) -> bool:
    path = Path(source)
    return path == Path(pattern) or any(fnmatchcase(path.as_posix(), start + pattern) for start in ("", "*/"))


def _sources_of_positions(own: Observations) -> list[str]:
    return list(own.source.filter(own.kind == CODE["position"]).cast(pa.string()).unique().to_pylist())


def _converted(part: Tables, source: str, kept: Flags, log: Log) -> Tables:
    own = part.observations
    chosen = (own.kind == CODE["position"]) & own.enabled
    chosen[chosen] = [name == source for name in own.source.filter(chosen).to_pylist()]
    rows = np.flatnonzero(chosen)
    _check(part, source, chosen)
    first = int(kept[own.ends[rows, 0]].argmax())
    origin, others = rows[first], np.delete(rows, first)

    # For b = x − x₀:  cov(bᵢ, bⱼ) = Cᵢⱼ − Cᵢ₀ − C₀ⱼ + C₀₀.
    joint = _joint_covariance(part, np.r_[origin, others])
    joint = joint[1:, :, 1:] - joint[1:, :, :1] - joint[:1, :, 1:] + joint[:1, :, :1]
    columns = {name: getattr(own, name).copy() for name in ("kind", "ends", "values", "covariance", "sight")}
    columns["kind"][others] = CODE["gnss"]
    columns["ends"][others, 1], columns["ends"][others, 0] = own.ends[others, 0], own.ends[origin, 0]
    columns["sight"][others, 1], columns["sight"][others, 0] = own.sight[others, 0], own.sight[origin, 0]
    columns["values"][others] -= own.values[origin]
    each = np.arange(len(others))
    columns["covariance"][others] = joint[each, :, each][:, *_UPPER]

    left, right = (np.repeat(side, 9) for side in np.triu_indices(len(others), 1))
    components = np.tile(np.indices((3, 3), np.int8).reshape(2, 9).T, (len(left) // 9, 1))
    pairs = np.column_stack([others[left], others[right]]).astype(np.int32)
    values = joint[left, components[:, 0], right, components[:, 1]]
    between = Covariances(repeated(source, len(left)), own.row[pairs[:, 1]], pairs, components, values)
    unchanged = part.covariances.take(np.flatnonzero(~chosen[part.covariances.observations].any(1)))
    covariances = Covariances.concatenate([unchanged, between.take(np.flatnonzero(values))])

    start = part.stations.ids[own.ends[origin, 0]].as_py()
    log.changed("as_baselines", "observations", own.ids.take([origin]), "the origin of the baselines")
    log.changed("as_baselines", "observations", own.ids.take(others), f"a baseline from {start}")
    part = replace(part, observations=replace(own, **columns), covariances=covariances)
    return with_observations(part, np.arange(len(own)) != origin)


def _check(part: Tables, source: str, chosen: Flags) -> None:
    own, stations = part.observations.take(np.flatnonzero(chosen)), part.stations
    correlated = chosen[part.covariances.observations]
    from_solution = np.array([name == source for name in stations.source.to_pylist()], np.bool_)
    held = stations.named(stations.held.any(1) & from_solution & np.isfinite(stations.since))
    for is_wrong, cause in (
        (held, f"it has no variance at {some(held)}, which are therefore held"),
        (len(own) < 2, "it has fewer than two positions"),
        (len(np.unique(own.ends[:, 0])) < len(own), "it has several positions of one station"),
        (len(own.frame.unique()) > 1, "its positions are in several frames"),
        ((correlated[:, 0] != correlated[:, 1]).any(), "its positions are correlated with other observations"),
    ):
        if is_wrong:
            raise bad_input(source, f"cannot be turned into baselines: {cause}")


def _joint_covariance(part: Tables, rows: Ints) -> Floats:
    """By observation, component, observation and component."""
    require_memory(400 * len(rows) ** 2, "the covariance of the baselines")
    joint, each = np.zeros((len(rows), 3, len(rows), 3)), np.arange(len(rows))
    joint[each, :, each] = part.observations.covariance[rows][:, _SYMMETRIC]
    place = np.full(len(part.observations), -1)
    place[rows] = each
    pairs = part.covariances.take(np.flatnonzero((place[part.covariances.observations] >= 0).all(1)))
    (a, b), (i, j) = place[pairs.observations].T, pairs.components.T
    joint[a, i, b, j] = joint[b, j, a, i] = pairs.values
    return joint
