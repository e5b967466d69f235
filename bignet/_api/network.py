"""Reading networks."""

import os
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pyarrow as pa

from bignet._errors import Notice, bad_input
from bignet._notices import gathering, warning_texts
from bignet.formats.saving import save_network
from bignet.geodesy.crs import coordinate_system
from bignet.inputs.gathering import Source, gather_tables
from bignet.inputs.target import default_system, target_of
from bignet.network.arrow import to_arrow
from bignet.network.faults import Faults
from bignet.network.tables import Tables
from bignet.network.user_tables import conventions_of, user_tables_in_memory
from bignet.options.commands import READ
from bignet.options.kinds import PathLike
from bignet.options.reading import Reading


class Network:
    """Checked stations and observations, from `bignet.read`, `bignet.from_tables` or `bignet.simulate`."""

    def __init__(self, tables: Tables, seconds: float = 0.0) -> None:
        self._tables = tables
        self._seconds = seconds  # that reading took

    @cached_property
    def _arrow(self) -> dict[str, pa.Table]:
        return to_arrow(self._tables)

    @property
    def stations(self) -> pa.Table:
        return self._arrow["stations"]

    @property
    def observations(self) -> pa.Table:
        return self._arrow["observations"]

    @property
    def covariances(self) -> pa.Table:
        return self._arrow["covariances"]

    @property
    def warnings(self) -> tuple[str, ...]:
        """What was assumed or ignored in the input."""
        return warning_texts(self._tables.notices)

    @property
    def notices(self) -> tuple[Notice, ...]:
        """The same, each with its kind and what it concerns."""
        return self._tables.notices

    def save(self, path: PathLike, *, format: str | None = None) -> tuple[str, ...]:
        """`network.save("network")` writes a new folder of Parquet tables, and returns any warnings.

        `format` is `"parquet"`, `"csv"`, `"dna"` or `"dynaml"`. A path that ends in `.stn`, `.msr` or `.xml` gives
        DynAdjust's files under that name, and no folder. Raises `InputError` if the format cannot hold the network.
        """
        with gathering() as notices:
            save_network(self._tables, Path(path), format)
        return notices.warnings

    def __repr__(self) -> str:
        return f"<bignet.Network: {self._tables.describe()}>"


Inputs = Network | PathLike | Sequence[Network | PathLike]


def read(*paths: PathLike, plan: bool = False, **options: Any) -> Network:
    """`bignet.read("network")` reads and checks folders of tables, the tables' own files, and other programs' files.

    A campaign may observe stations that it does not list, so those are reported by `adjust`, and so are mixed frames.
    Raises `InputError`.

    - `plan`: observations in tables need no values.
    """
    READ.check_keywords(options, "read")
    return gather(paths, False, plan=plan, **options)


def from_tables(
    stations: Any, observations: Any, covariances: Any = None, *, plan: bool = False, **options: Any
) -> Network:
    """`bignet.from_tables(stations, observations)` checks Arrow tables, data frames or dicts of columns.

    - `plan`: observations need no values.
    """
    READ.check_keywords(options, "from_tables")
    reading, given = Reading.of(options), (stations, observations, covariances)
    if reading.crs is None:
        system = default_system(target_of(reading.frame, reading.epoch, reading.plate, None), None)
    else:
        system = coordinate_system(str(reading.crs))
    with gathering() as notices:
        faults = Faults()
        tables = user_tables_in_memory(given, faults, system, conventions_of(reading), plan)
        faults.raise_any()
    return Network(gather_tables([replace(tables, notices=tuple(notices))], reading, complete=False))


READ.describe(read)
READ.describe(from_tables)


def _listed(inputs: Inputs | None) -> list[Any]:
    return list(inputs) if isinstance(inputs, list | tuple) else [inputs]


def sources_of(inputs: Inputs) -> list[Source]:
    if not (items := _listed(inputs)) or not all(isinstance(item, Network | str | os.PathLike) for item in items):
        raise bad_input("network", "give paths or networks; bignet.from_tables makes a network of tables")
    return [item._tables if isinstance(item, Network) else Path(item) for item in items]


def seconds_read(inputs: Inputs | None) -> float:
    return sum((item._seconds for item in _listed(inputs) if isinstance(item, Network)), 0.0)


def gather(
    inputs: Inputs, complete: bool, base: Tables | None = None, *, plan: bool = False, **reading: Any
) -> Network:
    """As `gather_tables`, for what a caller may give."""
    started = time.perf_counter()
    tables = gather_tables(sources_of(inputs), Reading(**reading), complete, base, plan)
    return Network(tables, time.perf_counter() - started + seconds_read(inputs))
