"""The HTML report, and the short form of it that a notebook shows."""

import base64
import hashlib
from functools import cache
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jinja2

from bignet._errors import counted
from bignet.geodesy.space import Plane
from bignet.report.changes import change_facts
from bignet.report.chart import chart
from bignet.report.facts import coordinate_facts, written
from bignet.report.payload import payload
from bignet.report.statistics import BIN_LIMIT, BIN_WIDTH, residual_statistics
from bignet.report.subject import Subject
from bignet.report.verdict import judge

_MOST_BYTES = 18_500_000  # for the library and the data; the rest of the page is far below a megabyte
_SCRIPTS = ("unpack", "projection", "table", "layers", "canvas", "map", "history", "lists", "histogram", "start")


def report_page(subject: Subject, title: str) -> str:
    scripts = [*_bokeh_scripts(), "\n".join(['"use strict";', *(_asset(f"{name}.js") for name in _SCRIPTS)])]
    words = _words(subject)
    statistics = words["statistics"]
    data = payload(subject, chart(subject), _MOST_BYTES - sum(len(script.encode()) for script in scripts))
    data |= {"critical_w": subject.summary["critical_w"], "bins": {"width": BIN_WIDTH, "limit": BIN_LIMIT}}
    data["histograms"] = [statistics["all"], *(row["bins"] for row in statistics["types"] + statistics["groups"])]
    # The browser is told to run these scripts and no other, and to fetch nothing.
    hashes = [base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in scripts]
    reference = subject.summary["reference"]
    system = [] if isinstance(subject.tables.space, Plane) else coordinate_facts(reference, subject.grid)
    system += [("Input frame", line) for line in subject.input_frames]
    words |= {"title": title, "written": written(), "system": system}
    return _templates().get_template("report.html").render(words, data=data, scripts=scripts, hashes=hashes)


def notebook_view(subject: Subject) -> str:
    return _templates().get_template("notebook.html").render(_words(subject))


def _words(subject: Subject) -> dict[str, Any]:
    words: dict[str, Any] = {"summary": subject.summary, "verdict": judge(subject), "units": subject.units}
    words["statistics"] = residual_statistics(subject)
    if subject.update:
        words["changes"] = change_facts(subject.update)
    return words


def _bokeh_scripts() -> list[str]:
    """The browser's half of Bokeh, from the installed package. The Python half is slow to import, and not needed."""
    folder = Path(str(find_spec("bokeh").origin)).parent / "server" / "static" / "js"  # type: ignore[union-attr]
    return [(folder / name).read_text(encoding="utf-8") for name in ("bokeh.min.js", "bokeh-api.min.js")]


def _asset(name: str) -> str:
    return files("bignet.report").joinpath("assets", name).read_text(encoding="utf-8")


def _figure(value: float | None, form: str = ",") -> str:
    return "" if value is None else format(value, form)


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"figure": _figure, "counted": counted}
    environment.policies["json.dumps_kwargs"] = {"allow_nan": False, "separators": (",", ":")}
    return environment
