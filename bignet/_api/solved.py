"""What exporting and reporting need of a `Solution`, which calls them and so cannot be imported by them."""

from collections.abc import Sequence
from typing import Protocol

import pyarrow as pa

from bignet._jit import Floats
from bignet.results.result import Result


class Solved(Protocol):
    _result: Result

    @property
    def stations(self) -> pa.Table: ...

    @property
    def observations(self) -> pa.Table: ...

    @property
    def decisions(self) -> pa.Table: ...

    def covariance(self, stations: Sequence[str], *, local: bool = False) -> Floats: ...
