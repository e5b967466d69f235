"""The summary of a result, which becomes `summary.json`. docs/results.md gives the meaning of each figure."""

import copy
import secrets
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from datetime import UTC, datetime
from typing import Any, NotRequired, Self, TypedDict

import numpy as np
import pyarrow as pa

from bignet._errors import Notice
from bignet._notices import warning_texts
from bignet._version import __version__
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Unknowns
from bignet.network.kinds import KINDS, per_kind
from bignet.network.tables import InputFile
from bignet.options.adjusting import Options
from bignet.quality.significance import DETECTABLE_SHIFT, chi_square_test, critical_values
from bignet.solving.fit import Method, degrees_of_freedom

FORMAT_VERSION = 2
_NOT_IN_JSON = ("lists", "date")
_ONLY_IF_ANY = ("control_shift_m", "blocks", "update")


class VarianceComponent(TypedDict):
    group: str
    axes: NotRequired[str]  # horizontal or vertical
    factor: float | None
    sigma: float | None
    redundancy: float


@dataclass(frozen=True, kw_only=True)
class Summary:
    """A field that is added needs a default, which results stored without it then get."""

    format_version: int = FORMAT_VERSION
    id: str = field(default_factory=lambda: secrets.token_hex(8))
    bignet_version: str = __version__
    # When it was adjusted. The manifest keeps it, so that the summaries of like runs are alike.
    date: str | None = field(default_factory=lambda: f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC")

    stations: int
    observations: int
    observations_by_type: dict[str, int]
    switched_off: int
    set_aside: int
    down_weighted: int
    held_stations: int
    unobserved: dict[str, int]
    unknowns: int
    defect: int
    dof: int

    vtpv: float
    variance_factor: float | None
    global_test: dict[str, Any] | None
    critical_w: float
    critical_chi2: float
    critical_tau: float | None
    detectable_shift: float = DETECTABLE_SHIFT
    outliers: int = 0

    converged: bool = True
    complete: bool = True
    planned: bool
    parameters: list[dict[str, Any]] = field(default_factory=list)
    variance_components: list[VarianceComponent] = field(default_factory=list)
    priors: list[dict[str, Any]]
    control_shift_m: float | None = None

    preparation: list[dict[str, Any]] = field(default_factory=list)
    lists: Mapping[str, pa.Table] = field(default_factory=dict)  # of those steps; files of their own, and not JSON

    config: str | None = None
    asked: dict[str, str] = field(default_factory=dict)  # the options of the last step that `options` does not have
    lineage: list[dict[str, Any]] = field(default_factory=list)
    update: dict[str, Any] | None = None
    reference: dict[str, Any]
    options: Options
    inputs: tuple[InputFile, ...]
    notices: tuple[Notice, ...] = ()

    iterations: int
    solver: str
    backend: str
    condition: float
    factor_entries: int
    blocks: dict[str, int] | None = None
    timings: dict[str, float] = field(default_factory=dict)

    @property
    def precision_scale(self) -> float:
        """What the a priori standard deviations are multiplied by. NaN if asked for a scale that is not determined."""
        if not self.options.a_posteriori:
            return 1.0
        return np.nan if self.variance_factor is None else float(np.sqrt(self.variance_factor))

    @property
    def findings(self) -> list[Notice]:
        return [notice for notice in self.notices if notice.level == "finding"]

    def as_json(self) -> dict[str, Any]:
        """A copy, which the caller may change."""
        found = {each.name: getattr(self, each.name) for each in fields(self) if each.name not in _NOT_IN_JSON}
        found |= {
            "options": self.options.as_json(),
            "inputs": [asdict(file) for file in self.inputs],
            "notices": [notice.as_json() for notice in self.notices],
            "findings": [notice.as_json() for notice in self.findings],
            "warnings": list(warning_texts(self.notices)),
        }
        return copy.deepcopy(
            {key: value for key, value in found.items() if value is not None or key not in _ONLY_IF_ANY}
        )

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        found = {each.name: stored[each.name] for each in fields(cls) if each.name in stored}
        found["options"] = Options(**stored["options"])
        found["inputs"] = tuple(InputFile(**file) for file in stored["inputs"])
        found["notices"] = tuple(Notice(**notice) for notice in stored["notices"])
        return cls(**found)


def summarise(problem: Problem, unknowns: Unknowns, vtpv: float, defect: int, method: Method) -> Summary:
    """What follows from the network and its sum of squares, however that was found."""
    tables, options = problem.tables, problem.options
    observations = tables.observations
    by_kind = observations.count_by_kind()
    scalars, vectors = int(by_kind @ per_kind("size")), int(by_kind @ (per_kind("size") > 1))
    set_aside = int((~observations.enabled[list(problem.flagged)]).sum())
    dof = degrees_of_freedom(problem, unknowns, defect)
    unobserved = ~unknowns.observed & ~tables.stations.held
    critical: dict[str, Any] = critical_values(scalars + vectors, dof)  # a vector is also tested whole
    return Summary(
        stations=len(tables.stations),
        observations=scalars,
        observations_by_type={kind.name: int(count) for kind, count in zip(KINDS, by_kind, strict=True) if count},
        switched_off=len(observations) - int(by_kind.sum()) - set_aside,
        set_aside=set_aside,
        down_weighted=len(problem.flagged) - set_aside,
        held_stations=int(np.count_nonzero(tables.stations.held @ np.ones(3, np.bool_))),
        unobserved=dict(zip("enu", (int(np.count_nonzero(own)) for own in unobserved.T), strict=True)),
        unknowns=int(unknowns.node_size.sum()),
        defect=defect,
        dof=dof,
        vtpv=vtpv,
        variance_factor=vtpv / dof if dof and not options.plan else None,
        global_test=None if options.plan else chi_square_test(vtpv, dof),
        **critical,
        planned=options.plan,
        priors=[
            {"name": each.name, "stations": len(each.stations), "vtpv": each.vtpv, "dof": each.dof}
            for each in problem.priors
        ],
        reference=dict(tables.reference),
        options=options,
        inputs=tables.inputs,
        **method._asdict(),
    )
