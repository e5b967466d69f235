"""What the terminal, the report, the listing and the workbook all say about a result, so that they say it alike."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any

import numpy as np
import pyarrow as pa

from bignet._errors import Notice, counted, one_line
from bignet._version import __version__
from bignet.formats.export.units import ANGLE_NAMES, LENGTH_NAMES, Units
from bignet.frames.record import describe_frames
from bignet.report.outliers import Outliers
from bignet.results.result import Result
from bignet.results.summary import Summary

Facts = list[tuple[str, str]]  # each a topic and its text


def global_test(summary: Mapping[str, Any]) -> str:
    test, factor = summary["global_test"], summary["variance_factor"]
    if test is None:
        return "none: this is a plan" if summary["planned"] else "none: without redundancy nothing is checked"
    digits = max(2, int(1.5 - np.log10(test["upper"] - 1)))
    while digits < 6 and round(factor, digits) in (round(test["lower"], digits), round(test["upper"], digits)):
        digits += 1
    bounds = f"{test['lower']:.{digits}f} to {test['upper']:.{digits}f}"
    if test["passed"]:
        return f"passed: variance factor {factor:.{digits}f}, within {bounds}"
    cause = "blunders, or sigmas too small" if factor > test["upper"] else "sigmas too large"
    return f"FAILED: variance factor {factor:.{digits}f}, outside {bounds} ({cause})"


def outlier_words(summary: Mapping[str, Any], outliers: Outliers) -> str:
    among = "" if summary["complete"] else " among the observations that the update touches"
    vectors = {"gnss", "position"} & set(summary["observations_by_type"])
    limits = f"|w| {summary['critical_w']:.2f}" + (
        f", χ² of a vector {summary['critical_chi2']:.1f}" if vectors else ""
    )
    return f"{outliers}{among} ({'limits' if vectors else 'limit'}: {limits})"


def headline(summary: Mapping[str, Any], outliers: Outliers) -> tuple[str, str]:
    """Whether a result can be trusted: good, bad or caution, and a sentence."""
    test = summary["global_test"]
    faults = [
        *(["the global test failed"] if fits_badly(summary) else []),
        *([f"{counted(outliers.left, 'outlier')} left"] if outliers.left else []),
        *(["what was added does not fit"] if update_misfits(summary) else []),
        *(["the observations contradict held control"] if _has(summary, "suspect_control") else []),
    ]
    if faults:
        level, text = "bad", f"Needs attention: {'; '.join(faults)}"
    elif summary["planned"]:
        level, text = "caution", "A plan: the precision and reliability to expect, with nothing tested"
    elif test is None:
        level, text = "caution", "Not checked: the network has no redundancy"
    elif not test["passed"]:
        level, text = "caution", "The global test failed: the observations fit better than their sigmas say"
    elif not summary["complete"]:
        level, text = "caution", "Passed so far: a quick update tests only what it touches"
    else:
        level, text = "good", "Passed: the observations fit their sigmas, with no outliers"
    if aside := outliers.set_aside + outliers.down_weighted:
        text += f", after {counted(aside, 'observation')} set aside or down-weighted"
    return level, text


def _has(summary: Mapping[str, Any], kind: str) -> bool:
    return any(finding["kind"] == kind for finding in summary["findings"])


def fits_badly(summary: Mapping[str, Any]) -> bool:
    return bool(summary["global_test"] and summary["variance_factor"] > summary["global_test"]["upper"])


def update_misfits(summary: Mapping[str, Any]) -> bool:
    update = summary.get("update") or {}
    return bool(update.get("test") and not update["test"]["passed"] and update["dof_rise"] > 0)


def written() -> str:
    return f"{datetime.now().astimezone():%Y-%m-%d %H:%M %z}, by bignet {__version__}"


def result_facts(result: Result) -> Facts:
    """The counts and the tests."""
    summary, outliers = result.summary.as_json(), Outliers.of(result)
    types = ", ".join(f"{count:,} {name}" for name, count in summary["observations_by_type"].items())
    off = f"; {summary['switched_off']:,} switched off" if summary["switched_off"] else ""
    defect = f", with a datum defect of {summary['defect']:,}" if summary["defect"] else ""
    method = "QR" if summary["solver"] == "qr" else "Cholesky"
    scaled = "scaled by the variance factor (a posteriori)" if summary["options"]["a_posteriori"] else "a priori"
    when = f" on {result.summary.date}" if result.summary.date else ""
    return [
        ("Result", f"{summary['id']}, adjusted{when} by bignet {summary['bignet_version']}"),
        ("Verdict", headline(summary, outliers)[1]),
        ("Stations", f"{summary['stations']:,} ({summary['held_stations']:,} held)"),
        ("Observations", f"{summary['observations']:,} scalar ({types}{off})"),
        ("Unknowns", f"{summary['unknowns']:,}, solved in {counted(summary['iterations'], 'iteration')} by {method}"),
        ("Redundancy", f"{summary['dof']:,}{defect}"),
        *([] if summary["planned"] else [("vtpv", f"{summary['vtpv']:,.3f}")]),
        ("Global test", global_test(summary)),
        *([] if summary["planned"] else [("Outliers", outlier_words(summary, outliers))]),
        ("Precision", scaled + ("" if summary["complete"] else "; only where a quick update touches")),
    ]


def coordinate_facts(reference: Mapping[str, Any], grid: Any = None, vertical: Any = None) -> Facts:
    """What the coordinates refer to. `grid` and `vertical` are pyproj's systems."""
    epoch = reference.get("epoch")
    facts = [("Frame", (reference.get("frame") or "not stated") + ("" if epoch is None else f" at epoch {epoch:.3f}"))]
    if grid is not None and grid.is_projected:
        code = f" (EPSG:{number})" if (number := grid.to_epsg(100)) else f": {grid.to_wkt()}"
        facts.append(("Grid", f"{grid.name}{code}; unit: {grid.axis_info[0].unit_name}"))
    facts += [("Heights", vertical.name)] if vertical is not None else []
    return facts + ([("Geoid", reference["geoid"])] if reference.get("geoid") else [])


def frame_facts(summary: Summary, most: int) -> Facts:
    """For the terminal: the result's frame, and the first lines on those of its inputs. Nothing if none is named."""
    lines = describe_frames(summary.inputs)
    lines[most:] = [f"and {len(lines) - most:,} more: see the listing"] * (len(lines) > most)
    if not summary.reference.get("frame") and not lines:
        return []
    return [coordinate_facts(summary.reference)[0], *(("", line) for line in lines)]


def velocity_facts(stations: pa.Table) -> Facts:
    """The fastest station in plan and in height."""
    if "ve" not in stations.column_names:
        return []
    figures = []
    for direction, letters in (("horizontal", "en"), ("vertical", "u")):
        speed = np.linalg.norm([stations[f"v{letter}"].to_numpy() for letter in letters], axis=0)
        if (speed > 0).any():
            row = stations.slice(int(np.nanargmax(speed)), 1).to_pylist()[0]
            parts = ", ".join(_velocity(row, letter) for letter in letters)
            figures.append(f"fastest {direction} at {row['id']}: {parts} mm a year")
    return [("" if k else "Velocities", text) for k, text in enumerate(figures)]


def _velocity(row: Mapping[str, Any], letter: str) -> str:
    sigma = row.get(f"sd_v{letter}")
    name = {"e": "east", "n": "north", "u": "up"}[letter]
    return f"{name} {row[f'v{letter}'] * 1000:z.1f}" + (f" ± {sigma * 1000:.1f}" if sigma else "")


def notice_facts(notices: Iterable[Notice]) -> Facts:
    """With all the ids that each concerns, where its text names only some."""
    facts = []
    for notice in notices:
        facts.append(("Check" if notice.level == "finding" else "Warning", notice.text))
        for noun, ids in (("Stations", notice.stations), ("Observations", notice.observations)):
            if not all(one_line(name) in one_line(notice.text) for name in (*ids[:20], *ids[-1:])):
                facts.append(("", f"{noun}: {', '.join(ids)}"))
    return facts


def unit_words(units: Units) -> str:
    return f"{LENGTH_NAMES[units.length]}, and {ANGLE_NAMES[units.angle]}, unless a heading or a figure names another"
