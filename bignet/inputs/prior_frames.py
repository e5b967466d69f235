"""The frames of priors. A prior is never transformed, but it is labelled and recorded as other input is."""

from dataclasses import replace

import numpy as np

from bignet._errors import bad_input
from bignet.formats.sinex.naming import named_as_in
from bignet.formats.sinex.network import origin_of
from bignet.frames.declared import InputFrames, labelled
from bignet.frames.joining import in_epsg_spelling
from bignet.frames.record import FrameRecord
from bignet.geodesy.crs import frame_name
from bignet.network.faults import Faults
from bignet.network.priors import StatedPrior
from bignet.network.tables import Tables
from bignet.options.reading import Reading


def named_alike(priors: list[StatedPrior], network: Tables | None, faults: Faults) -> list[StatedPrior]:
    """SINEX points under the ids that they have in the network, or in an earlier prior."""
    found: list[StatedPrior] = []
    for prior in priors:
        for known in [*([network.stations] if network else []), *(other.stations for other in found)]:
            prior = replace(prior, stations=named_as_in(prior.stations, known, prior.space, faults))
        found.append(prior)
    return found


class PriorFrames:
    def __init__(self, network: Tables | None, reading: Reading, faults: Faults) -> None:
        self._frames, self._asked, self._faults = InputFrames(reading.input_frame), reading.frame, faults
        self._network = [network] if network and "frame" not in network.reference else []
        self._read: list[Tables] = []
        self._labelled: list[Tables] = []

    def labelled(self, prior: Tables) -> Tables:
        """A prior's stations and reference, in the frame that it or the user states."""
        if np.isfinite(prior.stations.since).any():
            prior = replace(prior, origin=origin_of(prior.reference))
        self._read.append(prior := in_epsg_spelling(prior))
        self._labelled.append(prior := labelled(prior, self._frames, self._faults))
        if self._asked and (own := prior.reference.get("frame")) not in (None, frame_name(str(self._asked))):
            raise bad_input(prior.inputs[0].path, f"is in {own}, and a prior is never transformed to {self._asked}")
        return prior

    def recorded(self, tables: Tables) -> Tables:
        """Once the frame of the whole is known, which the network may have taken from a prior."""
        paths = {file.path for prior in self._read for file in prior.inputs}
        inputs = tuple(replace(file, frames=[]) if file.path in paths else file for file in tables.inputs)
        tables = FrameRecord(self._network, self._network).attached(replace(tables, inputs=inputs), None, self._faults)
        return FrameRecord(self._read, self._labelled, all_binding=True).attached(tables, None, self._faults)
