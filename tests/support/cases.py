"""Small files of other programs' formats, made for this project, on which bignet once went wrong."""

from pathlib import Path

import bignet

CASES = Path(__file__).parents[1] / "formats" / "cases"


def adjusted(case, *names, **options):
    return bignet.adjust([CASES / case / name for name in names], **options)


def figures(solution, name, *columns):
    row = next(row for row in solution.stations.to_pylist() if row["id"] == name)
    return [row[column] for column in columns]


def said(result, kind):
    """The warnings of this kind, of a solution or a network."""
    notices = result.summary["notices"] if hasattr(result, "summary") else map(vars, result.notices)
    return " ".join(notice["text"] for notice in notices if notice["kind"] == kind)


def edited(folder, case, name, *changes):
    """A copy with each (old, new) replaced."""
    text = (CASES / case / name).read_text()
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    folder.mkdir(exist_ok=True)
    (folder / name).write_text(text)
    return folder / name
