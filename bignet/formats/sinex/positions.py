"""What a SINEX file says of station positions, with every other parameter eliminated."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from bignet._errors import counted, some
from bignet._jit import Floats, Ints
from bignet.formats.sinex.blocks import APRIORI, ESTIMATE, MATRIX, NORMALS, VECTOR, Blocks, read_blocks
from bignet.formats.sinex.matrix import LARGEST_DENSE
from bignet.formats.sinex.parameters import POSITION, VELOCITY, Parameter, Site, parameters, stated_frame, station_ids
from bignet.network.faults import Faults

_SINGULAR_PIVOT = 1e-11  # of its diagonal; the file keeps 14 digits
_SAME_EPOCH_YEARS = 7.5 / 365  # the mean epochs of a weekly solution differ
_SAME_SIGMA = 0.01


@dataclass(frozen=True, eq=False)
class Positions:
    """`matrix` is sparse and symmetric, on x, y and z. It is an information matrix only where that has no inverse."""

    ids: list[str]
    row: Ints
    xyz: Floats
    matrix: Any
    reference: dict[str, Any]
    defect: int = 0  # of an information matrix

    @property
    def is_covariance(self) -> bool:
        return not self.defect


def read_positions(path: Path, faults: Faults) -> Positions:
    """Raises `InputError`. Warnings go to `faults`."""
    blocks = read_blocks(path)

    def warn(kind: str, text: str, **about: Any) -> None:
        faults.warn(kind, f"{path.name}: {text}.", source=path, **about)

    source = _source(blocks, warn)
    listed = parameters(blocks, VECTOR if source == NORMALS else ESTIMATE)
    _check_list(blocks, listed, warn)
    place = _places(blocks, listed)
    sites = list(dict.fromkeys(site for kind, site in place if kind in POSITION))
    if not sites:
        raise blocks.error(None, "has no station coordinates (STAX, STAY and STAZ)")
    position, velocity = (np.array([[place.get((kind, site), -1) for kind in kinds] for site in sites])
                          for kinds in (POSITION, VELOCITY))  # fmt: skip
    for k in np.flatnonzero((position < 0).any(1))[:1]:
        raise blocks.error(listed[position[k].max()].row, f"the site {sites[k]} lacks one of STAX, STAY and STAZ")
    ids, earlier = station_ids(blocks, sites)
    if earlier:
        warn(
            "split_site",
            f"a site's latest solution takes its name, and earlier ones are separate stations: {some(earlier, 5)}",
            stations=earlier,
        )
    if others := Counter(each.type for each in listed if each.type not in POSITION):
        kinds = some([f"{count} {kind}" for kind, count in others.items()])
        warn(
            "eliminated_parameters",
            f"only positions are adjusted, so {counted(others.total(), 'parameter')} are eliminated: {kinds}",
        )

    epoch, advance = _common_epoch(np.array([each.epoch for each in listed]), position, velocity, warn)
    kept, identity = position.ravel(), scipy.sparse.eye_array(len(listed), format="csr")
    values, sigma = np.array([(each.value, each.sigma) for each in listed]).T
    right_side = np.zeros(len(listed))
    if source == NORMALS:
        right_side, values = values, _a_priori(blocks, listed, np.union1d(kept, advance.indices))
    reference = {name: value for name, value in (("frame", stated_frame(blocks)), ("epoch", epoch)) if value}
    forward = (identity + advance)[kept]
    row = np.array([listed[k].row for k in position[:, 0]])
    found = Positions(ids, row, (forward @ values).reshape(-1, 3), None, reference)

    if not source:
        for k in kept[np.isnan(sigma[kept])][:1]:
            raise blocks.error(listed[k].row, "has neither a standard deviation nor a matrix")
        matrix = scipy.sparse.diags_array(np.nan_to_num(sigma) ** 2, format="csr")
    else:
        matrix = blocks.matrices[source].symmetric(np.array([each.number for each in listed]))
    if source and blocks.matrices[source].content == "INFO":
        back = identity - advance
        found = _from_information(blocks, found, back.T @ matrix @ back, back.T @ right_side, kept)
    else:
        for k in kept[(matrix.diagonal()[kept] == 0) & (sigma[kept] > 0)][:1]:
            raise blocks.error(listed[k].row, "the matrix has no variance for this parameter; is a line missing?")
        found = replace(found, matrix=forward @ matrix @ forward.T if advance.nnz else matrix[kept][:, kept])
    if found.is_covariance and not advance.nnz:
        _compare_sigmas(sigma[kept], np.sqrt(found.matrix.diagonal()), warn)
    return found


def _source(blocks: Blocks, warn: Any) -> str:
    """The matrix to use, or '' for the standard deviations alone."""
    filled = [name for name, matrix in blocks.matrices.items() if matrix.entries]
    source = MATRIX if MATRIX in filled else NORMALS if filled else ""
    if not blocks.ended and not source:
        raise blocks.error(None, "ends without %ENDSNX; is it truncated?")
    for name in (VECTOR, APRIORI) if source == NORMALS else (ESTIMATE,):
        if not blocks.lines.get(name):
            raise blocks.error(None, f"has no {name} block" + (f", which {source} needs" if source else ""))
    if not blocks.ended:
        warn("truncated_file", "the last line, %ENDSNX, is missing")
    if blocks.unknown:
        warn(
            "ignored_element", f"{counted(len(blocks.unknown), 'block')} not known, and ignored: {some(blocks.unknown)}"
        )
    if len(filled) > 1:
        warn("ignored_element", "the estimates and their matrix are used, and not the normal equations")
    if not source:
        warn("no_matrix", "there is no matrix, so the coordinates are taken as uncorrelated")
    return source


def _check_list(blocks: Blocks, listed: list[Parameter], warn: Any) -> None:
    seen = {0}
    for each in listed:
        if each.number in seen:
            raise blocks.error(each.row, f"the index {each.number} is zero or appears twice")
        seen.add(each.number)
    stated = [*blocks.header.split()[8:9], ""][0]
    if stated.isdecimal() and stated.lstrip("0") != str(len(listed)):
        warn(
            "truncated_file", f"the header promises {stated.lstrip('0') or 0} parameters, but {len(listed)} are listed"
        )


def _places(blocks: Blocks, listed: list[Parameter]) -> dict[tuple[str, Site], int]:
    place: dict[tuple[str, Site], int] = {}
    for k, each in enumerate(listed):
        if each.type in POSITION + VELOCITY and place.setdefault((each.type, each.site), k) != k:
            raise blocks.error(each.row, f"{each.type} of the site {each.site} appears twice")
    return place


def _a_priori(blocks: Blocks, listed: list[Parameter], needed: Ints) -> Floats:
    """The values that the normal equations correct. Their block may be in another order."""
    stated = parameters(blocks, APRIORI)
    place, values = _places(blocks, stated), np.zeros(len(listed))
    for k in needed:
        if (key := (listed[k].type, listed[k].site)) not in place:
            raise blocks.error(listed[k].row, f"{APRIORI} has no value for this parameter")
        values[k] = stated[place[key]].value
    return values


def _common_epoch(epochs: Floats, position: Ints, velocity: Ints, warn: Any) -> tuple[float | None, Any]:
    """The median epoch, and the matrix of the years by which each position's velocity carries it there."""
    own = epochs[position]
    stated = np.sort(own[np.isfinite(own)])
    epoch = float(stated[len(stated) // 2]) if len(stated) else None
    years = np.nan_to_num((epoch or 0) - own)
    moving = (velocity >= 0).all(1, keepdims=True) & (years != 0)
    if moving.any():
        warn(
            "moved_to_epoch",
            f"the file's velocities bring {counted(int(moving.any(1).sum()), 'position')} to the epoch {epoch:.3f}",
        )
    if (apart := ~moving & (abs(years) > _SAME_EPOCH_YEARS)).any():
        count, most = counted(int(apart.any(1).sum()), "position"), abs(years[apart]).max()
        warn(
            "mixed_epochs",
            f"{count} without a velocity, up to {most:.2f} years from the epoch {epoch:.3f}, taken as at that epoch",
        )
    shape = (len(epochs),) * 2
    return epoch, scipy.sparse.csr_array((years[moving], (position[moving], velocity[moving])), shape=shape)


def _compare_sigmas(stated: Floats, found: Floats, warn: Any) -> None:
    """Some programs scale only one of the two by the variance factor."""
    ratio = stated[(stated > 0) & (found > 0)] / found[(stated > 0) & (found > 0)]
    if (differs := abs(ratio - 1) > _SAME_SIGMA).any():
        count, times = counted(int(differs.sum()), "coordinate"), np.median(ratio[differs])
        warn(
            "sigmas_differ",
            f"the matrix is used as it stands, though STD_DEV is about {times:.3g} times what it gives for {count}",
        )


class _Root:
    """Cholesky's factor of the largest regular part of a positive semidefinite matrix."""

    def __init__(self, blocks: Blocks, matrix: Floats, diagonal: Floats) -> None:
        scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
        scaled = matrix * scale * scale[:, None]
        factor, order, rank, _ = scipy.linalg.lapack.dpstrf(scaled, tol=_SINGULAR_PIVOT, lower=1)
        rank = rank if scaled.diagonal().max() > _SINGULAR_PIVOT else 0
        self.regular, rest = order[:rank] - 1, order[rank:] - 1
        below = factor[rank:, :rank]
        if not (abs(scaled[np.ix_(rest, rest)] - below @ below.T) < 1e-6).all():
            raise blocks.error(None, "its normal matrix is not positive semidefinite")
        self.lower = np.tril(factor[:rank, :rank]) / scale[self.regular, None]

    def whiten(self, right: Floats) -> Floats:
        return scipy.linalg.solve_triangular(self.lower, right[self.regular], lower=True)


def _from_information(blocks: Blocks, found: Positions, matrix: Any, right_side: Floats, kept: Ints) -> Positions:
    if len(right_side) > LARGEST_DENSE:
        raise blocks.error(None, f"has a normal matrix of more than {LARGEST_DENSE:,} parameters")
    matrix, other = scipy.sparse.csr_array(matrix), np.setdiff1d(np.arange(len(right_side)), kept)
    normal, right = matrix[kept][:, kept].toarray(), right_side[kept]
    diagonal = normal.diagonal().copy()
    if len(other):  # the Schur complement leaves them free; striking their rows would hold them
        root = _Root(blocks, matrix[other][:, other].toarray(), matrix.diagonal()[other])
        coupling = root.whiten(matrix[other][:, kept].toarray())
        normal -= coupling.T @ coupling
        right -= coupling.T @ root.whiten(right_side[other])
    root = _Root(blocks, normal, diagonal)
    if not len(root.regular):
        raise blocks.error(None, "its normal matrix says nothing of the positions")
    step, defect = np.zeros(len(kept)), len(kept) - len(root.regular)
    step[root.regular] = scipy.linalg.cho_solve((root.lower, True), right[root.regular])
    if defect:  # of all the solutions, take the one nearest to the a priori values
        free = np.setdiff1d(np.arange(len(kept)), root.regular)
        null = np.zeros((len(kept), defect))
        null[free, np.arange(defect)] = 1
        null[root.regular] = -scipy.linalg.cho_solve((root.lower, True), normal[np.ix_(root.regular, free)])
        step -= null @ np.linalg.lstsq(null, step)[0]
    else:
        inverse = np.tril(scipy.linalg.lapack.dpotri(root.lower, lower=1)[0])
        normal[np.ix_(root.regular, root.regular)] = inverse + np.tril(inverse, -1).T
    return replace(found, xyz=found.xyz + step.reshape(-1, 3), matrix=scipy.sparse.csr_array(normal), defect=defect)
