"""Where the stations of a moving network are at the time of each observation."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bignet._errors import bad_input
from bignet._jit import Flags, Floats, Ints
from bignet.frames.reframing import coordinate_epochs
from bignet.geodesy.ellipsoid import Ellipsoid
from bignet.geodesy.local_axes import frames_at
from bignet.geodesy.space import Space
from bignet.models.geometry import Geometry
from bignet.motion.deformation import DeformationModel, Model, stored_model
from bignet.network.faults import Faults
from bignet.network.tables import Observations, Tables


def is_moving(tables: Tables) -> bool:
    velocity = tables.stations.velocity
    is_blank = not velocity.strides[0]  # a column that was never given
    return "motion" in tables.reference or (not is_blank and bool((abs(velocity) > 0).any()))


@dataclass(frozen=True)
class Motion:
    space: Space
    epoch: float  # of the network; NaN if it has none
    model: Model | None

    @classmethod
    def of(cls, tables: Tables) -> "Motion | None":
        """None for a network that stands still."""
        return cls.described(tables.space, tables.reference) if is_moving(tables) else None

    @classmethod
    def described(cls, space: Space, reference: Mapping[str, Any]) -> "Motion":
        epoch, model = reference.get("epoch"), stored_model(reference.get("motion", {}), reference.get("frame"))
        return cls(space, np.nan if epoch is None else epoch, model)

    @property
    def history(self) -> DeformationModel | None:
        return self.model if isinstance(self.model, DeformationModel) else None

    def years(self, epoch: Floats) -> Floats:
        """Since the network's epoch. What has no date is taken at that epoch."""
        return np.nan_to_num(epoch - self.epoch)

    def model_rates(self, xyz: Floats) -> Floats:
        """East, north and up. Zero without a model, and NaN outside it."""
        if self.model is None or not isinstance(self.space, Ellipsoid):
            return np.zeros((len(xyz), 3))
        return self.model.rates(self.space, xyz)

    def velocities(self, xyz: Floats, given: Floats) -> Floats:
        """A velocity that is given takes the place of the model's."""
        return np.where(np.isnan(given), self.model_rates(xyz), given)

    def drifts(self, xyz: Floats, given: Floats) -> Floats:
        if self.history is None:
            return self.velocities(xyz, given)
        drift, rows = np.zeros((len(xyz), 3)), np.flatnonzero(np.isfinite(given).any(1))
        drift[rows] = np.where(np.isnan(given[rows]), 0.0, given[rows] - self.model_rates(xyz[rows]))
        return drift

    def displacements(self, xyz: Floats, axes: Floats, drift: Floats, epoch: Floats) -> Floats:
        """Cartesian, from the stations' coordinates to where they are at an epoch for each. NaN outside the model."""
        moved = np.einsum("ni,nij->nj", drift * self.years(epoch)[:, None], axes)
        if self.history and isinstance(self.space, Ellipsoid):
            moved += self.history.displacements(self.space, xyz, np.where(np.isnan(epoch), self.epoch, epoch))
        return moved

    def places(self, xyz: Floats, given: Floats, epoch: Floats, correction: Floats | float = 0.0) -> Floats:
        """Where stations are at an epoch for each. One outside the model stays put, as it is for the fit to refuse."""
        drift = self.drifts(xyz, given) + correction
        return xyz + np.nan_to_num(self.displacements(xyz, frames_at(self.space, xyz), drift, epoch))


def visits_of(observations: Observations, used: Ints, count: int) -> tuple[Ints, Floats, Ints]:
    """The station and epoch of each visit to one of `count` stations, and the visit at each end of each observation."""
    epochs, which = np.unique(coordinate_epochs(observations)[used], return_inverse=True)
    ends = observations.ends[used]
    named = ends >= 0
    keys, visit = np.unique((which[:, None] * np.int64(count) + ends)[named], return_inverse=True)
    ends[named] = visit
    of = np.full(observations.ends.shape, -1, np.int32)
    of[used] = ends
    return keys % count, epochs[keys // count], of


class Visits:
    """Each station at each epoch at which it is observed. `of` has the visit for each end of each observation."""

    def __init__(self, motion: Motion, tables: Tables, used: Ints) -> None:
        self.motion, self._tables = motion, tables
        self.station, self.epoch, self.of = visits_of(tables.observations, used, len(tables.stations))
        if np.isnan(motion.epoch) and motion.history is None and np.isfinite(self.epoch).any():
            raise bad_input(
                "epoch", "stations with velocities need the epoch of their coordinates; adjust with --epoch"
            )
        self.years = motion.years(self.epoch)

    def check_placed(self, is_placed: Flags) -> None:
        """A levelled mark may have no position at all."""
        if self.motion.model is not None:
            self._refuse(~is_placed[self.station], "has no latitude and longitude to find its motion at in")

    def geometry(self, geometry: Geometry, drift: Floats) -> Geometry:
        """That of the visits, from that of the stations."""
        xyz, axes = geometry.xyz[self.station], geometry.axes[self.station]
        moved = self.motion.displacements(xyz, axes, drift[self.station], self.epoch)
        self._refuse(np.isnan(moved[:, 0]), "lies outside")
        return Geometry.at(self.motion.space, xyz + moved, self._tables.stations.geoid[self.station])

    def _refuse(self, bad_visits: Flags, cause: str) -> None:
        if bad_visits.any():
            stations, faults, model = self._tables.stations, Faults(), self.motion.model
            bad = np.zeros(len(stations), np.bool_)
            bad[self.station[bad_visits]] = True
            faults.rows(
                stations, bad, f"station {{!r}} {cause} the model {{}}", stations.ids, lambda _: model and model.name
            )
            faults.raise_any()
