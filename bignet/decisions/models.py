"""Sigmas from a model of the instrument and its set-up."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from bignet._errors import bad_input, some
from bignet._jit import Flags, Floats
from bignet.geodesy.angles import ARCSECONDS_PER_RADIAN
from bignet.geodesy.local_axes import frames_at
from bignet.network.faults import Faults
from bignet.network.kinds import CODE, KINDS, Kind, per_kind
from bignet.network.tables import Observations, Tables, flags, is_blank

_REPLACING = ("constant", "ppm", "root_km", "vertical_constant", "vertical_ppm")
_ADDING = ("centring", "height")
_MIXED_UNITS = "its group has angles and lengths, whose constants differ in unit; name a type too"
_UPPER = np.triu_indices(3)


class Places(NamedTuple):
    """Where the stations are taken to be, for the lengths and directions that a model needs."""

    xyz: Floats
    placed: Flags  # the position is real, and not borrowed from a neighbour


def check_models(models: Sequence[Mapping[str, Any]]) -> None:
    for number, model in enumerate(models, 1):
        name = f"weight model {number}"
        for key, value in model.items():
            if key not in ("group", "type", *_REPLACING, *_ADDING):
                raise bad_input(
                    name, f"unknown key {key!r}; the keys are group, type, {', '.join(_REPLACING + _ADDING)}"
                )
            if key in ("group", "type"):
                if not isinstance(value, str) or (key == "type" and value not in CODE):
                    raise bad_input(name, f"{value!r} is not a {key}")
            elif isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < np.inf:
                raise bad_input(name, f"{key} must be a number that is not negative")
        if not {"group", "type"} & set(model) or not set(model) - {"group", "type"}:
            raise bad_input(name, "it needs a group or a type, and a value")


def check_models_apply(models: Sequence[Mapping[str, Any]], observations: Observations) -> None:
    """A model that applies to nothing is mistyped. One observation of each group and type is enough to tell."""
    for number, model in enumerate(models, 1):
        members = _members(model, observations)
        angular = per_kind("angular")[observations.kind[members]]
        if "constant" in model and angular.any() and not angular.all():
            raise bad_input(f"weight model {number}", _MIXED_UNITS)
        if not members.any():
            wanted = " and ".join(f"the {key} {model[key]!r}" for key in ("group", "type") if key in model)
            groups = some(observations.group.unique().drop_null().to_pylist()) or "none"
            kinds = some([KINDS[code].name for code in np.unique(observations.kind)])
            cause = f"no observation has {wanted}; the groups are: {groups}; the types are: {kinds}"
            raise bad_input(f"weight model {number}", cause)


def check_sigmas(
    observations: Observations, models: Sequence[Mapping[str, Any]], advice: str = "no weight model gives one"
) -> None:
    """Each observation needs a sigma or a covariance: its own, or a model's."""
    if is_blank(observations.sigma) or not (lacking := observations.lacks_sigma()).any():  # an outline has none
        return
    faults = Faults()
    for model in models:
        if any(key in model for key in _REPLACING):
            lacking &= ~_members(model, observations)
    source, scalar = observations.source.indices.to_numpy(), observations.size == 1
    for name, own in (("sigma", scalar), ("cxx", ~scalar)):
        for file in np.unique(source[lacking & own]):
            rows = own & (source == file)
            if observations.lacks_sigma()[rows].all():
                cause = f"the column {name!r} is missing or empty, and {advice}"
                first = (rows & lacking).argmax()
                example = f"row {observations.row[first]} ({KINDS[observations.kind[first]].name}) needs it"
                faults.add(str(observations.source[first]), None, f"{cause}; {example}", cause)
            else:
                faults.rows(observations, rows & lacking, f"{name} is empty, and {advice}")
    faults.raise_any()


def _members(model: Mapping[str, Any], observations: Observations) -> Flags:
    members = np.ones(len(observations), np.bool_)
    if "group" in model:
        members &= flags(pc.equal(observations.group, model["group"]))
    if "type" in model:
        members &= observations.kind == CODE[model["type"]]
    return members


def apply_model(tables: Tables, places: Places, model: Mapping[str, Any], name: str, first: int) -> Tables:
    """To its observations from row `first` on. `name` is for messages."""
    own, pairs = tables.observations, tables.covariances
    sigma, covariance, rescaled = own.sigma.copy(), own.covariance.copy(), np.ones(len(own))
    members = _members(model, own)
    members[:first] = False
    replaces, codes = any(key in model for key in _REPLACING), np.unique(own.kind[members])
    if "constant" in model and len({KINDS[code].angular for code in codes}) > 1:
        raise bad_input(name, _MIXED_UNITS)
    for code in codes:
        kind, rows = KINDS[code], np.flatnonzero(members & (own.kind == code))
        ends = own.ends[rows, : kind.ends]
        by_length = kind.ends > 1 and any(model.get(key) for key in ("ppm", "root_km"))
        if by_length and (unplaced := ~places.placed[ends].all(1) & np.isnan(own.length[rows])).any():
            names = some(own.ids.take(rows[unplaced]).to_pylist())
            advice = "; give it in a column 'length'" * (kind.name == "level")
            raise bad_input(name, f"it needs the length of {names}, whose stations have no position{advice}")
        lines = _lines(tables, places.xyz, ends)
        if kind.name == "level":  # only the length of the route matters
            stated = np.isfinite(own.length[rows])
            lines[0][:, stated] = np.outer([1.0, 0.0, 0.0], own.length[rows[stated]])
        if kind.size == 3:
            if replaces and np.isin(pairs.observations, rows).any():
                raise bad_input(name, "it would replace the covariances of correlated vectors; add centring only")
            axes = frames_at(tables.space, places.xyz[ends[:, 0]])
            covariance[rows] = _vector(model, kind, lines, covariance[rows], axes)
            usable = covariance[rows][:, [0, 3, 5]].min(1) > 0
        else:
            instrument = _instrument(model, kind, lines) if replaces else sigma[rows]
            rescaled[rows] = instrument / sigma[rows]
            sigma[rows] = np.hypot(instrument, _set_up(model, kind, lines))
            usable = (sigma[rows] > 0) & np.isfinite(sigma[rows])
        usable |= own.lacks_sigma()[rows] & (not replaces)  # a later model gives it
        if not usable.all():
            raise bad_input(name, f"it gives no positive sigma to {some(own.ids.take(rows[~usable]).to_pylist())}")
    pairs = replace(pairs, values=pairs.values * rescaled[pairs.observations].prod(1))
    return replace(tables, observations=replace(own, sigma=sigma, covariance=covariance), covariances=pairs)


def _lines(tables: Tables, xyz: Floats, ends: Any) -> Floats:
    """East, north and up from the instrument to each target. A single station has one line of no length."""
    targets = ends[:, 1:] if ends.shape[1] > 1 else ends
    return np.einsum("nij,ntj->tin", frames_at(tables.space, xyz[ends[:, 0]]), xyz[targets] - xyz[ends[:, :1]])


def _instrument(model: Mapping[str, Any], kind: Kind, lines: Floats, prefix: str = "") -> Floats:
    def term(name: str) -> float:
        return float(model.get(prefix + name, model.get(name, 0.0)))

    length = np.linalg.norm(lines[0], axis=0) * (not kind.angular)
    return term("constant") + term("ppm") * 1e-6 * length + term("root_km") * np.sqrt(length / 1000)


def _set_up(model: Mapping[str, Any], kind: Kind, lines: Floats) -> Floats:
    """The effect of each end's centring and height error."""
    centring, height = model.get("centring", 0.0), model.get("height", 0.0) * ("hi" in kind.sight_columns)
    flat, up = np.hypot(lines[0, 0], lines[0, 1]), lines[0, 2]
    slope = np.hypot(flat, up)
    if kind.ends == 1 or kind.observes == "u":
        return 0 * flat
    with np.errstate(all="ignore"):
        if kind.ends == 3:  # the instrument's own error moves both sights
            back, across = np.hypot(*lines[1, :2]), np.hypot(*(lines[0] - lines[1])[:2])
            return ARCSECONDS_PER_RADIAN * centring * np.sqrt(flat**2 + back**2 + across**2) / (flat * back)
        if kind.observes == "en":
            return np.sqrt(2) * centring * (ARCSECONDS_PER_RADIAN / flat if kind.angular else 1 + 0 * flat)
        if kind.angular:
            return np.sqrt(2) * ARCSECONDS_PER_RADIAN * np.hypot(centring * up, height * flat) / slope**2
        return np.sqrt(2) * np.hypot(centring * flat, height * up) / slope


def _vector(model: Mapping[str, Any], kind: Kind, lines: Floats, terms: Floats, axes: Floats) -> Floats:
    variance = np.tile(
        kind.ends * np.square([model.get(key, 0.0) for key in ("centring", "centring", "height")]), (len(axes), 1)
    )
    if any(key in model for key in _REPLACING):
        level, up = _instrument(model, kind, lines), _instrument(model, kind, lines, "vertical_")
        terms, variance = np.zeros_like(terms), variance + np.column_stack([level, level, up]) ** 2
        terms[variance.min(1) == 0] = np.nan
    return terms + np.einsum("nki,nk,nkj->nij", axes, variance, axes)[:, *_UPPER]
