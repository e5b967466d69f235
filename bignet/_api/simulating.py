"""Simulated networks."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from bignet._api.network import Network, from_tables
from bignet._errors import bad_input
from bignet.geodesy.epochs import EPOCH_FORMS, decimal_year
from bignet.simulation.survey import simulate_tables


def simulate(
    stations: int,
    *,
    seed: int = 1,
    centre: tuple[float, float] = (47.0, 8.0),
    gnss_only: bool = False,
    epochs: Sequence[float | str] = (),
) -> tuple[Network, pa.Table]:
    """`network, truth = bignet.simulate(1000)` gives a network, and its true coordinates as id, x, y, z.

    `centre` is its latitude and longitude. Noise follows the stated covariances, so the variance factor is near 1.
    With `epochs` the ground moves, and is surveyed at each. The truth is then at the first, and has ve, vn and vu.
    """
    years = [decimal_year(str(epoch)) for epoch in epochs]
    if np.isnan(years).any():
        raise bad_input("epochs", f"each must be {EPOCH_FORMS}")
    tables = simulate_tables(stations, seed, centre, gnss_only, years)
    truth = tables.pop("truth")
    return from_tables(**tables), truth
