"""A solution for people to look at: an HTML report, a plot and a notebook view."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from bignet._api.solved import Solved
from bignet._errors import BignetError, bad_input
from bignet._files import check_new_file, new_file
from bignet.formats.export.units import Units
from bignet.options.kinds import PathLike
from bignet.report.figure import draw
from bignet.report.listing.layout import as_html, as_text
from bignet.report.listing.record import record
from bignet.report.page import notebook_view, report_page
from bignet.report.subject import Subject

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class MissingLibraryError(BignetError, ImportError):
    """An optional dependency is not installed."""


def check_destination(path: Path, overwrite: bool, listing: bool = False, units: str | None = None) -> None:
    """The ending also keeps a slip of the hand from replacing data with a report."""
    if path.suffix.lower() not in (".html", ".htm", *[".txt"] * listing):
        wanted = "a listing must end in .html or .txt" if listing else "a report must end in .html"
        advice = {".pdf": "; for PDF, print that from a browser", ".txt": "; for text, give --listing"}
        raise bad_input(path, f"the name of {wanted}{advice.get(path.suffix.lower(), '')}")
    Units.of({}, units)
    check_new_file(path, overwrite)


def write_report(
    solution: Solved, path: PathLike, *, overwrite: bool = False, title: str | None = None, listing: bool = False,
    units: str | None = None,
) -> None:  # fmt: skip
    """`Solution.report` describes the arguments. `title` is by default the file's name."""
    path, result = Path(path), solution._result
    check_destination(path, overwrite, listing, units)
    title, chosen = path.stem if title is None else title, Units.of(result.summary.reference, units)
    text: Iterable[str]
    if listing:
        text = (as_text if path.suffix.lower() == ".txt" else as_html)(title, result.summary.id, record(result, chosen))
    else:
        text = [report_page(Subject(result, chosen), title)]
    # A file's name, which is shown, need not be valid Unicode.
    with (
        new_file(path, overwrite) as draft,
        draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        file.writelines(text)


def plot(
    solution: Solved,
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


def html_summary(solution: Solved) -> str:
    """The verdict and the main figures, as a piece of HTML with no script."""
    return notebook_view(Subject(solution._result))
