"""The search for stations that lie so close that they may be one mark."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._errors import Notice, bad_input, counted, some
from bignet._jit import Flags, Ints
from bignet._notices import report, warn
from bignet.network.tables import MOST_NAMED, Stations, Tables, flags, lookup, nullable
from bignet.preparation.log import Log
from bignet.preparation.rule_file import NAME_WIDTH, RuleFile

_MOST_PAIRS = 20_000_000
_FIRST, _SECOND = ("first", "from", "station_1", "station1"), ("second", "to", "station_2", "station2")


def read_known_pairs(paths: Sequence[Path], encoding: str | None) -> list[tuple[str, str]]:
    """CSV, or two names of 20 columns each and then anything, as in DynAdjust's own list of near stations."""
    pairs = []
    for path in paths:
        file = RuleFile(path, encoding)
        listing = next((k for k, (_, line) in enumerate(file.lines) if line.startswith("First station")), None)
        if listing is None and file.delimiter:
            pairs += [(first, second) for _, first, second in file.pairs(_FIRST, _SECOND)]
            continue
        lines = file.lines if listing is None else file.lines[listing + 2 :]
        for row, (first, second, _) in file.fixed([NAME_WIDTH, NAME_WIDTH, 1], lines):
            if not first or not second:
                raise file.error(row, "needs two names: in CSV, or in columns 1 to 20 and 21 to 40")
            pairs.append((first, second))
    return pairs


def search_near(
    tables: Tables, radius: float, known: list[tuple[str, str]], files: Sequence[Path], base: Tables | None, log: Log
) -> None:
    """By the input coordinates. In a campaign, only for the pairs that have a new station."""
    from scipy.spatial import KDTree

    stations, old = tables.stations, 0
    if base is not None:
        new = stations.take(np.flatnonzero(lookup(stations.ids, base.stations.ids) < 0))
        stations, old = Stations.concatenate([base.stations, new]), len(base.stations)
    placed = np.isfinite(stations.geodetic[:, 0])
    if names := stations.named(~placed & (np.arange(len(stations)) >= old)):
        text = f"The search for near stations leaves out those that have no position in the input: {some(names)}."
        warn("unplaced_station", text, count=(~placed[old:]).sum(), stations=names)

    rows = np.flatnonzero(placed)
    feet = tables.space.to_cartesian(np.nan_to_num(stations.geodetic) * tables.space.table_unit * [1, 1, 0])
    tree = KDTree(feet[rows])
    if tree.count_neighbors(tree, radius) > 2 * _MOST_PAIRS + len(rows):
        raise bad_input(
            "near", f"over {_MOST_PAIRS:,} pairs of stations lie within {radius:g} m; give a smaller radius"
        )
    pairs = rows[tree.query_pairs(radius, output_type="ndarray")]
    pairs = pairs[pairs[:, 1] >= old]
    distance = np.linalg.norm(feet[pairs[:, 1]] - feet[pairs[:, 0]], axis=1)
    order = np.lexsort((pairs[:, 1], pairs[:, 0], distance))
    (first, second), distance = pairs[order].T, distance[order]

    is_known = _known(stations, first, second, known)
    rise = stations.geodetic[second, 2] - stations.geodetic[first, 2]
    rise[stations.orthometric[first] != stations.orthometric[second]] = np.nan
    log.lists["near_stations"] = pa.table({
        "first": stations.ids.take(first),
        "second": stations.ids.take(second),
        "distance": distance,
        "height_difference": nullable(rise),
        "known": is_known,
    })  # fmt: skip
    unknown = np.column_stack([first, second])[~is_known]
    text = f"{counted(len(unknown), 'pair')} of stations within {radius:g} m"
    log.step("near", len(unknown), f"Found {text}, besides {int(is_known.sum()):,} known.", files)
    if len(unknown):
        examples = "; ".join(" and ".join(stations.names(pair)) for pair in unknown[:5])
        text += f" may be one mark, such as {examples}. The list near_stations has all."
        names = stations.names(np.unique(unknown[:MOST_NAMED]))
        report([Notice("near_stations", text, "finding", len(unknown), stations=names)])


def _known(stations: Stations, first: Ints, second: Ints, known: list[tuple[str, str]]) -> Flags:
    """The pairs that are listed, under their ids or their sites', and the parts of one station."""
    listed = pa.array([f"{a}\n{b}" for pair in known for a, b in (pair, pair[::-1])], pa.string())
    sites = pc.coalesce(stations.site, stations.ids)
    found = flags(pc.equal(sites.take(first), sites.take(second)))
    for left in (stations.ids, sites):
        for right in (stations.ids, sites):
            found |= lookup(pc.binary_join_element_wise(left.take(first), right.take(second), "\n"), listed) >= 0
    return found
