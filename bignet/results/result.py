"""The outcome of an adjustment: its summary, its two tables and its state."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from bignet.decisions.history import History
from bignet.equations.problem import Problem
from bignet.network.tables import Observations, Tables
from bignet.results.observation_table import ObservationRows
from bignet.results.revision import Revision
from bignet.results.state import State
from bignet.results.summary import Summary


class Result:
    """A table may be given as a function that reads it, which an update then never calls."""

    # Gives the Parquet files of "stations" or "observations", where they are on disk. See `pieces.py`.
    files_of: Callable[[str], list[Path]] | None = None
    stored_observations: pa.Buffer | None = None  # the Parquet file that it was loaded from
    revised: Revision | None = None  # of a quick update: the only rows that have figures
    earlier: tuple[Problem, pa.Buffer] | None = None  # its parent's problem and file

    def __init__(
        self, summary: Summary, stations: Any, observations: Any, state: State, notable: pa.Table | None = None
    ) -> None:
        self.summary, self.state = summary, state
        self.notable = notable  # observations: all the outliers that have figures, and the worst residuals
        self._stations, self._observations = stations, observations
        self.history: History | None = None  # None until it is updated

    @property
    def stations(self) -> pa.Table:
        self._stations = self._stations() if callable(self._stations) else self._stations
        return self._stations

    @stations.setter
    def stations(self, table: pa.Table) -> None:
        self._stations = table

    def change_stations(self, change: Callable[[pa.Table], pa.Table]) -> None:
        """Once the table is made, if it has not been."""
        table = self._stations
        self._stations = (lambda: change(table())) if callable(table) else change(table)

    @property
    def observations(self) -> pa.Table:
        self._observations = self._observations if self.has_observations else self._observations()
        return self._observations

    @property
    def observation_rows(self) -> pa.Table | ObservationRows:
        """For a caller that needs only a slice at a time."""
        return self._observations if isinstance(self._observations, ObservationRows) else self.observations

    @property
    def has_observations(self) -> bool:
        return not callable(self._observations)

    def prepare_update(self) -> None:
        self.state.prepare()

    @property
    def station_tables(self) -> Tables:
        """The network for a caller that needs only its stations, space and frame."""
        return self.state.problem.stated

    def stated_observations(self) -> Iterator[Observations]:
        """In parts that each fit the memory. Their ends are rows of `station_tables`."""
        yield self.state.problem.stated.observations

    @property
    def highlights(self) -> tuple[pa.Table, pa.Table]:
        """Rows of both tables, among which are the weakest stations and the worst residuals."""
        return self.stations, self.observations if self.notable is None else self.notable
