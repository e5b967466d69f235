"""What a SINEX file says of station positions, with every other parameter eliminated."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from bignet._errors import InputError, counted, some
from bignet._jit import Flags, Floats, Ints
from bignet.formats.sinex.blocks import APRIORI, ESTIMATE, MATRIX, NORMALS, VECTOR, Blocks, read_blocks
from bignet.formats.sinex.constraints import has_matrix, is_constrained, unconstrained
from bignet.formats.sinex.frame import stated_frame
from bignet.formats.sinex.naming import Name, names_of, plain_ids
from bignet.formats.sinex.normals import SAME_SIGMA, Normals, solve, variance_scale
from bignet.formats.sinex.parameters import POSITION, VELOCITY, Parameter, Site, first_epochs, parameters
from bignet.geodesy.epochs import decimal_year
from bignet.network.faults import Faults
from bignet.options.reading import Reading

_SAME_EPOCH_YEARS = 7.5 / 365  # the mean epochs of a weekly solution differ


@dataclass(frozen=True, eq=False)
class Positions:
    """`matrix` is sparse and symmetric, on x, y and z. It is an information matrix only where that has no inverse."""

    names: list[Name]
    ids: list[str]  # as they would be if there were no other file
    row: Ints
    xyz: Floats
    velocity: Floats  # geocentric, or NaN
    epoch: Floats
    since: Floats  # when its data began
    matrix: Any
    defect: int  # of an information matrix
    reference: dict[str, Any]

    @property
    def is_covariance(self) -> bool:
        return not self.defect


class _Listing(NamedTuple):
    """The parameters, with the place among them of each site's position and velocity, or -1."""

    listed: list[Parameter]
    sites: list[Site]
    position: Ints
    velocity: Ints


def read_positions(path: Path, faults: Faults, reading: Reading) -> Positions:
    """The file's velocities, if it has any, bring the positions to the epoch asked for. Raises `InputError`."""
    blocks, unconstrain = read_blocks(path), reading.unconstrain
    goal = None if reading.epoch is None else decimal_year(str(reading.epoch))

    def warn(kind: str, text: str, **about: Any) -> None:
        faults.warn(kind, f"{path.name}: {text}.", source=path, **about)

    source = _source(blocks, unconstrain, warn)
    listed, sites, position, velocity = listing = _listing(blocks, VECTOR if source == NORMALS else ESTIMATE, warn)
    began = first_epochs(blocks)
    names = names_of(blocks, sites, began)
    ids = [plain + name.solution for plain, name in zip(plain_ids([names])[0], names, strict=True)]
    if earlier := [own for own, name in zip(ids, names, strict=True) if name.solution]:
        text = f"a site's latest solution takes its name, and earlier ones are separate stations: {some(earlier, 5)}"
        warn("split_site", text, stations=earlier)
    if others := Counter(each.type for each in listed if each.type not in POSITION):
        kinds = some([f"{count} {kind}" for kind, count in others.items()])
        text = f"only positions are observations, so {counted(others.total(), 'parameter')} are eliminated: {kinds}"
        warn("eliminated_parameters", text + "; the velocities become the stations' own" * bool((velocity >= 0).any()))

    stated_epochs = np.array([each.epoch for each in listed])[position]
    epoch, epochs, advance = _common_epoch(stated_epochs, listing, goal, warn)
    values, matrix, defect = _estimates(blocks, source, listing, advance, unconstrain, warn)
    since = np.array([began.get(site, np.nan) for site in sites])
    if goal:
        _warn_of_later_solutions(names, ids, since > goal, goal, warn)
    return Positions(
        names,
        ids,
        np.array([listed[k].row for k in position[:, 0]]),
        values[position],
        np.where((velocity >= 0).all(1, keepdims=True), values[velocity], np.nan),
        epochs,
        np.where(np.isnan(since), stated_epochs[:, 0], since),
        matrix,
        defect,
        {name: value for name, value in (("frame", stated_frame(blocks, warn)), ("epoch", epoch)) if value},
    )


def _warn_of_later_solutions(names: list[Name], ids: list[str], later: Flags, goal: float, warn: Any) -> None:
    """A survey from before a break belongs to an earlier solution, which does not have the site's name."""
    split = {name[:2] for name in names if name.solution}
    chosen = zip(names, ids, later, strict=True)
    if found := [own for name, own, late in chosen if late and not name.solution and name[:2] in split]:
        text = f"at the epoch {goal:.3f} an earlier solution holds than the one named {some(found, 5)}"
        warn("later_solution", f"{text}; tie work of that time to the earlier one", stations=found)


def _listing(blocks: Blocks, name: str, warn: Any) -> _Listing:
    listed = parameters(blocks, name)
    _check_list(blocks, listed, warn)
    place = _places(blocks, listed)
    sites = list(dict.fromkeys(site for kind, site in place if kind in POSITION))
    if not sites:
        raise blocks.error(None, "has no station coordinates (STAX, STAY and STAZ)")
    position, velocity = (np.array([[place.get((kind, site), -1) for kind in kinds] for site in sites])
                          for kinds in (POSITION, VELOCITY))  # fmt: skip
    for k in np.flatnonzero((position < 0).any(1))[:1]:
        raise blocks.error(listed[position[k].max()].row, f"the site {sites[k]} lacks one of STAX, STAY and STAZ")
    return _Listing(listed, sites, position, velocity)


def _estimates(
    blocks: Blocks, source: str, listing: _Listing, advance: Any, unconstrain: bool, warn: Any
) -> tuple[Floats, Any, int]:
    """All parameters with the positions advanced, the matrix of those positions, and its defect."""
    listed, kept = listing.listed, listing.position.ravel()
    values, sigma = np.array([(each.value, each.sigma) for each in listed]).T
    if source:
        matrix = blocks.matrices[source].symmetric(np.array([each.number for each in listed]))
    else:
        for k in kept[np.isnan(sigma[kept])][:1]:
            raise blocks.error(listed[k].row, "has neither a standard deviation nor a matrix")
        matrix = scipy.sparse.diags_array(np.nan_to_num(sigma) ** 2, format="csr")
    is_information = bool(source) and blocks.matrices[source].content == "INFO"
    right_side = np.zeros(len(listed))
    if source == NORMALS:
        right_side, values = values, _a_priori(blocks, listed, np.union1d(kept, advance.indices))
        estimates, sigma = _stated_estimates(blocks, listed)
    if is_information and not unconstrain and (cut := _cut_covariance(blocks, matrix, sigma, warn)) is not None:
        values = estimates if source == NORMALS else values
        matrix, source, is_information = cut, "", False

    scale = 1.0
    if is_information:
        normals = Normals(matrix, right_side, matrix.diagonal())
        solved = solve(blocks, normals, kept)
        scale = variance_scale(blocks, solved, sigma[kept], source == NORMALS, warn)
        variance = np.zeros(len(kept)) if solved.defect else scale * solved.matrix.diagonal()
    else:
        variance = matrix.diagonal()[kept]
        for k in kept[(variance == 0) & (sigma[kept] > 0)][:1]:
            raise blocks.error(listed[k].row, "the matrix has no variance for this parameter; is a line missing?")
    _compare_sigmas(sigma[kept], np.sqrt(variance), warn)

    identity = scipy.sparse.eye_array(len(listed), format="csr")
    freed = None if source == NORMALS else _freed(blocks, source, listed, matrix / scale, unconstrain, warn)
    values = values + advance @ np.nan_to_num(values)
    if not freed and not is_information:
        forward = (identity + advance)[kept]
        return values, forward @ matrix @ forward.T if advance.nnz else matrix[kept][:, kept], 0
    if freed:
        normals, scale = freed, 1.0
    if advance.nnz:  # the same equations, for the advanced positions
        back = identity - advance
        diagonal = back.power(2).T @ normals.diagonal
        matrix = back.T @ scipy.sparse.csr_array(normals.matrix) @ back
        normals = normals._replace(matrix=matrix, right_side=back.T @ normals.right_side, diagonal=diagonal)
    if freed or advance.nnz:
        solved = solve(blocks, normals, kept)
    step = solved.step if freed or source == NORMALS else 0
    matrix = solved.matrix / scale if solved.defect else solved.matrix * scale
    return values + step, scipy.sparse.csr_array(matrix), solved.defect


def _cut_covariance(blocks: Blocks, information: Any, sigma: Floats, warn: Any) -> Any:
    """For a file that parameters were cut from: its STD_DEV, with the correlations of what is left. Otherwise None.

    Striking rows from an information matrix holds their parameters, so its inverse is too precise by no one factor.
    """
    if _promised(blocks, len(sigma)) <= len(sigma) or not (sigma > 0).all():
        return None
    solved = solve(blocks, Normals(information, np.zeros(len(sigma)), information.diagonal()), np.arange(len(sigma)))
    if solved.defect:
        return None
    ratio = sigma / np.sqrt(solved.matrix.diagonal())
    if np.ptp(ratio) <= SAME_SIGMA * ratio.min():  # one factor fits, so it is the header's count that is wrong
        return None
    text = "its normal matrix lacks parameters and does not fit STD_DEV, so its estimates and their STD_DEV are used"
    warn("sigmas_differ", text + ", with only the correlations from the matrix")
    return scipy.sparse.csr_array(solved.matrix * np.outer(ratio, ratio))


def _freed(
    blocks: Blocks, source: str, listed: list[Parameter], matrix: Any, unconstrain: bool, warn: Any
) -> Normals | None:
    """The normal equations without constraints, if those are to be removed and there are any."""
    freed = None
    if unconstrain and source:
        freed = unconstrained(blocks, listed, matrix, blocks.matrices[source].content == "INFO")
    if freed:
        by = "its a priori matrix" if has_matrix(blocks) else "the STD_DEV of its a priori values, as it has no matrix"
        warn("constraints_removed", f"its constraints are removed, by {by}")
    elif is_constrained(blocks, listed):
        if unconstrain:
            lacking = "a priori matrix or standard deviations" if source else "covariance matrix"
            raise blocks.error(None, f"its constraints cannot be removed: it says it has some, but has no {lacking}")
        text = "the solution has constraints in it, which count as information here, and twice if files share them"
        warn("constrained_solution", text + "; --unconstrain removes them" * has_matrix(blocks))
    elif unconstrain:
        warn("no_constraints", "it states no constraints on its stations that could be removed, and is used as it is")
    return freed


def _source(blocks: Blocks, unconstrain: bool, warn: Any) -> str:
    """The matrix to use, or '' for the standard deviations alone."""
    free = (
        unconstrain and blocks.lines.get(VECTOR) and blocks.lines.get(APRIORI)
    )  # normal equations have no constraints
    order = (NORMALS, MATRIX) if free else (MATRIX, NORMALS)
    filled = [name for name in order if name in blocks.matrices and blocks.matrices[name].entries]
    source = filled[0] if filled else ""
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
    if len(filled) > 1 and source == MATRIX:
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
    if (promised := _promised(blocks, len(listed))) != len(listed):
        warn("truncated_file", f"the header promises {promised:.0f} parameters, but {len(listed)} are listed")


def _promised(blocks: Blocks, otherwise: int) -> float:
    """The header's count of parameters."""
    stated = [*blocks.header.split()[8:9], ""][0]
    return float(stated) if stated.isdecimal() else otherwise


def _places(blocks: Blocks, listed: list[Parameter]) -> dict[tuple[str, Site], int]:
    place: dict[tuple[str, Site], int] = {}
    for k, each in enumerate(listed):
        if each.type in POSITION + VELOCITY and place.setdefault((each.type, each.site), k) != k:
            raise blocks.error(each.row, f"{each.type} of the site {each.site} appears twice")
    return place


def _a_priori(blocks: Blocks, listed: list[Parameter], needed: Ints) -> Floats:
    """The values that the normal equations correct. Their block may be in another order."""
    stated = parameters(blocks, APRIORI)
    place = _places(blocks, stated)
    found = np.array([place.get((each.type, each.site), -1) for each in listed])
    for k in needed[found[needed] < 0][:1]:
        raise blocks.error(listed[k].row, f"{APRIORI} has no value for this parameter")
    return np.array([*(each.value for each in stated), np.nan])[found]


def _stated_estimates(blocks: Blocks, listed: list[Parameter]) -> Floats:
    """Their values and their sigmas. Normal equations do not need them, so they may be missing or damaged."""
    stated = {}
    with suppress(InputError, KeyError):
        found = parameters(blocks, ESTIMATE)
        stated = {(each.type, each.site): (each.value, each.sigma) for each in found}
        if len(stated) < len(found):  # such as one of Earth orientation for each day, which cannot be told apart
            stated = {key: pair for key, pair in stated.items() if key[0] in POSITION + VELOCITY}
    return np.array([stated.get((each.type, each.site), (np.nan, np.nan)) for each in listed]).T


def _common_epoch(own: Floats, listing: _Listing, goal: float | None, warn: Any) -> tuple[float | None, Floats, Any]:
    """The file's epoch, that of each position, and the matrix of the years by which velocities carry positions there.

    It is the median of the positions' `own`, unless velocities can bring them to the `goal`.
    """
    _, _, position, velocity = listing
    stated, carried = np.sort(own[np.isfinite(own)]), (velocity >= 0).all(1, keepdims=True) & np.isfinite(own)
    median = float(stated[len(stated) // 2]) if len(stated) else None
    epoch = goal if goal and carried.any() else median
    years = np.nan_to_num((epoch or 0) - own)
    if (moving := carried & (years != 0)).any():
        count = counted(int(moving.any(1).sum()), "position")
        warn("moved_to_epoch", f"the file's velocities bring {count} to the epoch {epoch:.3f}")
    if (apart := ~moving & (abs(years) > _SAME_EPOCH_YEARS)).any():
        count, most = counted(int(apart.any(1).sum()), "position"), abs(years[apart]).max()
        warn(
            "mixed_epochs",
            f"{count} without a velocity, up to {most:.2f} years from the epoch {epoch:.3f}, not brought to it",
        )
    epochs, shape = np.where(apart, own, epoch or np.nan)[:, 0], (len(listing.listed),) * 2
    return epoch, epochs, scipy.sparse.csr_array((years[moving], (position[moving], velocity[moving])), shape=shape)


def _compare_sigmas(stated: Floats, found: Floats, warn: Any) -> None:
    """Some programs scale only one of the two by the variance factor."""
    ratio = stated[(stated > 0) & (found > 0)] / found[(stated > 0) & (found > 0)]
    if (differs := abs(ratio - 1) > SAME_SIGMA).any():
        count, times = counted(int(differs.sum()), "coordinate"), np.median(ratio[differs])
        warn(
            "sigmas_differ",
            f"the matrix is used, though STD_DEV is about {times:.3g} times what it gives for {count}",
        )
