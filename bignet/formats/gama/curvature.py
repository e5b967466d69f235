"""The reduction that `latitude` and `ellipsoid` ask for: from each station's vertical to the one at the centre."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bignet._errors import SingularError, bad_input
from bignet._jit import Floats, Ints
from bignet.approximation.approximate import approximate
from bignet.formats.gama.document import Document
from bignet.formats.gama.ellipsoids import named_ellipsoid
from bignet.geodesy.ellipsoid import GRS80
from bignet.network.kinds import CODE
from bignet.network.tables import Tables

_LATITUDE = 45.0


def reduce_to_tangent_plane(tables: Tables, document: Document) -> Tables:
    """A vertical leans away from the centre by distance / radius, 32″ a kilometre, and acts as a deflection would."""
    observations, name = tables.observations, Path(document.source).name
    zenith = (observations.kind == CODE["zenith"]) & observations.enabled
    if (document.latitude is None and document.ellipsoid is None) or not zenith.any():
        return tables
    try:
        local = tables.space.to_geodetic(approximate(tables.space, tables.stations, observations))
    except SingularError as error:
        cause = f"latitude and ellipsoid ask for a reduction that needs approximate coordinates, but {error}"
        raise bad_input(document.source, cause) from error
    at, to, back = observations.ends.T
    point, sighted = local[:, 0] + 1j * local[:, 1], np.unique(observations.ends[observations.enabled, :2])
    lean = np.degrees(1 / _radius(document)) * (point - point[sighted[sighted >= 0]].mean())[at]
    levelled = np.zeros(len(point), np.bool_)
    levelled[observations.ends[zenith, :2]] = True
    hi, ht = np.nan_to_num(observations.sight[:, :2]).T

    def corrections(target: Ints, pole: Floats | float) -> tuple[Floats, Floats]:
        """To the zenith angle and to the direction."""
        arm = point[target] - point[at]
        length = np.maximum(abs(arm), 1e-3)
        along = lean * arm.conj() / length
        rise = np.where(levelled[at] & levelled[target], local[target, 2] + pole - local[at, 2] - hi, 0.0)
        return along.real, along.imag * rise / length

    tilt, swing = corrections(to, ht)
    swing -= np.where(back >= 0, corrections(back, 0.0)[1], 0.0)
    circular = np.isin(observations.kind, [CODE[kind] for kind in ("direction", "angle", "azimuth")])
    values = observations.values.copy()
    values[zenith, 0] = np.clip(values[:, 0] + tilt, 0, 180)[zenith]
    values[circular, 0] = (values[:, 0] + swing)[circular] % 360
    document.faults.warn(
        "reduced_angles",
        f"As latitude or ellipsoid in {name} asks, angles are reduced to the vertical at the network's centre. "
        "So z is height above the tangent plane there; levelling and horizontal distances are taken as they stand.",
        source=document.source,
    )
    return replace(tables, observations=replace(observations, values=values))


def _radius(document: Document) -> float:
    name = (document.ellipsoid or "wgs84").lower()
    if not (ellipsoid := named_ellipsoid(name)):  # they differ by less than 0.01″ a kilometre
        document.faults.warn(
            "assumed_ellipsoid",
            f"The ellipsoid {name!r} of {Path(document.source).name} is not known; GRS80 is used.",
            source=document.source,
        )
    east, north = (ellipsoid or GRS80).radii(
        np.radians([_LATITUDE if document.latitude is None else document.latitude])
    )
    return float(np.sqrt(east * north)[0])
