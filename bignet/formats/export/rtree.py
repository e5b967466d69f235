"""Filling one of SQLite's R-trees at once. Inserting its boxes one by one takes ten times as long.

The tree is three ordinary tables. `_node` has a blob for each node: two bytes for the tree's depth (in the root, node
1), two for the number of cells, and the cells, all big-endian. `_rowid` and `_parent` lead up from a box or a node.
"""

import sqlite3
from collections.abc import Sequence
from typing import Any

import numpy as np

from bignet._jit import Floats, Ints

_CELL = np.dtype([("id", ">i8"), ("box", ">f4", 4)])
_MOST_VARIABLES = 32_766


def insert_rows(database: sqlite3.Connection, into: str, columns: Sequence[Any]) -> None:
    """Many rows with each statement, which saves most of the time that it takes to run one."""
    width, count = len(columns), len(columns[0])
    step = min(database.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER), _MOST_VARIABLES) // width
    step, row = min(step, 256), f"({', '.join('?' * width)})"
    for first in range(0, count, step):
        rows = min(step, count - first)
        values: list[Any] = [None] * (rows * width)
        for k, column in enumerate(columns):
            values[k::width] = column[first : first + rows].tolist()
        database.execute(f"INSERT INTO {into} VALUES {', '.join([row] * rows)}", values)


def fill_rtree(database: sqlite3.Connection, name: str, ids: Ints, boxes: Floats) -> None:
    """`ids` ascend, and `boxes` have the least and greatest x, then the least and greatest y."""
    if not len(ids):
        return
    (size,) = database.execute(f"SELECT length(data) FROM {name}_node").fetchone()
    try:
        database.execute(f"DELETE FROM {name}_node")
    except sqlite3.OperationalError:  # this SQLite guards the tree's own tables
        insert_rows(database, name, [ids, *boxes.T])
        return
    capacity, boxes, depth, last_node = (size - 4) // _CELL.itemsize, _rounded_outwards(boxes), 0, 1
    while True:
        order, count = _tiled(boxes, capacity), -(-len(ids) // capacity)
        nodes = np.arange(count) + (1 if count == 1 else last_node + 1)
        home = np.empty(len(ids), np.int64)
        home[order] = nodes[np.arange(len(ids)) // capacity]
        insert_rows(database, f"{name}_{'parent' if depth else 'rowid'}", [ids, home])

        cells, boxes, first = np.zeros(count * capacity, _CELL), boxes[order], np.arange(count) * capacity
        cells["id"][: len(ids)], cells["box"][: len(ids)] = ids[order], boxes
        head = np.column_stack([np.full(count, depth if count == 1 else 0), np.minimum(len(ids) - first, capacity)])
        blobs = np.zeros((count, size), np.uint8)
        blobs[:, :4] = head.astype(">u2").view(np.uint8)
        blobs[:, 4 : 4 + capacity * _CELL.itemsize] = cells.view(np.uint8).reshape(count, -1)
        insert_rows(database, f"{name}_node", [nodes, blobs.view(f"V{size}")[:, 0]])
        if count == 1:
            return
        bounds = (np.maximum if k % 2 else np.minimum for k in range(4))
        boxes = np.column_stack([bound.reduceat(boxes[:, k], first) for k, bound in enumerate(bounds)])
        ids, depth, last_node = nodes, depth + 1, int(nodes[-1])


def _rounded_outwards(boxes: Floats) -> Any:
    single, outwards = boxes.astype(np.float32), np.array([-np.inf, np.inf] * 2, np.float32)
    return np.where((single - boxes) * np.sign(outwards) < 0, np.nextafter(single, outwards), single)


def _tiled(boxes: Any, capacity: int) -> Ints:
    """An order in which each run of `capacity` boxes lies close together: in strips by x, and within each by y."""
    strip = capacity * int(np.ceil(np.sqrt(len(boxes) / capacity)))
    order, y = np.argsort(boxes[:, 0] + boxes[:, 1]), boxes[:, 2] + boxes[:, 3]
    return np.concatenate([own[np.argsort(y[own])] for own in np.split(order, range(strip, len(order), strip))])
