"""The steps by which the inputs of one job come to one frame and epoch."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from bignet._errors import bad_input
from bignet.formats.dynadjust.defaults import review_defaults
from bignet.formats.sinex.naming import named_as_in
from bignet.formats.sinex.series import warn_of_epochs
from bignet.frames.declared import InputFrames, labelled, sources_of
from bignet.frames.joining import in_epsg_spelling, settle
from bignet.frames.record import FrameRecord
from bignet.frames.reframing import NO_PLATE, Target
from bignet.geodesy.crs import find_frame
from bignet.geodesy.transformations import SNAPSHOTS
from bignet.inputs.target import epoch_of, target_of
from bignet.network.faults import Faults
from bignet.network.tables import Tables
from bignet.options.kinds import PathLike
from bignet.options.reading import Reading


class Framing:
    """`labelled` comes before the inputs are joined and transformed to `target`, and `settled` after."""

    def __init__(self, reading: Reading, base: Tables | None, moving: bool, faults: Faults) -> None:
        self._reading, self._base, self._faults = reading, base, faults
        self._frames, self._record = InputFrames(reading.input_frame), FrameRecord((), ())
        self.target: Target | None = target_of(reading.frame, reading.epoch, reading.plate, base)
        self.moving = moving

    def for_readers(self) -> Reading:
        """With the network's epoch, to which the velocities in a SINEX file carry its positions."""
        reading, base = self._reading, self._base
        return replace(reading, epoch=base.reference.get("epoch", reading.epoch)) if base else reading

    def labelled(self, parts: list[Tables], priors: Sequence[PathLike]) -> list[Tables]:
        """Each input in the frame that it states, or else that the user states, or else its format's default."""
        base, faults = self._base, self._faults
        self.moving = self.moving or any(map(_has_motion, [*parts, *([base] if base else [])]))
        self.target = self.target and replace(self.target, moving=self.moving)
        self._frames.check_names(chain(map(str, priors), *map(sources_of, parts)))
        parts = list(map(in_epsg_spelling, parts))
        read = review_defaults(parts, base, self._frames, self._reading.epoch is not None, faults)
        parts = [labelled(part, self._frames, faults) for part in read]
        self._record = FrameRecord(read, parts)
        if not priors:
            self._warn_if_unused(read)
        if not self.moving:
            if not self.target and (self._reading.epoch is not None or self._reading.plate):
                raise bad_input("frame", "must be given with an epoch or a plate")
            warn_of_epochs(parts, faults)
        if base is None:
            return parts
        return [replace(part, stations=named_as_in(part.stations, base.stations, base.space, faults)) for part in parts]

    def _warn_if_unused(self, parts: list[Tables]) -> None:
        general, own = self._frames.general, [part.reference.get("frame") for part in parts]
        if general and all(own) and general.frame.name not in own:
            text = f"--input-frame {general.frame.name} has no effect, as every input states its frame."
            self._faults.warn("unused_option", f"{text} To overrule one, give FILE={general.frame.name}.")

    def _warn_of_idle_plate(self, name: str | None) -> None:
        frame = find_frame(name) if name and str(self._reading.plate).upper() != NO_PLATE else None
        if frame is None or frame.dynamic or (frame.name in SNAPSHOTS and not self.moving):
            return
        if frame.plate_fixed:
            text = f"{frame.name} is fixed to its plate, so --plate is not needed, and has no effect."
            self._faults.warn("unused_option", text)
        elif not self.moving:
            text = f"--plate has no effect in plain {frame.name}. Name its realisation, such as WGS 84 (G2139)."
            self._faults.warn("unused_option", text)

    def settled(self, tables: Tables, complete: bool) -> Tables:
        """The network with its own frame and epoch, and the record of those of its inputs."""
        if complete or self._base or self.target:
            tables = settle(tables, self._faults, fixed=self.target is not None, moving=self.moving)
        self._warn_of_idle_plate(tables.reference.get("frame"))
        if self.moving and not self.target and self._reading.epoch is not None:
            tables = replace(tables, reference={**tables.reference, "epoch": epoch_of(self._reading.epoch)})
        return self._record.attached(tables, self.target, self._faults)


def _has_motion(part: Tables) -> bool:
    return "motion" in part.reference or bool(np.isfinite(part.stations.velocity).any())
