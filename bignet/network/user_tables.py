"""Tables as a user made them: in the user's units, and with rows that may leave their sigmas to a weight model."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from bignet._notices import gathering
from bignet.geodesy.crs import System
from bignet.geodesy.space import Plane
from bignet.network.arrow import TABLE_NAMES, batches_of
from bignet.network.build import build_tables
from bignet.network.faults import Faults
from bignet.network.parsing.batch import Batch
from bignet.network.parsing.conventions import UNIT_OPTIONS, Conventions, Usage, foot_named
from bignet.network.parsing.field_book import by_observation
from bignet.network.parsing.grid_unit import distances_are_in, grid_unit
from bignet.network.parsing.headers import Naming, check_conventions
from bignet.network.tables import Tables
from bignet.options.reading import Reading

Reader = Callable[[Faults], Mapping[str, Iterable[Batch]]]


def conventions_of(reading: Reading, base: Tables | None = None) -> Conventions:
    earlier = base.reference.get("units", {}).get("length") if base else None
    conventions = Conventions(reading.columns, reading.types, reading.length_unit, reading.angle_unit, earlier)
    check_conventions(conventions)
    return conventions


def build_user_tables(read: Reader, faults: Faults, system: System, conventions: Conventions, plan: bool) -> Tables:
    """As `build_tables`. `read` gives the batches of each table, and is called again if their unit proves wrong."""
    reference = dict(system.reference)
    conventions = replace(conventions, **{key: reference.pop(key) for key in UNIT_OPTIONS if key in reference})
    system, unit = replace(system, reference=reference), grid_unit(reference)
    foot = foot_named(unit)
    if not foot or conventions.length_unit or conventions.earlier_unit:
        return _build(read, faults, system, conventions, plan)[0]

    with gathering() as notices:
        tables, usage = _build(read, trial := Faults(), system, conventions, plan)
        in_feet = not trial and usage.has_bare("value") and distances_are_in(unit, tables)
        if in_feet:
            notices.withdraw(lambda _: True)
    if not in_feet:
        faults.absorb(trial)
        return tables
    tables, usage = _build(read, faults, system, replace(conventions, length_unit=foot), plan)
    faults.warn(
        "assumed_unit",
        f"The distances fit the coordinates in feet, and not in metres. So these lengths, which state no unit, are "
        f"read in {foot} like the projection: {usage.bare_columns()}. Confirm that with --length-unit {foot}.",
    )
    return tables


def user_tables_in_memory(
    given: Sequence[Any], faults: Faults, system: System, conventions: Conventions, plan: bool
) -> Tables:
    """From Arrow tables, data frames or dicts: the stations, the observations and the covariances."""

    def read(faults: Faults) -> dict[str, Iterator[Batch]]:
        tables = zip(TABLE_NAMES, given, strict=True)
        return {name: batches_of(name, table, faults, Naming(conventions, name)) for name, table in tables}

    return build_user_tables(read, faults, system, conventions, plan)


def _build(read: Reader, faults: Faults, system: System, conventions: Conventions, plan: bool) -> tuple[Tables, Usage]:
    usage = Usage(conventions, grid_unit(system.reference), isinstance(system.space, Plane))
    batches = {table: _in_use(table, own, usage) for table, own in read(faults).items()}
    tables = build_tables(batches, faults, system, plan)
    usage.warn_of_mixed_units(faults, system.height_unit)
    return replace(tables, reference={**tables.reference, **usage.preferred()}), usage


def _in_use(table: str, batches: Iterable[Batch], usage: Usage) -> Iterator[Batch]:
    for batch in batches:
        batch.usage = usage
        yield from by_observation(batch) if table == "observations" else [batch]
