"""Starting a job in blocks: what it cannot offer, and the workers and their folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bignet._errors import bad_input
from bignet._progress import Phases
from bignet.blocks.cluster import Cluster, connect, require_extra
from bignet.blocks.folder import Workspace
from bignet.options.adjusting import Options, Workers
from bignet.options.cleaning import Cleaning


@contextmanager
def working(workers: Workers, most_workers: int, phases: Phases) -> Iterator[tuple[Cluster, Workspace]]:
    require_extra()
    workspace = Workspace(None if workers.workspace is None else Path(workers.workspace))
    try:
        phases.tell("Connecting to the scheduler" if workers.scheduler else "Starting the workers")
        with connect(workers.scheduler, workspace.folder.path, most_workers) as cluster:
            yield cluster, workspace
    except BaseException:
        workspace.close()
        raise


def check_options(options: Options, cleaning: Cleaning, has_datum_stations: bool) -> None:
    for asked, what in (
        (options.free or has_datum_stations, "a free datum"),
        (options.solver == "qr", "the QR solver"),
        (cleaning.horizontal_vertical, "horizontal and vertical variance components"),
        (options.densify, "densification"),
        (options.estimate, "systematic parameters"),
        (options.velocities, "estimated velocities"),
        (options.deformation, "a deformation model"),
    ):
        if asked:
            raise bad_input("blocks", f"an adjustment in blocks does not offer {what}; adjust without blocks")
