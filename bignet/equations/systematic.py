"""Systematic parameters that a group of observations shares. Each is added to the computed value."""

from collections.abc import Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, stdtr

from bignet._errors import bad_input
from bignet._jit import Flags, Floats, Ints
from bignet.geodesy.angles import ARCSECONDS_PER_RADIAN
from bignet.linalg.indexing import group_by
from bignet.network.kinds import CODE
from bignet.network.tables import Observations
from bignet.quality.significance import GLOBAL_SIGNIFICANCE


class _Effect(NamedTuple):
    asked_as: str
    name: str
    unit: str
    kinds: tuple[str, ...]
    slot: int  # which of an observation's parameters it is


_DISTANCES = tuple(name for name in CODE if name.endswith(("distance", "chord", "arc")))
_POSITIONS = ("position",)
_EFFECTS = (
    _Effect("scale", "distance_scale", "ppm", _DISTANCES, 0),
    _Effect("zero", "zero_error", "m", _DISTANCES, 1),
    _Effect("scale", "staff_scale", "ppm", ("level",), 0),
    _Effect("refraction", "refraction", "", tuple(name for name in ("zenith", "vertical_angle") if name in CODE), 1),
    _Effect("scale", "baseline_scale", "ppm", ("gnss",), 0),
    *(_Effect("rotation", f"rotation_{axis}", "arcsec", ("gnss",), k) for k, axis in enumerate("xyz", 1)),
    _Effect("scale", "position_scale", "ppm", _POSITIONS, 0),
    *(_Effect("rotation", f"rotation_{axis}", "arcsec", _POSITIONS, k) for k, axis in enumerate("xyz", 1)),
    *(_Effect("translation", f"translation_{axis}", "m", _POSITIONS, k) for k, axis in enumerate("xyz", 4)),
)
_SLOTS = 4  # and three more in a job with translations


class Parameters(NamedTuple):
    labels: list[tuple[str, _Effect]]  # the group and the effect of each
    of: Ints  # for each observation, the parameter in each slot or -1; no slots if there are no parameters


def find_parameters(observations: Observations, asked: Mapping[str, Sequence[str]]) -> Parameters:
    """A name with * or ? that is no group stands for each group that it matches, and that its words apply to."""
    if not asked:
        return Parameters([], np.full((len(observations), 0), -1, np.int32))
    words = list(dict.fromkeys(effect.asked_as for effect in _EFFECTS))
    if unknown := [word for own in asked.values() for word in own if word not in words]:
        raise bad_input("estimate", f"{unknown[0]!r} is not one of {', '.join(words)}")
    slots = _SLOTS + 3 * any("translation" in own for own in asked.values())
    found = Parameters([], np.full((len(observations), slots), -1, np.int32))
    groups = observations.group.fill_null("").dictionary_encode()
    start, members = group_by(groups.indices.to_numpy(), len(groups.dictionary))
    rows_of = {name: members[start[k] : start[k + 1]] for k, name in enumerate(groups.dictionary.to_pylist()) if name}
    for pattern, own in asked.items():
        names = [pattern] if pattern in rows_of else [name for name in rows_of if fnmatchcase(name, pattern)]
        if not (names := [name for name in names if observations.enabled[rows_of[name]].any()]):
            raise bad_input(
                "estimate", f"unknown group {pattern!r}, or none of its observations is left to estimate them from"
            )
        applied = {word for name in names for word in _add_group(found, observations, name, rows_of[name], own)}
        if idle := [word for word in own if word not in applied]:
            raise bad_input("estimate", f"group {pattern!r} has no observations that {idle[0]} applies to")
    return found


def _add_group(found: Parameters, observations: Observations, group: str, rows: Ints, words: Sequence[str]) -> set[str]:
    """Returns the words that apply."""
    kind, enabled, applied = observations.kind[rows], observations.enabled[rows], set()
    for word in dict.fromkeys(words):
        effects = [each for each in _EFFECTS if each.asked_as == word and _among(kind[enabled], each).any()]
        if "translation" not in words:  # then positions beside other types are what gives those their datum
            effects = [each for each in effects if each.kinds != _POSITIONS] or effects
        for effect in effects:
            own = rows[_among(kind, effect)]
            if (found.of[own, effect.slot] < 0).all():  # unless another name has matched it already
                found.of[own, effect.slot] = len(found.labels)
                found.labels.append((group, effect))
            applied.add(word)
    return applied


def _among(kind: Ints, effect: _Effect) -> Flags:
    return np.isin(kind, [CODE[name] for name in effect.kinds])


def free_solutions(parameters: Parameters, rows: Ints) -> Iterator[tuple[Ints, bool, bool]]:
    """For each group with its own translation: where it is among `rows`, and whether it has a rotation and a scale."""
    if parameters.of.shape[1] > _SLOTS:
        start, members = group_by(parameters.of[rows, _SLOTS] + 1, len(parameters.labels) + 1)
        for k in np.flatnonzero(np.diff(start)[1:]) + 1:
            scale, rotation = parameters.of[rows[members[start[k]]], :2] >= 0
            yield members[start[k] : start[k + 1]], bool(rotation), bool(scale)


def length_coefficients(computed: Floats, slots: int) -> Floats:
    """Metres for a unit of each slot, as n × components × slots: scale, then zero error or rotations and translations.

    They follow the computed lengths. With the observed ones, shrinking the network to a point would fit perfectly.
    """
    coefficients = np.zeros((*computed.shape, slots))
    coefficients[:, :, 0] = computed * 1e-6
    if computed.shape[1] == 1:
        coefficients[:, :, 1] = 1.0
    else:
        coefficients[:, :, 1:4] = np.cross(np.eye(3), computed[:, None]).transpose(0, 2, 1) / ARCSECONDS_PER_RADIAN
        coefficients[:, :, 4:] = np.eye(3, slots - 4)
    return coefficients


def distorted_partials(partials: Floats, values: Floats) -> Floats:
    """The stations' partials, scaled and rotated as the lengths are."""
    distorted = partials * (1 + values[:, 0] * 1e-6)[:, None, None, None]
    if partials.shape[1] == 3:
        distorted += np.cross(values[:, 1:4, None, None] / ARCSECONDS_PER_RADIAN, partials, axis=1)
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
