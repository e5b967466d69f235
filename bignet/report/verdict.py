"""Whether a result can be trusted, in words."""

from typing import NamedTuple

import numpy as np

from bignet._errors import counted
from bignet.report.facts import fits_badly, global_test, headline, outlier_words, update_misfits, velocity_facts
from bignet.report.subject import Subject, numbers, ranked

_MEDIAN_W = 0.6745  # of |w|, where the sigmas are right
_MANY, _NOTICEABLE = 100, 1.5


class Point(NamedTuple):
    level: str  # good, bad, caution or note
    topic: str
    text: str
    station: str | None = None  # named after the text


class Verdict(NamedTuple):
    level: str
    headline: str
    points: list[Point]


def judge(subject: Subject) -> Verdict:
    summary, test = subject.summary, subject.summary["global_test"]
    fit = "bad" if fits_badly(summary) else "good" if test and test["passed"] else "caution"
    points = [Point(fit, "Global test", global_test(summary)), *_tests(subject)]
    points += _understated(subject) if fits_badly(summary) else []
    if update_misfits(summary):
        points.append(Point("bad", "Update", "what was added does not fit the earlier network; see What changed"))
    points += [*_precision(subject), *(Point("note", *fact) for fact in velocity_facts(subject.stations))]
    return Verdict(*headline(summary, subject.outliers), [*points, *_datum(subject), *_cautions(subject)])


def _tests(subject: Subject) -> list[Point]:
    outliers, points, size = subject.outliers, [], np.where(subject.aside, np.nan, abs(subject.w))
    for row in ranked(size, 1):
        text = outlier_words(subject.summary, outliers)
        text += f"; the largest |w| is {size[row]:,.2f} (observation {subject.observations['id'][row]})"
        points.append(Point("bad" if outliers.left else "good", "Outliers", text))
    if aside := outliers.set_aside + outliers.down_weighted:
        text = f"{counted(aside, 'observation')} set aside or down-weighted; the table of observations says why"
        points.append(Point("caution", "Set aside", text))
    if unchecked := subject.whole(subject.unchecked):
        text = f"{counted(unchecked, 'observation')} with no redundancy, where a blunder would not show"
        points.append(Point("caution", "Unchecked", text))
    return points


def _understated(subject: Subject) -> list[Point]:
    """What a variance factor well above 1 means for the sigmas, and for the precision that follows from them."""
    factor, size = np.sqrt(subject.summary["variance_factor"]), abs(subject.w[~np.isnan(subject.w) & ~subject.aside])
    sentences = []
    if len(size) >= _MANY and (typical := np.median(size) / _MEDIAN_W) > _NOTICEABLE:
        sentences.append(
            f"the typical residual is {typical:,.1f} times what the sigmas predict, "
            "so the misfit is widespread and not all outliers need be blunders"
        )
    if factor > _NOTICEABLE and not subject.summary["options"]["a_posteriori"]:
        sentences.append(f"the precision shown trusts the sigmas; scaled by the fit it is {factor:,.1f} times worse")
    return [Point("caution", "Sigmas", text) for text in sentences]


def _precision(subject: Subject) -> list[Point]:
    points, among = [], "" if subject.summary["complete"] else " among the stations that the update touches"
    for topic, choices in (
        ("Horizontal", (("pu_horizontal", "95% uncertainty"), ("ellipse_major", "ellipse semi-major axis (1σ)"))),
        ("Vertical", (("pu_vertical", "95% uncertainty"), ("sd_u", "standard deviation"))),
    ):
        for column, name in choices:
            size = numbers(subject.stations, column)
            if (size > 0).any():
                row = np.nanargmax(size)
                median, largest = (_length(own, subject) for own in (np.median(size[size > 0]), size[row]))
                text = f"{name}{among}: median {median}, largest {largest} at"
                points.append(Point("note", topic, text, subject.stations["id"][row].as_py()))
                break
    return points


def _length(metres: float, subject: Subject) -> str:
    unit, factor = subject.units.small_length
    return subject.units.small(metres) if metres >= 1e-3 else f"{metres * factor:.2g} {unit}"


def _datum(subject: Subject) -> list[Point]:
    summary = subject.summary
    parts = [f"{counted(summary['held_stations'], 'station')} held"] if summary["held_stations"] else []
    parts += [f"prior {each['name']} on {counted(each['stations'], 'station')}" for each in summary["priors"]]
    if summary["defect"]:
        over = int(subject.tables.stations.datum.any(1).sum())
        parts.append(
            f"free network with a defect of {summary['defect']:,}: coordinates and precision are relative to "
            + (counted(over, "datum station") if over else "all stations")
        )
    if summary["options"].get("densify"):
        parts.append("the priors' stations keep their coordinates")
    return [Point("note", "Datum", "; ".join(parts) or "from observed positions or heights; no station is held")]


def _lone(stations: list[str]) -> list[str]:
    """A finding about one station links to it."""
    return stations if len(stations) == 1 else []


def _cautions(subject: Subject) -> list[Point]:
    summary = subject.summary
    quick = "it gives all coordinates, but precision and tests only where the change touches"
    return [
        *([] if summary["complete"] else [Point("caution", "Quick update", quick)]),
        *(Point("caution", "Check", each["text"], *_lone(each["stations"])) for each in summary.get("findings") or ()),
        *(Point("caution", "Warning", text) for text in summary["warnings"]),
    ]
