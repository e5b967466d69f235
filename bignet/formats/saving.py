"""Writing a network, in a format that is named or follows from the ending."""

import os
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

from bignet._errors import StorageError, bad_input
from bignet._files import check_writable, is_vacant, new_file, new_folder, storage_errors, write_parquet
from bignet._progress import metered
from bignet.decisions.models import check_sigmas
from bignet.formats.folder import DYNADJUST_STEM
from bignet.formats.reference import write_reference
from bignet.network.arrow import TABLE_NAMES, to_arrow
from bignet.network.tables import Tables

FORMATS = ("parquet", "csv", "dna", "dynaml")
_BY_ENDING = {".parquet": "parquet", ".csv": "csv", ".stn": "dna", ".msr": "dna", ".xml": "dynaml"}
_FILE_ENDINGS = {"dna": (".stn", ".msr", ".geo"), "dynaml": (".xml", ".geo")}


def check_destination(path: Path, format: str | None) -> str:
    """The format. Fails now, and not after the reading, if anything is in the way."""
    implied = _BY_ENDING.get(path.suffix.lower())
    if format is not None and format not in FORMATS:
        raise bad_input("format", f"must be one of {', '.join(FORMATS)}, not {format!r}")
    if format and implied and format != implied:
        raise bad_input(path, f"its ending means {implied}, not {format}")
    files = [_sibling(path, ending) for ending in _FILE_ENDINGS.get(implied or "", ())]
    with storage_errors(path):
        check_writable(path)
        taken = [file for file in files if os.path.lexists(file)]
        if not is_vacant(path):
            taken.append(path)
        if taken:
            raise StorageError(f"{taken[0]} already exists, and a network is never replaced; choose another name")
    return format or implied or "parquet"


def _sibling(path: Path, ending: str) -> Path:
    return path if path.suffix.lower() == ending else path.with_suffix(ending)


def save_network(tables: Tables, path: Path, format: str | None) -> list[Path]:
    """A folder, unless the ending is that of one of DynAdjust's files. Returns what was written."""
    format = check_destination(path, format)
    if format not in _FILE_ENDINGS:
        with new_folder(path) as draft:
            _write_tables(tables, draft, format)
        return [path]
    from bignet.formats.dynadjust.dna_writer import write_lines

    files = _dynadjust_files(tables, format)
    if path.suffix.lower() in _BY_ENDING:
        with ExitStack() as drafts:
            for ending, lines in files.items():
                write_lines(lines, drafts.enter_context(new_file(_sibling(path, ending))))
        return [_sibling(path, ending) for ending in files]
    with new_folder(path) as draft:
        for ending, lines in files.items():
            write_lines(lines, draft / (DYNADJUST_STEM + ending))
    return [path]


def _write_tables(tables: Tables, folder: Path, format: str) -> None:
    from bignet.formats.export.spreadsheet import write_csv

    for name, table in metered(to_arrow(tables).items(), len(TABLE_NAMES)):
        if len(table) or name != "covariances":
            (write_csv if format == "csv" else write_parquet)(table, folder / f"{name}.{format}")
    write_reference(tables, folder)


def _dynadjust_files(tables: Tables, format: str) -> dict[str, Iterable[str]]:
    from bignet.formats.dynadjust import dna_writer, dynaml_writer
    from bignet.formats.dynadjust.outline import Outline

    check_sigmas(tables.observations, (), "this format needs one")
    outline = Outline(tables, (dna_writer if format == "dna" else dynaml_writer).WIDEST_NAME)
    files: dict[str, Iterable[str]] = {}
    if format == "dynaml":
        files[".xml"] = dynaml_writer.lines(outline)
    if format == "dna" and outline.station_count:
        files[".stn"] = dna_writer.station_lines(
            outline.stations(), outline.frame, outline.epoch, outline.station_count
        )
    if format == "dna" and (outline.measurement_count or not files):
        files[".msr"] = dna_writer.measurement_lines(outline)
    if outline.geoid():
        files[".geo"] = dna_writer.geoid_lines(outline)
    return files
