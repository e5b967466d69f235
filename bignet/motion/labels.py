"""The two frames of a deformation model: its reference coordinates are in one, and what is observed is in the other.

The model is the step between them, so no transformation may take that step as well. While the input is joined, all
that is labelled with the first frame therefore goes by the second.
"""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import pyarrow.compute as pc

from bignet._errors import bad_input, counted, some
from bignet._notices import warn
from bignet.frames.joining import stated
from bignet.frames.reframing import Target
from bignet.geodesy.crs import Frame
from bignet.motion.deformation import DeformationModel, open_model
from bignet.network.tables import Observations, Stations, Tables, flags
from bignet.options.kinds import PathLike

_Rows = TypeVar("_Rows", Stations, Observations)


class ModelFrames(NamedTuple):
    reference: Frame
    observed: Frame

    @classmethod
    def of(cls, deformation: PathLike | None, base: Tables | None) -> "ModelFrames | None":
        """None unless the job, or the result that it updates, has a model between two frames that EPSG knows."""
        path = base.reference.get("motion", {}).get("deformation") if base else deformation
        model = open_model(Path(path))[0] if path else None
        if isinstance(model, DeformationModel) and model.source and model.target and model.source != model.target:
            return cls(model.source, model.target)
        return None

    def before_joining(self, parts: list[Tables], target: Target | None) -> tuple[list[Tables], Target | None]:
        if target and target.frame not in (self.reference.name, self.observed.name):
            cause = f"the deformation model leads from {self.reference.name} to {self.observed.name}; name one of those"
            raise bad_input("frame", cause)
        for part in parts:
            self._warn_of_held(part)
        parts = [_relabelled(part, self.reference, self.observed) for part in parts]
        return parts, target and replace(target, frame=self.observed.name)

    def after_joining(self, tables: Tables) -> Tables:
        return _relabelled(tables, self.observed, self.reference)

    def _warn_of_held(self, part: Tables) -> None:
        stations = part.stations
        foreign = flags(pc.not_equal(stated(stations, part.reference)[0], self.reference.name))
        if count := int((held := foreign & stations.held.any(1)).sum()):
            names = stations.named(held)
            warn(
                "assumed_frame",
                f"The coordinates of {counted(count, 'held station')} ({some(names, 5)}) are not labelled "
                f"{self.reference.name}, but are taken as the deformation model's reference ones.",
                count=count,
                stations=names,
            )


def _relabelled(tables: Tables, old: Frame, new: Frame) -> Tables:
    def relabel(rows: _Rows) -> _Rows:
        return replace(rows, frame=pc.if_else(flags(pc.equal(rows.frame, old.name)), new.name, rows.frame))

    reference = {**tables.reference, **(new.reference if tables.reference.get("frame") == old.name else {})}
    return replace(
        tables, stations=relabel(tables.stations), observations=relabel(tables.observations), reference=reference
    )
