"""An adjusted network."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from bignet._api import updating
from bignet._api.comparing import Comparison
from bignet._api.effect import Effect, exact_effect, first_order_effect
from bignet._api.equations import Equations, equations_of
from bignet._api.network import Inputs, Network
from bignet._errors import Notice, bad_input
from bignet._jit import Floats
from bignet._notices import gathering, warning_texts
from bignet._progress import Progress
from bignet.blocks.result import load_blocks
from bignet.network.selection import find_rows
from bignet.options.commands import UPDATE, WHAT_IF
from bignet.options.file import OptionsFile
from bignet.options.kinds import PathLike
from bignet.options.reading import Epoch
from bignet.results.comparison import compare
from bignet.results.covariance import joint_covariance
from bignet.results.decision_table import decision_table, history_table
from bignet.results.pairs import connected_pairs, pair_table
from bignet.results.result import Result
from bignet.storage import folder
from bignet.storage.history import read_history
from bignet.storage.manifest import verified


class Solution:
    """What `bignet.adjust` and `bignet.load` return. It never changes."""

    def __init__(self, result: Result) -> None:
        self._result = result

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        return self._result.summary.as_json()

    @property
    def stations(self) -> pa.Table:
        return self._result.stations

    @property
    def observations(self) -> pa.Table:
        return self._result.observations

    @property
    def decisions(self) -> pa.Table:
        """What was decided about the stated network: by whom, in which step, and why. `update` withdraws any."""
        return decision_table(self._result.state.problem, self._result.history)

    @property
    def history(self) -> pa.Table:
        """The first adjustment and each update since, with what it changed."""
        return history_table(self._result.summary, self._result.history)

    @property
    def lists(self) -> dict[str, pa.Table]:
        """The tables of the steps before the adjustment, such as `changes` and `near_stations`."""
        return dict(self._result.summary.lists)

    @property
    def notices(self) -> tuple[Notice, ...]:
        """The warnings and findings."""
        return self._result.summary.notices

    @property
    def network(self) -> Network:
        """The network that this is the adjustment of, with the weights that were used."""
        return Network(self._result.state.tables)

    def covariance(self, stations: Sequence[str], *, local: bool = False) -> Floats:
        """`solution.covariance(["A", "B"])` is their joint 6 × 6 covariance in m², on x, y and z.

        With `local` it is on each station's east, north and up. It is zero for a held component, and NaN wherever it
        depends on one that nothing observes.
        """
        state = self._result.state
        rows = find_rows(stations, state.tables.stations.ids, "station", "stations")
        return joint_covariance(state, rows, local) * self._result.summary.precision_scale**2

    def equations(self) -> Equations:
        """The design, misclosures and cofactors as SciPy matrices, with their rows and columns labelled."""
        return equations_of(self._result.state)

    def between(self, pairs: Sequence[tuple[str, str]] | None = None) -> pa.Table:
        """`solution.between([("A", "B")])` gives distances, azimuth, height difference and relative error ellipse.

        Without `pairs` it gives them for every pair that an observation connects.
        """
        if pairs is None:
            return connected_pairs(self._result)
        pairs = list(pairs)
        if any(isinstance(pair, str) or len(pair) != 2 for pair in pairs):
            raise bad_input("pairs", "give a list of (from, to)")
        rows = find_rows(
            [name for pair in pairs for name in pair], self._result.state.tables.stations.ids, "station", "pairs"
        )
        return pair_table(self._result, rows.reshape(-1, 2))

    def compare(self, other: "Solution", *, relation: str = "auto") -> Comparison:
        """`earlier.compare(later)` gives the shift of each common station, and its test.

        `relation` is "independent", or "nested" if one has all the observations of the other. By default the lineage
        and the inputs decide.
        """
        if not isinstance(other, Solution):
            raise bad_input("compare", "give a Solution; bignet.load opens a saved one")
        with gathering() as notices:
            stations, summary = compare(self._result, other._result, relation)
        return Comparison(stations, summary | {"warnings": list(notices.warnings)})

    def update(
        self, campaign: Inputs | None = None, *, config: PathLike | None = None, progress: Progress | None = None,
        **options: Any,
    ) -> "Solution":  # fmt: skip
        """`later = solution.update(bignet.read("campaign"), quick=True)` is the solution with the changes made.

        - `config` and `progress`: as for `adjust`.
        """
        UPDATE.check_keywords(options, "update")
        file = OptionsFile(config, options.get("encoding"))
        return Solution(updating.update(self._result, campaign, file, options, UPDATE, progress))

    def what_if(
        self, campaign: Inputs | None = None, *, first_order: bool = False, config: PathLike | None = None,
        **options: Any,
    ) -> Effect:  # fmt: skip
        """`solution.what_if(scale_sigma={"edm": 2})` gives the shifts and the rise in vtpv that `update` would.

        - `first_order`: with the old normal matrix alone.
        """
        WHAT_IF.check_keywords(options, "what_if")
        file = OptionsFile(config, options.get("encoding"))
        if not first_order:
            return exact_effect(self._result, updating.update(self._result, campaign, file, options, WHAT_IF, None))
        with gathering() as notices, file.blamed(options):
            effect = first_order_effect(
                self._result, updating.asked_update(self._result, campaign, file, options, WHAT_IF)
            )
        earlier = warning_texts(self.notices)
        return replace(effect, warnings=(*(text for text in notices.warnings if text not in earlier), *effect.warnings))

    def export(
        self, path: PathLike, *, stations: Sequence[str] | None = None, crs: str | None = None,
        observations: bool = False, units: str | None = None, epoch: Epoch | None = None, overwrite: bool = False,
    ) -> tuple[str, ...]:  # fmt: skip
        """`solution.export("result.gpkg")` writes one file, whole or not at all, and returns any warnings.

        The ending is .csv, .xlsx, .gpkg, .snx, .parquet for a prior, or DynAdjust's .stn, .adj, .xyz, .apu, .cor or
        .xml. `stations` chooses some, and `crs` the system of their coordinates, or "utm" for each station's own zone.
        With `observations` a CSV file holds those instead. `units`, such as "usft,dms", are for CSV and workbooks.
        `epoch` carries a moving result to that date.
        """
        from bignet._api.exporting import export

        return export(
            self, path, stations=stations, crs=crs, observations=observations, units=units, epoch=epoch,
            overwrite=overwrite,
        )  # fmt: skip

    def report(
        self, path: PathLike, *, title: str | None = None, listing: bool = False, units: str | None = None,
        overwrite: bool = False,
    ) -> None:  # fmt: skip
        """`solution.report("report.html")` writes one HTML file that needs no network.

        With `listing` it is the complete record to print and file, as .html or .txt. `units`, such as "usft,dms", are
        by default those of the input.
        """
        from bignet._api.reporting import write_report

        write_report(self, path, overwrite=overwrite, title=title, listing=listing, units=units)

    def plot(
        self, ax: Any = None, *, ellipses: bool = True, shifts: bool | None = None, labels: bool | None = None,
        scale: float | None = None,
    ) -> Any:  # fmt: skip
        """`solution.plot()` draws the network with matplotlib, and returns the axes."""
        from bignet._api.reporting import plot

        return plot(self, ax, ellipses=ellipses, shifts=shifts, labels=labels, scale=scale)

    def _repr_html_(self) -> str:
        from bignet._api.reporting import html_summary

        return html_summary(self)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the result folder, whole or not at all. `overwrite` replaces a result, and never anything else."""
        folder.save(self._result, Path(path), overwrite)

    def __repr__(self) -> str:
        summary = self._result.summary
        return f"<bignet.Solution: {summary.stations:,} stations, dof {summary.dof:,}, vtpv {summary.vtpv:.6g}>"


UPDATE.describe(Solution.update)
WHAT_IF.describe(Solution.what_if)


def load(path: PathLike) -> Solution:
    """`bignet.load("result")` opens a saved result and verifies its checksums. Raises `StorageError`."""
    manifest = verified(path := Path(path))
    result = (load_blocks if "blocks" in manifest.content else folder.load)(path, manifest)
    if "history" in manifest.content:
        result.history = read_history(manifest.content["history"], path, manifest.seals)
    return Solution(result)
