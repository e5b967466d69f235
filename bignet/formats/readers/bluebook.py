"""The A, B and G files of an NGS Bluebook project."""

from collections.abc import Sequence
from pathlib import Path

from bignet._errors import bad_input
from bignet.formats.bluebook.cards import file_letter
from bignet.network.faults import Faults
from bignet.network.tables import Tables
from bignet.options.reading import Reading


def recognises(path: Path, head: bytes) -> bool:
    return file_letter(head) is not None


def read(paths: Sequence[Path], faults: Faults, reading: Reading) -> list[Tables]:
    from bignet.formats.bluebook.network import read_project

    files: dict[str | None, list[Path]] = {"A": [], "B": [], "G": []}
    for path in paths:
        with path.open("rb") as file:
            files[file_letter(file.read(1 << 16))].append(path)
    if not files["B"]:
        raise bad_input(paths[0], "names stations by serial number only; give the project's B file with it")
    for letter in "AB":
        if len(files[letter]) > 1:
            cause = (
                f"is a second {letter} file. Serial numbers belong to one project, so convert each project by itself"
            )
            raise bad_input(files[letter][1], cause)
    return [read_project(next(iter(files["A"]), None), files["B"][0], files["G"], faults, reading.encoding)]
