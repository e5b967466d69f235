"""A solution for people to look at: an HTML report, a plot and a notebook view."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

from bignet._errors import BignetError, bad_input
from bignet._files import check_new_file, new_file
from bignet.options.kinds import PathLike
from bignet.report.figure import draw
from bignet.report.page import notebook_view, report_page
from bignet.report.subject import Subject

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bignet._api.solution import Solution


class MissingLibraryError(BignetError, ImportError):
    """An optional dependency is not installed."""


def check_destination(path: Path, overwrite: bool) -> None:
    """The ending also keeps a slip of the hand from replacing data with a report."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise bad_input(path, "a report is an HTML file, so its name must end in .html")
    check_new_file(path, overwrite)


def write_report(solution: "Solution", path: PathLike, *, overwrite: bool = False, title: str | None = None) -> None:
    """`solution.report("report.html")` writes one HTML file that needs no network. `title` is by default its name."""
    path = Path(path)
    check_destination(path, overwrite)
    page = report_page(Subject(solution._result), path.stem if title is None else title)
    with new_file(path, overwrite) as draft:
        draft.write_bytes(page.encode(errors="backslashreplace"))  # a file's name need not be valid Unicode


def plot(
    solution: "Solution",
    ax: "Axes | None" = None,
    *,
    ellipses: bool = True,
    shifts: bool | None = None,
    labels: bool | None = None,
    scale: float | None = None,
) -> "Axes":
    """`solution.plot().figure.savefig("map.pdf")` draws the stations, observations and outliers with matplotlib.

    - `ax` is drawn on and returned. Without it, a new figure is made.
    - `shifts` are from the earlier result for an update, where they are drawn by default, and else from the input.
    - `labels` are the stations' ids, by default only in a small network.
    - `scale` enlarges ellipses and shifts so many times. By default each gets a scale that suits the map.
    """
    if scale is not None and not 0 < scale < math.inf:
        raise bad_input("scale", "must be a positive number, such as 10000")
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise MissingLibraryError("a plot needs matplotlib: pip install matplotlib", name="matplotlib") from error
        ax = pyplot.subplots(figsize=(9, 7), layout="constrained")[1]
    subject = Subject(solution._result)
    draw(subject, ax, ellipses, bool(subject.update) if shifts is None else shifts, labels, scale)
    return ax


def html_summary(solution: "Solution") -> str:
    """The verdict and the main figures, as a piece of HTML with no script."""
    return notebook_view(Subject(solution._result))
