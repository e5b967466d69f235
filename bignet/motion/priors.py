"""Whether earlier work fits the motion of the network that it joins."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from bignet._errors import bad_input
from bignet._notices import warn
from bignet.geodesy.crs import frame_name
from bignet.motion.deformation import DeformationModel, open_model
from bignet.network.priors import StatedPrior
from bignet.options.adjusting import Options


def motion_of_priors(priors: Sequence[StatedPrior], options: Options) -> dict[str, Any]:
    """The model that they were adjusted under, as `reference["motion"]`, unless the job names its own."""
    model, checksum = open_model(Path(options.deformation)) if options.deformation else (None, None)
    found: Mapping[str, Any] = {"sha256": checksum} if model else {}
    for prior in priors:
        if prior.rates and not options.velocities:
            raise bad_input(prior.name, "holds estimated velocities, so it needs --velocities")
        own = prior.reference.get("motion")
        if own and found and _identity(own) != _identity(found):
            raise bad_input(prior.name, "was adjusted under another model of the ground's motion than the rest")
        if own and not found:
            found = own
            name = own.get("deformation", own.get("plate"))
            warn("assumed_motion", f"{prior.name} was adjusted with the motion of {name}, which is used here too.")
        if not own and isinstance(model, DeformationModel):
            _check_reference_coordinates(prior, model)
    return {} if model else dict(found)


def _identity(motion: Mapping[str, Any]) -> Any:
    return motion.get("sha256", motion.get("plate"))


def _check_reference_coordinates(prior: StatedPrior, model: DeformationModel) -> None:
    frame = prior.reference.get("frame")
    is_reference = (
        model.source and frame_name(frame) == model.source.name if frame else not prior.reference.get("epoch")
    )
    if not is_reference:
        cause = "has coordinates at an epoch, and not the deformation model's reference ones"
        raise bad_input(prior.name, f"{cause}; adjust it with the model, or give a SINEX file as observations")
