"""The frame and epoch that the options ask for."""

import numpy as np

from bignet._errors import bad_input
from bignet.frames.reframing import NO_PLATE, Target
from bignet.geodesy.crs import System, find_frame, frame_name
from bignet.geodesy.epochs import EPOCH_FORMS, decimal_year
from bignet.geodesy.transformations import PLATES
from bignet.network.tables import Tables
from bignet.options.reading import Epoch


def epoch_of(epoch: Epoch | None) -> float:
    """A decimal year, or NaN if none is given."""
    year = np.nan if epoch is None else decimal_year(str(epoch))
    if epoch is not None and np.isnan(year):
        raise bad_input("epoch", f"must be {EPOCH_FORMS}, not {epoch!r}")
    return year


def target_of(frame: str | None, epoch: Epoch | None, plate: str | None, base: Tables | None) -> Target | None:
    """What to transform to. A campaign goes to the frame and epoch of its base."""
    name, year = frame_name(str(frame)) if frame else None, epoch_of(epoch)
    plate = None if plate is None else str(plate).upper()
    if plate not in (None, NO_PLATE, *PLATES):
        raise bad_input("plate", f"must be one of {', '.join(PLATES)} or none, not {plate!r}")
    goal = None if np.isnan(year) else year
    if base is not None and base.reference.get("frame"):
        earlier = frame_name(base.reference["frame"])
        if name not in (None, earlier):
            raise bad_input("frame", f"the earlier adjustment is in {earlier}, and an update cannot change that")
        name, goal = earlier, base.reference.get("epoch", goal)
    elif name and find_frame(name) is None:
        raise bad_input("frame", f"EPSG has no reference frame {name!r}; give a name such as ITRF2020, or an EPSG code")
    return Target(name, goal, plate, year) if name else None


def default_system(target: Target | None, base: Tables | None) -> System:
    """For tables that state none."""
    if base is not None:
        return System(base.space, {key: base.reference[key] for key in ("projection",) if key in base.reference})
    frame = find_frame(target.frame) if target else None
    return System(frame.ellipsoid) if frame else System()
