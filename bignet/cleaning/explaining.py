"""Choosing the fewest causes that explain a misfit, and finding the others that would do about as well.

A cause is worth q / s² less its price, where q is what it explains and s² the variance factor. The price is the
critical value of its test. For a gross mistake it rises with the logarithm of the size, for each number that had to
take just that size; so one wrong antenna height beats three baselines that are all wrong by the same amount.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.special import chdtri, fdtri

from bignet._jit import Flags, Floats, Ints
from bignet.cleaning.causes import Cause
from bignet.cleaning.evidence import Evidence
from bignet.cleaning.misfit import Misfit
from bignet.linalg.indexing import owners, starts

LEAST_CONTROL = 1e-6  # of an observation's own weight
_DOUBT = 10.0  # explanations whose worth differs by less are within a likelihood ratio of 150
_LONGEST_RIVAL = 5  # causes
_LOOK_AHEAD = 12  # causes beyond the last that stands out
_PASSES = 4
_WIDTHS = np.array([1, 3, 6, 12, 24, 48])


class Explanation(NamedTuple):
    causes: tuple[int, ...]
    worth: float


class Found(NamedTuple):
    causes: tuple[int, ...]  # most often one
    q: float
    dof: int
    rivals: list[tuple[int, ...]]  # other explanations of the same misfit


class Tests(NamedTuple):
    """Of every cause, once some have been allowed for."""

    q: Floats
    dof: Ints


def _shifts(evidence: Evidence, misfit: Misfit, causes: list[Cause]) -> tuple[list[Ints], Any, Floats]:
    """The columns of each cause, Cᵀ as sparse rows with an empty one after them, and what each was scaled by.

    First come the scalars' own columns, which serve all the causes that let each scalar be wrong in its own way.
    """
    count = len(misfit.pull)
    columns, scalars_of, values = list[Ints](), [np.arange(count)], [np.ones(count)]
    lengths, strongest = [1] * count, [0.0] * count
    for cause in causes:
        if cause.axes:
            scalars, pattern = cause.pattern(evidence)
            columns.append(len(lengths) + np.arange(len(cause.axes)))
            scalars_of += [scalars] * len(cause.axes)
            values.append(pattern.T.ravel())
            lengths += [len(scalars)] * len(cause.axes)
            strongest += [(evidence.by_end[scalars] ** 2).sum()] * len(cause.axes)
        elif len(cause.members) == 1:
            columns.append(np.arange(*evidence.start[cause.members[0] : cause.members[0] + 2]))
        else:
            columns.append(evidence.scalars(cause.members))
    start, scalars, value = starts(np.array([*lengths, 0])), np.concatenate(scalars_of), np.concatenate(values)
    shifts = scipy.sparse.csr_array((value, scalars, start), (len(start) - 1, count))
    column = owners(start)
    weight = np.bincount(column, value * (shifts @ misfit.weight)[column, scalars])
    # A shift that an observation feels only through the Earth's curvature is no cause.
    scale = np.where(weight > 1e-8 * np.array(strongest), 1 / np.sqrt(np.maximum(weight, 1e-300)), 0.0)
    shifts.data = value * scale[column]
    return columns, shifts, scale


class Scales:
    """It weighs the causes of one misfit. Each has columns of C, which are scaled to a weight of 1."""

    def __init__(self, evidence: Evidence, misfit: Misfit, causes: list[Cause], significance: float) -> None:
        self.causes, self.misfit, self._significance = causes, misfit, significance
        self.columns, shifts, self._scale = _shifts(evidence, misfit, causes)
        # The last column is empty, and fills up the causes of a class to one width.
        self._control, self._pull = shifts @ (shifts @ misfit.control).T, shifts @ misfit.pull

        self.width = np.array([len(columns) for columns in self.columns])
        self._classes = []
        in_class = np.searchsorted(_WIDTHS, self.width)
        for members in (np.flatnonzero(in_class == number) for number in np.unique(in_class)):
            index = np.full((len(members), self.width[members].max()), -1)
            index[np.arange(index.shape[1]) < self.width[members, None]] = np.concatenate(
                [self.columns[k] for k in members]
            )
            self._classes.append((members, index, self._control[index[:, :, None], index[:, None]]))
        self._handicap = np.array([cause.handicap for cause in causes])
        self._critical = chdtri(np.maximum(np.arange(self.width.max() + 1), 1), significance)
        self._tested: dict[frozenset[int], Tests] = {}

    def _root(self, columns: Ints) -> Floats:
        """R, with R Rᵀ the pseudo-inverse of CᵀM C on these columns."""
        values, vectors = np.linalg.eigh(self._control[np.ix_(columns, columns)])
        return vectors[:, values > LEAST_CONTROL] / np.sqrt(values[values > LEAST_CONTROL])

    def _columns_of(self, chosen: Sequence[int]) -> Ints:
        return np.concatenate([np.zeros(0, int), *(self.columns[cause] for cause in chosen)])

    def given(self, chosen: Sequence[int]) -> Tests:
        if tests := self._tested.get(frozenset(chosen)):
            return tests
        columns = self._columns_of(chosen)
        root = self._root(columns)
        gain = self._control[:, columns] @ root
        pull = self._pull - gain @ (self._pull[columns] @ root)
        tests = Tests(np.zeros(len(self.causes)), np.zeros(len(self.causes), int))
        for members, index, blocks in self._classes:
            own = gain[index]
            left = blocks - own @ own.transpose(0, 2, 1)
            values, vectors = (left[:, 0], np.ones_like(left)) if index.shape[1] == 1 else np.linalg.eigh(left)
            controlled = values > LEAST_CONTROL
            along = (pull[index][:, None] @ vectors)[:, 0]
            tests.q[members] = (along**2 * controlled / np.maximum(values, LEAST_CONTROL)).sum(1)
            tests.dof[members] = controlled.sum(1)
        self._tested[frozenset(chosen)] = tests
        return tests

    def sizes(self, chosen: Sequence[int]) -> list[Floats]:
        """The estimate of each cause: metres along its axes, or else the residuals of its scalars."""
        columns = self._columns_of(chosen)
        root = self._root(columns)
        estimate = root @ (self._pull[columns] @ root) * self._scale[columns]
        return np.split(estimate, np.cumsum(self.width[list(chosen)])[:-1])

    def stands_out(self, chosen: Sequence[int], cause: int) -> Floats:
        """Each estimate of one of the chosen causes, in its own standard deviations."""
        columns = self._columns_of([cause, *(other for other in chosen if other != cause)])
        root = self._root(columns)
        own = root[: self.width[cause]]
        return abs(own @ (self._pull[columns] @ root)) / np.maximum(np.linalg.norm(own, axis=1), 1e-300)

    def essential(self, scalars: Ints) -> Flags:
        """Which of these the network cannot do without, if it loses them all."""
        values, vectors = np.linalg.eigh(self._control[np.ix_(scalars, scalars)])
        return (vectors[:, values <= LEAST_CONTROL] ** 2).sum(1) > 1e-6

    def least_control(self, scalars: Ints) -> float:
        return float(np.diag(self._control)[scalars].min(initial=1.0))

    def worth(self, chosen: Sequence[int], variance: float) -> Floats:
        q, dof = self.given(chosen)
        critical = self._critical[dof]
        price = critical + self._handicap + dof * np.log(np.maximum(q / variance / critical, 1.0))
        return np.where(dof > 0, q / variance - price, -np.inf)

    def variance_factor(self, trusts_sigmas: bool, most_dof: int) -> float:
        """What to test against: the scatter that is left without the blunders, or 1 if that is allowed and will do.

        Causes are taken out one by one, well beyond those that stand out at first, as blunders mask each other.
        """
        chosen, left, dof, prices = list[int](), [self.misfit.vtpv], [self.misfit.dof], [0.0]
        stood_out = 0
        while dof[-1] > 0 and dof[0] - dof[-1] < most_dof and len(chosen) < stood_out + _LOOK_AHEAD:
            scatter = left[-1] / dof[-1]
            if trusts_sigmas and scatter <= 1:
                break
            best = int(self.worth(chosen, max(scatter, 1e-9)).argmax())
            q, k = (each[best] for each in self.given(chosen))
            if not k or k > dof[-1] or q <= max(k, self._critical[k] * min(1.0, scatter / 2)):
                break
            chosen.append(best)
            stood_out = len(chosen) if q > 0.6 * self._critical[k] * scatter else stood_out
            left.append(max(left[-1] - q, 1e-12 * left[0]))
            dof.append(dof[-1] - k)
            prices.append(self._critical[k] + self._handicap[best])

        # Bartlett's factor turns the fall of the sum of squares into a χ², as if the scatter were known.
        vtpv, rest, paid = np.array(left), np.array(dof), np.cumsum(prices)
        gains = np.where(rest[1:] > 0, rest[1:] - np.diff(rest) / 2 - 0.5, 0.0) * np.log(vtpv[:-1] / vtpv[1:])
        last = int((np.cumsum(np.r_[0.0, gains]) - paid).argmax())
        scatter = vtpv[last] / max(rest[last], 1)
        if trusts_sigmas:
            # Sigmas that are all too small are one more cause, with the price of one.
            as_too_small = rest[last] * (np.log(max(scatter, 1.0)) + 1) + self._critical[1] + paid[last]
            if scatter <= 1 or (vtpv + paid)[last:].min() <= as_too_small:
                return 1.0
        uncertainty = fdtri(1, max(rest[last], 1), 1 - self._significance) / self._critical[1]
        return float(max(scatter * uncertainty, 1 / self._critical[1]))

    def explain(self, variance: float, most_dof: int) -> tuple[list[Found], bool]:
        """Also says whether it stopped at `most_dof` while tests still failed."""
        chosen, is_cut_short = self._improved([], variance, most_dof)
        if len(chosen) > 1 and self.width[chosen].max() > 3:
            # Among several blunders a wide cause takes in the most at first, so start again from the narrow ones.
            narrow = self._extended([], variance, most_dof, self.width <= 3)[0]
            other = self._improved(narrow, variance, most_dof)
            if self._total(other[0], variance) > self._total(chosen, variance):
                chosen, is_cut_short = other
        found: list[Found] = []
        for cause in chosen:
            others = [other for other in chosen if other != cause]
            if self.given(others).dof[cause] and not any(cause in each.causes for each in found):
                found.append(self._found(others, cause, variance))
        # One that a later finding has taken in is no longer one by itself.
        joined = {cause for each in found for cause in each.causes[1:]}
        return [each for each in found if len(each.causes) > 1 or each.causes[0] not in joined], is_cut_short

    def _total(self, chosen: list[int], variance: float) -> float:
        return sum(max(self.worth(chosen[:k], variance)[cause], 0.0) for k, cause in enumerate(chosen))

    def _improved(self, chosen: list[int], variance: float, most_dof: int) -> tuple[list[int], bool]:
        """Add, drop and exchange causes while that pays."""
        for _ in range(_PASSES):
            chosen, is_cut_short = self._extended(chosen, variance, most_dof)
            if is_cut_short:
                break
            before = set(chosen)
            for cause in list(chosen):
                chosen = self._reconsidered(chosen, cause, variance)
            if set(chosen) == before:
                break
        return chosen, is_cut_short

    def _extended(
        self, chosen: list[int], variance: float, most_dof: int, allowed: Flags | bool = True
    ) -> tuple[list[int], bool]:
        used = self._root(self._columns_of(chosen)).shape[1]
        while (worth := np.where(allowed, self.worth(chosen, variance), 0.0)).max() > 0:
            if used >= most_dof:
                return chosen, True
            used += self.given(chosen).dof[worth.argmax()]
            chosen = [*chosen, int(worth.argmax())]
        return chosen, False

    def _reconsidered(self, chosen: list[int], cause: int, variance: float) -> list[int]:
        """A cause that was taken early may not be needed beside the later ones, or be beaten by others."""
        others = [other for other in chosen if other != cause]
        worth = self.worth(others, variance)
        best = int(worth.argmax())
        options = Explanation((cause,), worth[cause] + 1e-3), Explanation((), 0.0), Explanation((best,), worth[best])
        better = max(*options, self._without(others, cause, variance), key=lambda each: each.worth)
        return [*others, *better.causes]

    def _includes(self, others: list[int], cause: int) -> Flags:
        """The causes that explain the same only because they are this one and more."""
        alone, beside = self.given(others), self.given([*others, cause])
        return (alone.dof > alone.dof[cause]) & (alone.dof - beside.dof == alone.dof[cause])

    def _without(self, others: list[int], cause: int, variance: float, known: Flags | bool = False) -> Explanation:
        """The best that other causes can do in its place, besides those that are `known` to."""
        barred, taken, total = self._includes(others, cause) | known, list[int](), 0.0
        barred[cause] = True
        unexplained = self.worth([*others, cause], variance) > 0  # which are another matter
        while len(taken) < _LONGEST_RIVAL:
            worth = np.where(barred | unexplained, -np.inf, self.worth([*others, *taken], variance))
            if not worth.max() > 0:
                break
            taken.append(int(worth.argmax()))
            total += worth.max()
        return Explanation(tuple(taken), total)

    def _equals(self, others: list[int], cause: int, variance: float) -> Flags:
        """The single causes that would do about as well in its place."""
        worth = self.worth(others, variance)
        is_rival = (worth > max(worth[cause] - _DOUBT, 0.0)) & (self.worth([*others, cause], variance) <= 0)
        is_rival &= ~self._includes(others, cause)
        is_rival[cause] = False
        return is_rival

    def _found(self, others: list[int], cause: int, variance: float) -> Found:
        """It is joined by those of the `others` that its rivals would replace too.

        Two lines that put a junction higher are no better an explanation than the other two that put it lower.
        """
        is_equal = self._equals(others, cause, variance)
        rivals: list[tuple[int, ...]] = [(rival,) for rival in np.flatnonzero(is_equal).tolist()]
        several = self._without(others, cause, variance, is_equal)
        if len(taken := list(several.causes)) > 1 and self.worth([*others, *taken], variance)[cause] <= 0:
            least = (self._critical[1] * variance) ** 0.5
            kept = [each for each in others if self.stands_out([*others, *taken], each).max() > least]
            own = [cause, *(each for each in others if each not in kept)]
            if len(own) > 1 and self._net(kept, taken, variance) > self._net(kept, own, variance) - _DOUBT:
                rivals = self._variants(kept, taken, variance) + self._variants(kept, own, variance)[1:]
                return Found(tuple(own), *self._explained(kept, own), rivals)
        if len(taken) > 1 and several.worth > self.worth(others, variance)[cause] - _DOUBT:
            is_equal[cause] = True  # which need no second cause
            rivals += [each for each in self._variants(others, taken, variance) if not is_equal[list(each)].any()]
        return Found((cause,), *self._explained(others, [cause]), rivals)

    def _variants(self, others: list[int], causes: list[int], variance: float) -> list[tuple[int, ...]]:
        """These causes, and then with one of them exchanged for an equal."""
        found = [tuple(causes)]
        for cause in causes:
            rest = [each for each in causes if each != cause]
            is_equal = self._equals([*others, *rest], cause, variance)
            found += [(*rest, each) for each in np.flatnonzero(is_equal).tolist()]
        return found

    def _explained(self, others: list[int], causes: list[int]) -> tuple[float, int]:
        """Their q and its degrees of freedom."""
        steps = [(self.given([*others, *causes[:k]]), cause) for k, cause in enumerate(causes)]
        return float(sum(tests.q[own] for tests, own in steps)), int(sum(tests.dof[own] for tests, own in steps))

    def _net(self, others: list[int], causes: list[int], variance: float) -> float:
        """Their worth together, with the price that each has beside all the rest."""
        total = self._explained(others, causes)[0] / variance
        for cause in causes:
            rest = [each for each in (*others, *causes) if each != cause]
            total -= self.given(rest).q[cause] / variance - self.worth(rest, variance)[cause]
        return total
