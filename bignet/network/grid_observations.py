"""Giving grid distances and grid bearings their projection."""

from collections.abc import Sequence
from dataclasses import replace

from bignet._jit import Flags
from bignet.geodesy.ellipsoid import Ellipsoid
from bignet.network.faults import Faults
from bignet.network.kinds import CODE
from bignet.network.tables import Observations, Tables


def on_the_grid(own: Observations) -> Flags:
    on_grid: Flags = (own.kind == CODE["grid_distance"]) | (own.kind == CODE["grid_bearing"])
    return on_grid


def with_projection(
    tables: Tables, parts: Sequence[Tables], base: Tables | None, complete: bool, faults: Faults
) -> Tables:
    """The network's space carries it to the models. `parts` are the inputs that `tables` was joined from."""
    if not isinstance(space := tables.space, Ellipsoid):
        return tables
    projection = space.projection if base else tables.reference.get("projection", "")
    for part in parts:
        own = part.reference.get("projection", projection)
        if own != projection or (not own and (complete or base)):
            if base:
                cause = "a grid observation must be on the projection that the earlier adjustment was given as --crs"
            elif own:
                cause = "this grid observation is on another projection, or in another frame, than the network"
            else:
                cause = "a grid observation needs its projection, as in --crs EPSG:25832, or --crs local for a flat one"
            faults.rows(part.observations, on_the_grid(part.observations), cause)
    return tables if projection == space.projection else replace(tables, space=replace(space, projection=projection))
