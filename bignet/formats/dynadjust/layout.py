"""The columns of each version of DNA, counted from 0."""

from itertools import pairwise
from typing import NamedTuple

from bignet.formats.dynadjust.lines import LONGEST_LINE_BYTES, Span
from bignet.formats.dynadjust.records import SCALES, STATION_COLUMNS

END = LONGEST_LINE_BYTES
MARK = "!#=DNA"
HEADER = {"version": (6, 12), "type": (12, 15), "frame": (29, 43), "epoch": (43, 57), "count": (57, 67)}


def _adjacent(names: tuple[str, ...], *edges: int) -> dict[str, Span]:
    return dict(zip(names, pairwise(edges), strict=True))


class Layout(NamedTuple):
    station: dict[str, Span]
    names: dict[str, Span]
    ids: dict[str, Span]
    linear: dict[str, Span]
    angular: dict[str, Span]
    scalar: dict[str, Span]  # what follows either
    vector: dict[str, Span]  # the first line of a baseline or point
    numbers: dict[str, Span]  # the lines below it


def _layout(
    name: int, coordinate: int, angle: tuple[int, ...], vector: tuple[int, ...], terms: tuple[int, ...], date: int = 0
) -> Layout:
    """Each field takes in the blanks beside it, so that a number out of place is a fault and is never cut short."""
    axes, value, sigma, ids = name + 7, 2 + 3 * name, angle[-1], vector[-1]
    zone = axes + 3 * coordinate
    dated = vector[-2] >= sigma + 23  # older versions have no room for the epoch of a scalar
    edges = 0, name, name + 4, axes, axes + coordinate, zone - coordinate, zone, zone + 4, END
    return Layout(
        _adjacent(STATION_COLUMNS, *edges),
        _adjacent(("first", "second", "third"), 2, 2 + name, 2 + 2 * name, value),
        _adjacent(("id", "cluster", "observed", "rest"), ids, ids + 10, ids + 20, ids + 20 + date, END),
        _adjacent(("measurement", "gap"), value, value + 14, sigma),
        _adjacent(("degrees", "minutes", "seconds"), value, *angle),
        _adjacent(("stddev", "instheight", "targheight", "spare", "epoch"),
                  sigma, sigma + 9, sigma + 16, sigma + 23, vector[-2] if dated else max(ids, sigma + 23), ids),
        _adjacent((*SCALES, "frame", "epoch"), value, *vector),
        _adjacent(("coordinate", "first_term", "second_term", "third_term"), 2, *terms),
    )  # fmt: skip


LAYOUTS = {
    "3.02": _layout(20, 20, (80, 82, 90), (72, 82, 92, 102, 122, 142), (82, 102, 122, 142), date=20),
    "3.01": _layout(20, 20, (80, 82, 90), (72, 82, 92, 102, 122, 142), (82, 102, 122, 142)),
    "3.00": _layout(20, 14, (80, 82, 90), (69, 76, 83, 90, 104, 118), (76, 90, 104, 118)),
    "1.00": _layout(10, 14, (50, 54, 60), (46, 57, 68, 79, 89, 99), (46, 57, 68, 79)),
}
# In the first version the ids of a scalar stand where a baseline has its frame and epoch, so it is read without ids.
LAYOUTS["1.00"].scalar["spare"] = 83, 99
