"""The options of an adjustment."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bignet._errors import bad_input
from bignet.options.declaration import Record, option
from bignet.options.kinds import (
    COMPONENTS,
    COUNT_OR_TEXT,
    FILE,
    FILES,
    NAMES,
    NUMBER,
    SWITCH,
    TEXT,
    WHOLE,
    WORDS_BY_NAME,
    Choice,
    Components,
    PathLike,
    TableList,
)

_MODELS = TableList("a list of models; in TOML each begins with [[weights]]")


@dataclass(frozen=True)
class Options(Record):
    """These shape the adjustment. They are stored with its result, and hold for its updates."""

    heading = "model and solving"

    solver: str = option("auto", Choice("auto", "cholesky", "qr"), "how the equations are solved; default: auto")
    refraction: float = option(0.0, NUMBER, "the coefficient of zenith angles that state none; default: 0", "K")
    max_iterations: int = option(50, WHOLE, "give up after so many; default: 50", "N")
    a_posteriori: bool = option(False, SWITCH, "scale the precision by the variance factor")
    free: bool = option(False, SWITCH, "fix a datum defect by the smallest corrections")
    densify: bool = option(False, SWITCH, "keep the priors' coordinates, and carry their covariance")
    estimate: Mapping[str, Sequence[str]] = option(
        None,
        WORDS_BY_NAME,
        "systematic parameters of a group: scale, zero, refraction, rotation or translation",
        "GROUP=WHAT,...",
    )
    weights: Sequence[Mapping[str, Any]] = option(
        (), _MODELS, "weight models, each a group or type with values such as constant, ppm and centring", flag=None
    )
    plan: bool = option(False, SWITCH, "the observations are only planned, and need no values")
    deformation: PathLike | None = option(None, FILE, "a model in PROJ's JSON form, or a velocity grid", "FILE")
    velocities: bool = option(False, SWITCH, "estimate velocities; coordinates are then those at --epoch")
    fix_velocity: Components = option((), COMPONENTS, "keep a station's given velocity, or part of it", "ID[=ENU]")
    tie_velocity: Sequence[str] = option((), NAMES, "estimate one velocity for these stations", "ID=ID")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not abs(self.refraction) <= 100:
            raise bad_input("refraction", "must be a coefficient, such as 0.13")
        if self.max_iterations < 1:
            raise bad_input("max_iterations", "must be at least 1")
        if self.deformation is not None:  # an update may be run from another folder
            object.__setattr__(self, "deformation", str(Path(self.deformation).resolve()))
        if (self.fix_velocity or self.tie_velocity) and not self.velocities:
            raise bad_input("fix_velocity" if self.fix_velocity else "tie_velocity", "it needs --velocities")
        if self.densify and self.velocities:
            raise bad_input("densify", "a densification does not offer velocities; give the control as a plain prior")
        if self.densify and self.a_posteriori:
            raise bad_input("densify", "published control keeps its covariance, so it cannot be scaled a posteriori")

    @property
    def moving(self) -> bool:
        """Whether these options set the stations in motion, as velocities in the input also do."""
        return self.velocities or self.deformation is not None


@dataclass(frozen=True)
class Control(Record):
    """What ties the network down, besides what its stations table says."""

    heading = "datum"

    fix: Components = option((), COMPONENTS, "hold a station at its input coordinates, or some of them", "ID[=ENU]")
    datum: Sequence[str] = option((), NAMES, "adjust as a free network, counting only the stations named", "ID")
    priors: Sequence[Path] = option((), FILES, "earlier work, from bignet export or in SINEX", "FILE", flag="--prior")


@dataclass(frozen=True)
class Partitioning(Record):
    heading = "blocks"

    blocks: int | str | Mapping[str, Any] | None = option(
        None, COUNT_OR_TEXT, "adjust on Dask, in N blocks or in those that a column of the stations names", "N|COLUMN"
    )


@dataclass(frozen=True)
class Workers(Record):
    heading = "blocks"

    scheduler: str | None = option(None, TEXT, "of a Dask cluster for the blocks; default: start one", "ADDRESS")
    workspace: PathLike | None = option(None, FILE, "a folder that the workers share with this process", flag=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scheduler is not None and not (isinstance(self.scheduler, str) and self.scheduler.strip()):
            raise bad_input("scheduler", "must be an address, such as tcp://10.0.0.1:8786")
