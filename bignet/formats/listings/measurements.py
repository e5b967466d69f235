"""The lines of the adjusted measurements, with DynAdjust's statistics.

With the correction v, its sigma s and the measurement's sigma σ, the N-stat is v / s and Pelzer's reliability is σ / s.
Neither looks at correlations.
"""

from typing import BinaryIO

import numpy as np
import pyarrow as pa

from bignet._errors import counted, some
from bignet._jit import Flags, Floats, Ints
from bignet._notices import warn
from bignet.equations.unknowns import direction_sets
from bignet.formats.listings.angles import adjusted_sigmas, as_angles
from bignet.formats.listings.columns import Sheet, padded, write_lines
from bignet.formats.listings.letters import LETTER_OF_KIND, type_letters
from bignet.formats.listings.reductions import Reductions
from bignet.formats.listings.subject import NAME_WIDTH, Subject, heading
from bignet.linalg.indexing import starts
from bignet.network.kinds import CODE, KINDS, per_kind
from bignet.quality.precision import LINE_95

UNRELIABLE, _STABLE = 999.99, 700.0  # of Pelzer's reliability
_COLUMNS = (
    f"M {'Station 1':20}{'Station 2':20}{'Station 3':20}*  C {'Measured':>19}{'Adjusted':>19}{'Correction':>12}"
    f"{'Meas. SD':>13}{'Adj. SD':>13}{'Corr. SD':>13}{'N-stat':>11}{'Pelzer Rel':>12}"
    f"{'Pre Adj Corr':>14}{'Outlier?':>12}"
)
_NAMES_END = 2 + 3 * NAME_WIDTH
_OF_POINT = np.full(len(KINDS), ord(" "), np.uint8)
_OF_POINT[[CODE[name] for name in ("latitude", "longitude", "height", "ellipsoid_height")]] = list(b"PLHH")


class Measurements:
    """The figures are a priori, with one row for each scalar, as in the result's table."""

    def __init__(self, subject: Subject) -> None:
        result, state = subject.result, subject.result.state
        self._subject, self._own, self._letter = subject, state.tables.observations, type_letters(state.tables)
        own, table, scale = self._own, result.observations, np.nan_to_num(result.summary.precision_scale, nan=1.0)
        self._start = own.first_scalar
        self._observed, self._adjusted, self._residual, self._sigma = (
            np.array(table[name].to_numpy()) for name in ("observed", "adjusted", "residual", "sigma")
        )
        self._of_adjusted, self._of_residual = (
            table[name].to_numpy() / scale for name in ("sigma_adjusted", "sigma_residual")
        )
        self._earlier, self._angle_count, lead = self._successive_directions()
        self.chi_squared = result.summary.vtpv + self._turn_into_angles()
        self._is_head = (own.kind == CODE["direction"]) & (self._earlier < 0)
        self._counted = np.repeat(own.enabled & ~self._is_head, own.size)
        self.sets = int((self._is_head & own.enabled).sum())
        self._order = self._listed(lead)

    def _successive_directions(self) -> tuple[Ints, Ints, Ints]:
        """The direction before each in its set or -1, the number of angles of a set at its first, and that first."""
        own = self._own
        set_of = direction_sets(own)[0]
        rows = np.flatnonzero((set_of >= 0) & own.enabled)
        rows = rows[np.argsort(set_of[rows], kind="stable")]
        opens = np.diff(set_of[rows], prepend=-1) != 0
        earlier, lead = np.full(len(own), -1), np.arange(len(own))
        earlier[rows[~opens]] = rows[np.flatnonzero(~opens) - 1]
        lead[rows] = rows[opens][np.cumsum(opens) - 1]
        return earlier, np.bincount(lead, minlength=len(own)) - 1, lead

    def _turn_into_angles(self) -> float:
        """Returns what that adds to the sum of squares: DynAdjust sums those of the angles as if uncorrelated."""
        directions = self._start[:-1][(self._own.kind == CODE["direction"]) & self._own.enabled]
        of_directions = np.sum((self._residual[directions] / self._sigma[directions]) ** 2)
        later = np.flatnonzero(self._earlier >= 0)
        angles = as_angles(self._own, self._earlier[later], later)
        at = self._start[later]
        self._residual[at] -= self._residual[self._start[self._earlier[later]]]
        self._adjusted[at] = self._observed[at] + self._residual[at] / 3600
        self._sigma[at], self._of_adjusted[at] = angles.sigma, adjusted_sigmas(self._subject.result.state, angles)
        left = angles.sigma**2 - self._of_adjusted[at] ** 2
        self._of_residual[at] = np.sqrt(np.where(left > 1e-9 * angles.sigma**2, left, 0.0))
        return float(np.sum((self._residual[at] / angles.sigma) ** 2) - of_directions)

    def _listed(self, lead: Ints) -> Ints:
        """Those in use, in input order and with each set together."""
        own, subject = self._own, self._subject
        wanted = own.enabled & ~(self._is_head & (self._angle_count == 0))
        if subject.chosen is not None:
            wanted &= np.isin(lead, lead[np.isin(own.ends, subject.chosen).any(1)])
        if (foreign := wanted & (self._letter == 0)).any():
            types = some([KINDS[code].name for code in np.unique(own.kind[foreign])])
            text = f"{subject.path.name} leaves out {counted(int(foreign.sum()), 'observation')}, though its totals "
            warn("left_out", f"{text}count them: DynAdjust has no letter for {types}.", count=foreign.sum())
        rows = np.flatnonzero(wanted & ~foreign)
        return rows[np.argsort(lead[rows], kind="stable")]

    def _statistics(self, at: Ints | Flags) -> tuple[Floats, Floats]:
        """N-stat and Pelzer's reliability."""
        of_residual = np.where(self._of_residual[at] == 0, np.inf, self._of_residual[at])
        reliability = self._sigma[at] / of_residual
        stable = (reliability > 0) & (reliability <= _STABLE)
        return self._residual[at] / of_residual, np.where(stable, reliability, UNRELIABLE)

    def totals(self) -> tuple[int, float]:
        """The number of potential outliers, and the global reliability."""
        n_stat, reliability = self._statistics(self._counted)
        stable = reliability[reliability < UNRELIABLE]
        overall = float(np.sqrt(max(float(np.mean(stable**2 - 1)), 0.0))) if len(stable) else UNRELIABLE
        return int((abs(n_stat) > LINE_95).sum()), overall

    def write(self, file: BinaryIO) -> None:
        subject, own, state = self._subject, self._own, self._subject.result.state
        ends = own.ends[self._order]
        names = padded(pa.concat_arrays([subject.names(ends[ends >= 0]), pa.array([""])]), NAME_WIDTH)
        reductions = Reductions(state)
        file.write(heading("Adjusted Measurements", _COLUMNS, len(_COLUMNS) + 1))
        write_lines(file, len(self._order), lambda some: self._lines(self._order[some], names, reductions))
        file.write(b"\n")

    def _lines(self, rows: Ints, names: pa.StringArray, reductions: Reductions) -> list[pa.Array | str]:
        own = self._own
        kind, ends, visits, is_angle = own.kind[rows], own.ends[rows], reductions.ends[rows], self._earlier[rows] >= 0
        backs = self._earlier[rows[is_angle]]
        ends[is_angle, 2], visits[is_angle, 2] = own.ends[backs, 1], reductions.ends[backs, 1]
        reduction = reductions.of(np.where(is_angle, CODE["angle"], kind), visits, own.sight[rows])
        ends = np.where((is_angle | (kind == CODE["angle"]))[:, None], ends[:, [0, 2, 1]], ends)
        ends[is_angle, :2] = -1

        line = np.repeat(np.arange(len(rows)), own.size[rows])
        component = np.arange(len(line)) - starts(own.size[rows])[line]
        at, kind, letter = self._start[rows][line] + component, kind[line], self._letter[rows][line]
        of_point = np.where(letter == ord("Y"), _OF_POINT[kind], ord(" "))
        letter = np.where(of_point == ord(" "), letter, LETTER_OF_KIND[kind])  # PynAdjust fails on Y with angles
        sheet = Sheet(len(line), len(_COLUMNS) + 1 - _NAMES_END)
        sheet.text(np.where(own.size[rows][line] == 3, ord("X") + component, of_point).astype(np.uint8), 4)
        sheet.skip(1)
        angular = np.flatnonzero(per_kind("angular")[kind])
        for values in (self._observed[at], self._adjusted[at]):
            sheet.fixed(values, 19)
            sheet.spaced(values[angular], 19, 4, angular)
        sheet.fixed(self._residual[at], 12)
        for sigma in (self._sigma, self._of_adjusted, self._of_residual):
            sheet.fixed(sigma[at], 13)
        n_stat, reliability = self._statistics(at)
        sheet.fixed(n_stat, 11, 2)
        sheet.fixed(reliability, 12, 2)
        sheet.fixed(reduction[line], 14)
        sheet.text(np.where(abs(n_stat) > LINE_95, ord("*"), ord(" ")).astype(np.uint8), 12)
        sheet.text(b"\n")

        first = Sheet(len(line), 2)
        first.text(np.where(is_angle[line], ord(" "), letter).astype(np.uint8))
        stations = [names.take(column[line] % len(names)) for column in ends.T]
        return [first.strings(), *stations, self._with_heads(sheet.strings(), rows[line])]

    def _with_heads(self, figures: pa.StringArray, rows: Ints) -> pa.StringArray:
        """The first direction of a set has only the number of its angles."""
        heads = self._is_head[rows]
        counts, which = np.unique(self._angle_count[rows[heads]], return_inverse=True)
        place = np.arange(len(rows))
        place[heads] = len(rows) + which
        texts = pa.array([f"   {count:<2}\n" for count in counts], pa.string())
        return pa.concat_arrays([figures, texts]).take(place) if heads.any() else figures
