"""The map of a result, drawn with matplotlib."""

from typing import TYPE_CHECKING

import numpy as np

from bignet._jit import Flags, Floats, Ints
from bignet.report.chart import Chart, cells, chart
from bignet.report.subject import LINE, Subject, numbers, ranked

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES, _MOST_LABELS, _MOST_SYMBOLS, _SYMBOLS_ACROSS = 30_000, 60, 400, 20
_RED, _ELLIPSE, _SHIFT = "#d11a2a", "#0b4f9e", "#8a2fb0"
# A line takes the first style whose words all apply to it.
_STYLES = (
    ("outlier", "outlier", _RED, 1.8, "-"),
    ("aside", "set aside", "#e0368c", 1.8, "--"),
    ("new", "added", "#0a8f5a", 1.2, "-"),
    ("gnss terrestrial level", "GNSS, terrestrial and levelling", "#4d5560", 0.7, "-"),
    ("gnss terrestrial", "GNSS and terrestrial", "#5f87ad", 0.7, "-"),
    ("gnss level", "GNSS and levelling", "#7fa58c", 0.7, "-"),
    ("terrestrial level", "terrestrial and levelling", "#7d6b45", 0.7, "-"),
    ("level", "levelling", "#b59a5b", 0.7, "-"),
    ("terrestrial", "terrestrial", "#8e969e", 0.6, "-"),
    ("gnss", "GNSS", "#8fb8de", 0.6, "-"),
    ("off", "switched off", "#8e969e", 0.6, ":"),
)


def draw(subject: Subject, ax: "Axes", ellipses: bool, shifts: bool, labels: bool | None, scale: float | None) -> None:
    where = chart(subject)
    placed, notes = ~np.isnan(where.xy.sum(1)), []
    if not placed.all():
        notes.append(f"{(~placed).sum():,} of {len(placed):,} stations have no position and are not drawn")
    notes += _lines(subject, where.xy, ax)
    _stations(subject, where.xy, placed, ax)
    if labels or (labels is None and placed.sum() <= _MOST_LABELS):
        for name, point in zip(subject.stations["id"].filter(placed).to_pylist(), where.xy[placed], strict=True):
            ax.annotate(name, point, (4, 4), textcoords="offset points", fontsize=7, parse_math=False, usetex=False)
    if where.kind != "profile":
        ax.set_aspect("equal", adjustable="datalim")
        notes += _ellipses(subject, where, placed, scale, ax) if ellipses else []
        notes += _shifts(subject, where, placed, scale, ax) if shifts else []
    _label_axes(where, ax)
    ax.margins(0.08)
    ax.autoscale_view()
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), fontsize=8, frameon=False)
    ax.set_title("\n".join(notes), loc="left", fontsize=8)


def _lines(subject: Subject, xy: Floats, ax: "Axes") -> list[str]:
    from matplotlib.collections import LineCollection

    ends, bits = subject.lines
    length = np.hypot(*(xy[ends[:, 0]] - xy[ends[:, 1]]).T)
    drawable = ~np.isnan(length)
    left = drawable & (bits & (LINE["outlier"] | LINE["aside"]) > 0)
    left[ranked(length, _MOST_LINES)] = True
    thinned = [f"the longest {_MOST_LINES:,} of {drawable.sum():,} lines, and all outliers"] * bool(
        any(left != drawable)
    )
    for k, (name, label, colour, width, dashes) in enumerate(_STYLES):
        mask = sum(LINE[word] for word in name.split())
        if (own := left & (bits & mask == mask)).any():
            style = {"colors": colour, "linewidths": width, "linestyles": dashes, "zorder": 2.5 - 0.1 * k}
            ax.add_collection(LineCollection(list(xy[ends[own]]), label=label, **style))  # type: ignore[arg-type]
            left &= ~own
    return thinned


def _stations(subject: Subject, xy: Floats, placed: Flags, ax: "Axes") -> None:
    held, count = subject.tables.stations.held.any(1), max(int(placed.sum()), 1)
    size = float(np.clip(60 / np.sqrt(count), 0.3, 4))
    dot = "#30363d" if count <= _MOST_LINES else "#c3c9cf"  # or a large network is one black patch
    for chosen, label, marker, points, edge, face in (
        (~held, "station", "o", size, dot, dot),
        (held, "held", "^", size + 4, "black", "white"),
        (subject.point_outlier, "outlier at a station", "o", 10, _RED, "none"),
    ):
        if (own := chosen & placed).any():
            ax.plot(*xy[own].T, marker, ms=points, mec=edge, mfc=face, label=label, rasterized=count > _MOST_LINES)


def _spread(xy: Floats, size: Floats, scale: float | None, what: str) -> tuple[Ints, float, str]:
    """Which symbols to draw, the largest in each cell if they are many, and how many times to enlarge them."""
    rows, note = ranked(np.where(size > 0, size, np.nan), len(size)), ""
    if len(rows) > _MOST_SYMBOLS:
        cell = cells(xy[rows], _SYMBOLS_ACROSS) @ np.array([1, _SYMBOLS_ACROSS])
        rows, note = rows[np.unique(cell, return_index=True)[1]], "; only the largest in each area"
    if scale is None and len(rows):
        extent = float((np.nanmax(xy, 0) - np.nanmin(xy, 0)).max()) or 1.0
        room = extent * min(0.35 / np.sqrt(len(rows)), 0.08)
        scale = float(f"{room / max(np.quantile(size[rows], 0.9), size[rows].max() / 4):.1g}")
    return rows, scale or 1.0, f"{what} × {scale or 1:,.10g}, up to {size[rows].max(initial=0) * 1000:,.1f} mm{note}"


def _ellipses(subject: Subject, where: Chart, placed: Flags, scale: float | None, ax: "Axes") -> list[str]:
    from matplotlib.collections import PolyCollection

    major, minor, azimuth = (numbers(subject.stations, f"ellipse_{name}") for name in ("major", "minor", "azimuth"))
    rows, scale, note = _spread(where.xy, np.where(placed, major, np.nan), scale, "standard ellipses (1σ)")
    if not len(rows):
        return []
    turn = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    outline = major[rows, None] * np.cos(turn) + 1j * minor[rows, None] * np.sin(turn)
    outline *= scale * np.exp(1j * (np.pi / 2 - np.radians(azimuth[rows]) - where.north[rows]))[:, None]
    corners = where.xy[rows, None] + np.stack([outline.real, outline.imag], axis=2)
    ax.add_collection(PolyCollection(list(corners), facecolors="none", edgecolors=_ELLIPSE, label="ellipse", zorder=3))
    return [note]


def _shifts(subject: Subject, where: Chart, placed: Flags, scale: float | None, ax: "Axes") -> list[str]:
    east, north, _ = np.nan_to_num(subject.vectors("moved" if subject.update else "shift")).T
    arrow = (east + 1j * north) * np.exp(-1j * where.north)
    what = "shifts from the earlier result" if subject.update else "shifts from the input"
    rows, scale, note = _spread(where.xy, np.where(placed, abs(arrow), np.nan), scale, what)
    if not len(rows):
        return []
    steps = np.column_stack([arrow[rows].real, arrow[rows].imag]) * scale
    ax.quiver(*where.xy[rows].T, *steps.T, angles="xy", scale_units="xy", scale=1, width=0.003, color=_SHIFT, zorder=4)
    ax.update_datalim(where.xy[rows] + steps)
    return [note]


def _label_axes(where: Chart, ax: "Axes") -> None:
    from matplotlib.ticker import FuncFormatter

    if where.kind == "profile":
        ax.set(xlabel="stations in order along the network (no positions are known)", ylabel="height (m)", xticks=[])
        return
    for axis, forward, backward in ((ax.xaxis, "east", "west"), (ax.yaxis, "north", "south")):
        if where.kind == "plane":
            name, letter = next(
                pair for pair in zip("xy", where.settings["axes"], strict=True) if pair[1] in forward[0] + backward[0]
            )
            unit = 1.0 if letter == forward[0] else -1.0
            label = f"{name} (m), growing {forward if unit > 0 else backward}"
        else:
            origin = where.settings["lon"] if forward == "east" else where.settings["lat"] * (where.kind != "world")
            unit, label = 1e-3, f"km {forward} of {origin:.4f}°"
        axis.set_label_text(label)
        axis.set_major_formatter(FuncFormatter(lambda value, _, unit=unit: f"{round(value * unit, 7) + 0:.12g}"))
