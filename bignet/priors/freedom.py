"""What datum a prior brings, and which motions it leaves free."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bignet._errors import ConvergenceError
from bignet._jit import Floats, Ints
from bignet._notices import warn
from bignet.equations.prior import Prior, rigid_motions
from bignet.geodesy.ellipsoid import Ellipsoid
from bignet.geodesy.local_axes import frames_at, local_offsets
from bignet.geodesy.space import Space
from bignet.linalg.graphs.connection import connected
from bignet.linalg.indexing import group_by

_NOTICEABLE_M, _INTOLERABLE_M = 1e-5, 1e-4


class Freedom(NamedTuple):
    """Of one connected block of a prior's matrix."""

    rows: Ints
    fixed: tuple[int, ...]  # the axes along which it places its stations
    turns: bool
    scales: bool
    plain: bool  # no tilt, and no turning about a point that it holds


def freedoms(prior: Prior, space: Space) -> list[Freedom]:
    """The prior states its defect, so its weakest motions of that number are the free ones."""
    observed = prior.observed.ravel()
    if not prior.defect:
        return [Freedom(np.flatnonzero(observed), (0, 1, 2), False, False, True)]
    count, part = connected(len(observed), np.column_stack(prior.information.nonzero()))
    start, members = group_by(part, count)
    blocks = [rows for rows in np.split(members, start[1:-1]) if observed[rows[0]]]
    axes, spectra, loosest = frames_at(space, prior.xyz), [], []
    for rows in blocks:
        matrix, motions = prior.information[rows][:, rows], rigid_motions(rows, prior.xyz, axes)
        root, letters = np.sqrt(matrix.diagonal())[:, None], np.unique(rows % 3)
        # The geocentric axes are no horizontal shifts, so a flat block gets the motions of its own horizon.
        east, north, up = np.einsum("nij,kj->kin", axes[rows // 3], axes[rows[0] // 3])[
            :, rows % 3, np.arange(len(rows))
        ]
        shifts = [east, north, up] if len(letters) == 3 else [(east, north, motions[:, 7])[k] for k in letters]
        turns = [motions[:, 3:6] @ axes[rows[0] // 3, 2]] * int(len(letters) > 1)
        scale = [motions[:, 6]] * int(len(letters) > 1)
        tilts = list(motions[:, 3:6].T) * int(len(letters) == 3)
        nested = shifts, shifts + turns, shifts + turns + scale, shifts + turns + scale + tilts
        bases = [scipy.linalg.orth(root * np.transpose(each), 1e-9) / root for each in nested]
        stiffness = [shift @ (matrix @ shift) / ((root[:, 0] * shift) ** 2).sum() for shift in shifts]
        loosest.append(letters[np.argsort(stiffness)].tolist())
        spectra.append([np.linalg.eigvalsh(basis.T @ (matrix @ basis)) for basis in bases])
    weakest = np.sort(np.concatenate([own[-1] for own in spectra]))
    if len(weakest) < prior.defect:
        return [Freedom(rows, (), True, True, False) for rows in blocks]
    limit = np.sqrt(max(weakest[prior.defect - 1], 1e-16) * np.append(weakest, 1.0)[prior.defect])
    found = []
    for rows, own, order in zip(blocks, spectra, loosest, strict=True):
        shifting, turning, scaling, every = (int((values <= limit).sum()) for values in own)
        leans, pivots = every > scaling, scaling > shifting and not {0, 1} <= set(order[:shifting])
        fixed = () if leans else tuple(axis for axis in order[shifting:] if axis == 2 or scaling == shifting)
        found.append(Freedom(rows, fixed, turning > shifting or leans, scaling > turning, not leans and not pivots))
    return found


def prior_ties(prior: Prior, space: Space) -> Iterator[tuple[str, Ints]]:
    """Observation types and stations that would fix what the prior fixes, and no more."""
    for rows, fixed, turns, scales, plain in freedoms(prior, space):
        on = [prior.stations[rows[rows % 3 == axis] // 3] for axis in range(3)]
        for axis in fixed:
            yield ("longitude", "latitude", "height")[axis], on[axis][:, None]
        if len(fixed) == 3:
            continue
        plan, height = np.union1d(on[0], on[1]), on[2]
        if not plain:  # then what it held may be what stops it shifting
            plan = np.union1d(plan, prior.stations[prior.held[:, :2].any(1)]) if len(plan) else plan
            height = np.union1d(height, prior.stations[prior.held[:, 2]]) if len(height) else height
        whole = np.intersect1d(plan, height)
        if not turns and not scales:
            yield "gnss", _chain(whole)
        yield "level", _chain(height)
        for name in ["direction", *["azimuth"] * (not turns), *["horizontal_distance"] * (not scales)]:
            yield name, _chain(plan)


def _chain(stations: Ints) -> Ints:
    return np.column_stack([stations[:-1], stations[1:]])


def check_linearity(prior: Prior, space: Space, xyz: Floats) -> None:
    """A prior is linear. So a rotation that it leaves free stretches it by half the angle's square.

    Nor does it follow a change in the heights that its horizontal distances were reduced with.
    """
    flat = prior.observed[:, 0] & ~prior.observed[:, 2]
    rise = abs(space.to_geodetic(xyz[prior.stations[flat]]) - space.to_geodetic(prior.xyz[flat]))[:, 2].max(initial=0)
    stale = f"{prior.name} was adjusted with heights up to {rise:,.1f} m from these; 6 m scales a distance by 1 ppm."
    errors, axes = [0.0], frames_at(space, prior.xyz)
    for rows, _, turns, _, _ in freedoms(prior, space):
        if turns:
            offsets = local_offsets(space, prior.xyz, xyz[prior.stations], prior.observed).ravel()[rows]
            motions, places = rigid_motions(rows, prior.xyz, axes)[:, :7], prior.xyz[rows // 3]
            swing = np.linalg.norm(np.linalg.lstsq(motions, offsets, rcond=1e-3)[0][3:6])
            errors.append(float(swing**2 / max(abs(places - places.mean(0)).max(), 1.0) / 2))
    text = (
        f"{prior.name} is a free network that must turn to fit, which a prior can only do to first order: the error is "
        f"about {max(errors) * 1000:.2g} mm. Adjust it from approximate coordinates in this datum, and export it again."
    )
    if max(errors) > _INTOLERABLE_M:
        raise ConvergenceError(text)
    if max(errors) > _NOTICEABLE_M:
        warn("prior_turned", text, source=prior.name)
    if isinstance(space, Ellipsoid) and rise > 0.5:
        warn("prior_heights", stale, source=prior.name)
