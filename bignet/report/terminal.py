"""The summary that ends a run on the terminal."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from bignet._errors import counted, one_line
from bignet.formats.export.units import METRIC, Units, sexagesimal
from bignet.network.kinds import CODE, KINDS
from bignet.report.facts import frame_facts, global_test, outlier_words, velocity_facts
from bignet.report.outliers import Outliers
from bignet.results.observation_table import WORST
from bignet.results.pieces import outlier_pieces
from bignet.results.result import Result


def aligned(rows: Sequence[Sequence[str]], numbers_from: int) -> list[str]:
    """Indented lines of a table. Columns from `numbers_from` on are set flush right."""
    rows = [[one_line(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  " + "  ".join(
            cell.rjust(width) if k >= numbers_from else cell.ljust(width)
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]  # fmt: skip


def largest(table: pa.Table, size: Any, count: int) -> list[dict[str, Any]]:
    """The rows of the largest sizes, leaving out NaN."""
    rows = np.flatnonzero(~np.isnan(size))
    rows = rows[np.argpartition(-size[rows], count)[:count]] if len(rows) > count else rows
    return [table.slice(row, 1).to_pylist()[0] for row in sorted(rows, key=lambda i: (-size[i], i))]


def describe(result: Result) -> str:
    summary, (stations, observations) = result.summary.as_json(), result.highlights
    units = Units.of(summary["reference"])
    types = ", ".join(f"{count:,} {name}" for name, count in summary["observations_by_type"].items())
    off = f"; {summary['switched_off']:,} switched off" if summary["switched_off"] else ""
    method = "QR" if summary["solver"] == "qr" else "Cholesky"
    lines = [
        f"Stations      {summary['stations']:,} ({summary['held_stations']:,} held)",
        f"Observations  {summary['observations']:,} scalar ({types}{off})",
        f"Unknowns      {summary['unknowns']:,}, solved in {counted(summary['iterations'], 'iteration')} "
        f"by {method} (condition {summary['condition']:.0e})",
        f"Redundancy    {summary['dof']:,}"
        + (f", with a datum defect of {summary['defect']:,}" if summary["defect"] else ""),
        *(f"Prior         {each['name']}: {counted(each['stations'], 'station')}" for each in summary["priors"]),
        *(
            f"Step          {each['text']}"
            for each in summary["preparation"]
            if each["update"] == len(summary["lineage"])
        ),
        *_blocks(summary.get("blocks")),
        *_labelled([*frame_facts(result.summary, WORST), *velocity_facts(stations)]),
        f"Global test   {global_test(summary)}",
        *([] if summary["complete"] else ["Quick         precision and tests only where the change touches"]),
        *_weakest(stations, units),
        *_worst(outlier_words(summary, Outliers.of(result)), observations, units),
        *_set_aside(result, units),
        *_components(summary["variance_components"]),
        *_parameters(summary["parameters"]),
    ]
    notes = [f"Check: {each['text']}" for each in summary["findings"]] + [
        f"Warning: {text}" for text in summary["warnings"]
    ]
    lines += ["", *notes] if notes else []
    return "\n".join(map(one_line, lines))


def _labelled(facts: list[tuple[str, str]]) -> list[str]:
    return [f"{topic:<13} {text}" for topic, text in facts]


def _blocks(blocks: dict[str, int] | None) -> list[str]:
    if not blocks:
        return []
    nodes = 2 * blocks["count"] - 1
    kept = f"; {blocks['reduced']:,} of {nodes:,} reductions are new" * (blocks["reduced"] < nodes)
    return [f"Blocks        {blocks['count']:,}, joined at {counted(blocks['junction_stations'], 'station')}{kept}"]


def _weakest(stations: pa.Table, units: Units) -> list[str]:
    figures = []
    for name, column in (("horizontal", "ellipse_major"), ("vertical", "sd_u")):
        for row in largest(stations, stations[column].to_numpy(), 1):
            if row[column]:
                figures.append(f"{units.small(row[column])} {name} at {row['id']}")
    return [f"Largest sd    {', '.join(figures)}"] if figures else []


def _worst(outliers: str, observations: pa.Table, units: Units) -> list[str]:
    worst = largest(observations, abs(observations["w"].to_numpy()), WORST)
    if not worst:
        return []
    rows = [("id", "type", "from", "to", "residual", "w", "")]
    for row in worst:
        kind = f"{row['type']} {row['component']}".strip()
        rows.append(
            (
                row["id"],
                kind,
                row["from"],
                row["to"] or "",
                _residual(row, units),
                f"{row['w']:.2f}",
                "*" * row["outlier"],
            )
        )
    return [f"Outliers      {outliers}", "", "Worst residuals", *aligned(rows, 4)]


def _residual(row: dict[str, Any], units: Units) -> str:
    if not KINDS[CODE[row["type"]]].angular:
        return units.small(row["residual"]).replace(",", "") + "/yr" * row["type"].startswith("velocity")
    unit, factor = units.small_angle
    size = row["residual"] * factor
    return format(size, ".4g" if abs(size) < 1e3 else ".0f") + (unit if unit == '"' else f" {unit}")


def _set_aside(result: Result, units: Units) -> list[str]:
    summary = result.summary
    if not summary.set_aside and not summary.down_weighted:
        return []
    own = outlier_pieces(result, ["id", "type", "from", "to", "residual", "sigma", "reason"])
    flagged = pa.concat_tables(piece.filter(piece["reason"].is_valid()) for piece in own)
    worst = largest(flagged, abs(flagged["residual"].to_numpy() / flagged["sigma"].to_numpy()), 3 * WORST)
    worst = list({row["id"]: row for row in reversed(worst)}.values())
    worst = sorted(worst, key=lambda row: -abs(row["residual"] / row["sigma"]))[:WORST]
    rows = [
        (row["id"], row["type"], row["from"], row["to"] or "", _residual(row, units), row["reason"]) for row in worst
    ]
    heading = f"Blunders: {summary.set_aside:,} set aside, {summary.down_weighted:,} down-weighted"
    return ["", heading, *(aligned(rows, 6) if rows else [])]


def _components(components: list[dict[str, Any]]) -> list[str]:
    rows = [
        (
            f"{each['group']} {each.get('axes', '')}".rstrip(),
            f"{each['factor']:.3f}" if each["factor"] else "-",
            f"± {each['sigma']:.3f}" if each["sigma"] else "",
        )
        for each in components
    ]
    return ["", "Sigmas multiplied by", *aligned(rows, 1)] if rows else []


def _parameters(parameters: list[dict[str, Any]]) -> list[str]:
    rows = [
        (
            each["group"],
            each["parameter"],
            f"{each['value']:.4g}",
            "" if each["sigma"] is None else f"± {each['sigma']:.2g}",
            each["unit"],
            "significant" * each["significant"],
        )
        for each in parameters
    ]
    return ["", "Systematic parameters", *aligned(rows, 2)] if rows else []


def describe_pairs(pairs: pa.Table, units: Units = METRIC) -> str:
    paragraphs = []
    for pair in pairs.to_pylist():
        rows = []
        for name in ("distance", "slope_distance", "azimuth", "height_difference"):
            value, sigma, angle = pair[name], pair[f"sd_{name}"], name == "azimuth"
            if value is not None:
                if angle:
                    figures = _azimuth(value, sigma, units)
                else:
                    precision = "" if sigma is None else f"± {units.small(sigma)}"
                    figures = f"{value / units.metres:.4f} {units.length}", precision
                rows.append((name.replace("_", " "), *figures))
        if pair["ellipse_azimuth"] is not None:
            axes = f"{units.small(pair['ellipse_major']).split()[0]} x {units.small(pair['ellipse_minor'])}"
            rows.append(("relative ellipse", axes, f"at {pair['ellipse_azimuth']:.0f}°"))
        heading = one_line(f"{pair['from']} to {pair['to']}")
        paragraphs.append("\n".join([heading, *aligned(rows or [("nothing is known",)], 1)]))
    return "\n\n".join(paragraphs)


def _azimuth(degrees: float, sigma: float | None, units: Units) -> tuple[str, str]:
    if units.angle == "gon":
        return f"{degrees / 0.9:.5f} gon", "" if sigma is None else f"± {sigma * units.small_angle[1]:.2f} mgon"
    text = sexagesimal(np.array([degrees]), 2)[0].as_py() if units.angle == "dms" else f"{degrees:.6f}°"
    return text, "" if sigma is None else f'± {sigma:.2f}"'
