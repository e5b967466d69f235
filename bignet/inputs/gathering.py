"""One network from files and from networks that were read before."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from bignet._errors import bad_input
from bignet._notices import gathering, report, warn
from bignet.formats.folder import read_parts, split_inputs
from bignet.frames.joining import join
from bignet.frames.switched_off import without_unknown_stations
from bignet.geodesy.crs import coordinate_system
from bignet.inputs.framing import Framing
from bignet.inputs.geoid import apply_geoid, check_geoid_coverage
from bignet.inputs.target import default_system
from bignet.motion.labels import ModelFrames
from bignet.motion.setting import at_network_epoch
from bignet.network.build import check_complete
from bignet.network.combine import combine
from bignet.network.faces import reduce_faces
from bignet.network.faults import Faults
from bignet.network.grid_observations import with_projection
from bignet.network.tables import Tables
from bignet.options.kinds import PathLike
from bignet.options.reading import Reading
from bignet.preparation.driver import Preparer

Source = Tables | Path


def gather_tables(
    sources: Sequence[Source],
    reading: Reading,
    complete: bool,
    base: Tables | None = None,
    plan: bool = False,
    preparer: Preparer | None = None,
    moving: bool = False,
    deformation: PathLike | None = None,
    priors: Sequence[PathLike] = (),
) -> Tables:
    """If `complete`, it must be fit to adjust, with every observed station listed.

    `base` is the network that these inputs are a campaign for. They get its space, frame and epoch, and may observe its
    stations. In a `plan`, observations need no values. If `moving`, or if any station has a velocity, a model of
    motion will reconcile the epochs, so each row stays at its own. `priors` are read elsewhere, but the options may
    name them.
    """
    with gathering() as notices:
        faults = Faults()
        framing = Framing(reading, base, moving, faults)
        parts = [source for source in sources if isinstance(source, Tables)]
        report(notice for part in parts for notice in part.notices)
        paths, geoids = split_inputs([source for source in sources if isinstance(source, Path)])
        if not geoids and not reading.geoid:
            _warn_of_geoids_beside(paths)
        if paths:
            given = None if reading.crs is None else coordinate_system(str(reading.crs))
            default = default_system(framing.target, base)
            parts += read_parts(paths, faults, framing.for_readers(), given, default, plan, base)
        if not parts:
            raise bad_input(geoids[0], "holds geoid values only; give the network's files with it")
        if faults and complete:  # the tables are fit only for more checks
            check_complete(combine(parts, Faults()), faults, base)
        faults.raise_any()

        parts = framing.labelled(parts, priors)
        if model_frames := ModelFrames.of(deformation, base):
            parts, framing.target = model_frames.before_joining(parts, framing.target)
        parts = preparer.before_joining(parts, base, faults) if preparer else parts
        tables = join(parts, faults, framing.target, base, framing.moving)
        if not faults:
            tables = with_projection(tables, parts, base, complete, faults)
            tables = reduce_faces(tables, faults, reading.remove_face_errors)
        if preparer and not faults:
            tables = preparer.after_joining(tables, base, faults)
        if complete or base:
            tables = without_unknown_stations(tables, base, faults)
        if complete:
            check_complete(tables, faults, base)
        faults.raise_any()
        tables = framing.settled(tables, complete)
        tables = model_frames.after_joining(tables) if model_frames else tables

        geoids += [] if reading.geoid is None else [Path(reading.geoid)]
        if geoids or base:
            tables = apply_geoid(tables, geoids, base, faults, reading.encoding)
        if (complete or base) and not faults:
            check_geoid_coverage(tables, base, faults)
        faults.raise_any()
    if (pool := pa.default_memory_pool()).backend_name != "system":  # there NumPy will use it again
        pool.release_unused()  # the batches that were read
    tables = replace(tables, notices=tuple(notices), reference=base.reference if base else tables.reference)
    return at_network_epoch(tables) if base else tables


def _warn_of_geoids_beside(paths: list[Path]) -> None:
    for beside in dict.fromkeys(path.with_suffix(".geo") for path in paths if path.suffix):
        if beside.is_file():
            warn(
                "ignored_file",
                f"{beside} is not read; if it is this network's geoid, give it with the other files.",
                source=beside,
            )
