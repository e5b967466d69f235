"""Systematic parameters that a group of observations shares. Each is added to the computed value."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc
from scipy.special import ndtr, stdtr

from bignet._errors import bad_input
from bignet._jit import Floats, Ints
from bignet.geodesy.angles import ARCSECONDS_PER_RADIAN
from bignet.network.kinds import CODE
from bignet.network.tables import Observations, flags
from bignet.quality.significance import GLOBAL_SIGNIFICANCE


class _Effect(NamedTuple):
    asked_as: str
    name: str
    unit: str
    kinds: tuple[str, ...]
    slot: int  # which of an observation's parameters it is


_DISTANCES = tuple(name for name in CODE if name.endswith(("distance", "chord", "arc")))
_EFFECTS = (
    _Effect("scale", "distance_scale", "ppm", _DISTANCES, 0),
    _Effect("zero", "zero_error", "m", _DISTANCES, 1),
    _Effect("scale", "staff_scale", "ppm", ("level",), 0),
    _Effect("refraction", "refraction", "", tuple(name for name in ("zenith", "vertical_angle") if name in CODE), 1),
    _Effect("scale", "baseline_scale", "ppm", ("gnss",), 0),
    *(_Effect("rotation", f"rotation_{axis}", "arcsec", ("gnss",), k) for k, axis in enumerate("xyz", 1)),
)
_SLOTS = 4


class Parameters(NamedTuple):
    labels: list[tuple[str, _Effect]]  # the group and the effect of each
    of: Ints  # for each observation, the parameter in each slot or -1; no slots if there are no parameters


def find_parameters(observations: Observations, asked: Mapping[str, Sequence[str]]) -> Parameters:
    found = Parameters([], np.full((len(observations), _SLOTS * bool(asked)), -1, np.int32))
    words = list(dict.fromkeys(effect.asked_as for effect in _EFFECTS))
    for group, names in asked.items():
        members = flags(pc.equal(observations.group, group))
        if not (members & observations.enabled).any():
            raise bad_input(
                "estimate", f"unknown group {group!r}, or none of its observations is left to estimate them from"
            )
        for name in dict.fromkeys(names):
            if name not in words:
                raise bad_input("estimate", f"{name!r} is not one of {', '.join(words)}")
            before = len(found.labels)
            for effect in _EFFECTS:
                own = members & np.isin(observations.kind, [CODE[kind] for kind in effect.kinds])
                if effect.asked_as == name and (own & observations.enabled).any():
                    found.of[own, effect.slot] = len(found.labels)
                    found.labels.append((group, effect))
            if len(found.labels) == before:
                raise bad_input("estimate", f"group {group!r} has no observations that {name} applies to")
    return found


def length_coefficients(computed: Floats) -> Floats:
    """Metres for a unit of each slot, as n × components × slots: scale, then zero error or three rotations.

    They follow the computed lengths. With the observed ones, shrinking the network to a point would fit perfectly.
    """
    coefficients = np.zeros((*computed.shape, _SLOTS))
    coefficients[:, :, 0] = computed * 1e-6
    if computed.shape[1] == 1:
        coefficients[:, :, 1] = 1.0
    else:
        coefficients[:, :, 1:] = np.cross(np.eye(3), computed[:, None]).transpose(0, 2, 1) / ARCSECONDS_PER_RADIAN
    return coefficients


def distorted_partials(partials: Floats, values: Floats) -> Floats:
    """The stations' partials, scaled and rotated as the lengths are."""
    distorted = partials * (1 + values[:, 0] * 1e-6)[:, None, None, None]
    if partials.shape[1] == 3:
        distorted += np.cross(values[:, 1:, None, None] / ARCSECONDS_PER_RADIAN, partials, axis=1)
    return distorted


def describe_parameters(
    parameters: Parameters, values: Floats, sigmas: Floats, scale: float, dof: int | None
) -> list[dict[str, Any]]:
    """Each with the test of whether it differs from zero. `scale` multiplies the sigma that is reported.

    The test uses that sigma. It is Student's if the scale was estimated, from `dof` degrees of freedom.
    """
    with np.errstate(all="ignore"):
        ratio = -abs(values / (sigmas * scale))
    probabilities = 2 * (ndtr(ratio) if dof is None else stdtr(dof, ratio))
    return [
        {
            "group": group,
            "parameter": effect.name,
            "unit": effect.unit,
            "value": float(value),
            "sigma": float(sigma * scale) if np.isfinite(scale) else None,
            "probability": float(probability) if np.isfinite(probability) else None,
            "significant": bool(probability < GLOBAL_SIGNIFICANCE) if np.isfinite(probability) else None,
        }
        for (group, effect), value, sigma, probability in zip(
            parameters.labels, values, sigmas, probabilities, strict=True
        )
    ]
