"""Saying what probably happened, in a surveyor's words and with its size."""

from functools import cached_property

import numpy as np

from bignet._errors import Notice, counted, some
from bignet._jit import Floats, Ints
from bignet.cleaning.verdicts import Mistake, Verdict
from bignet.equations.moving import Tracks
from bignet.frames.reframing import coordinate_epochs
from bignet.geodesy.angles import ARCSECONDS_PER_RADIAN, wrap
from bignet.models.geometry import Geometry
from bignet.network.kinds import CODE, KINDS
from bignet.network.tables import MOST_NAMED, Observations
from bignet.quality.misclosures import modelled
from bignet.solving.fit import Fit

KINDS_OF_FINDING = ("probable_blunder", "suspect_control")
_TOLD = 20  # findings that get their own text; the rest are counted
_RIVALS_TOLD = 3
_CANDIDATES = 300  # the nearest stations, among which a wrong name's true one is sought
_GROSS_SIGMAS = 50.0
_AXES = (("east", "west"), ("north", "south"), ("up", "down"))


def findings_of(fit: Fit, verdicts: list[Verdict]) -> list[Notice]:
    """The largest first. Suspect control always gets its own."""
    judged = sorted((each for each in verdicts if each.explanations), key=lambda each: -each.q)
    blunders = [each for each in judged if not each.control]
    told, rest = [each for each in judged if each.control] + blunders[:_TOLD], blunders[_TOLD:]
    if not told:
        return []
    rest_rows = np.concatenate([np.zeros(0, int), *(each.rows for each in rest)])[:MOST_NAMED]
    teller = _Teller(fit, np.unique(np.concatenate([rest_rows, *(each.concerned for each in told)])))
    notices = [teller.finding(each) for each in told]
    if rest:
        text = f"Probable blunders, smaller than those above: {len(rest):,} more, in {some(teller.ids(rest_rows), 5)}."
        notices.append(Notice("probable_blunder", text, "finding", len(rest), observations=teller.ids(rest_rows)))
    return notices


def metres(value: float) -> str:
    return f"{abs(value):,.{3 if abs(value) < 1 else 2}f} m"


def _angle(arcseconds: float) -> str:
    if (size := abs(arcseconds)) >= 300:
        return f"{size / 3600:.4f}°"
    return f"{size:.{1 if size >= 0.5 else 5}f}″"  # 0.00003″ of latitude is a millimetre


def _shift(axes: tuple[int, ...], size: Floats) -> str:
    parts = zip(axes, size.tolist(), strict=True)
    return ", ".join(f"{metres(value)} {_AXES[axis][value < 0]}" for axis, value in parts)


class _Teller:
    def __init__(self, fit: Fit, rows: Ints) -> None:
        problem = fit.store.problem_of(rows, fit.problem)
        self._rows, self._tables, self._refraction = rows, problem.stated, problem.options.refraction
        self._observations: Observations = problem.stated.observations
        self._xyz, self._set_of = fit.estimate.xyz, fit.unknowns.set_of[rows]
        self._tracks = Tracks(problem.stated, fit.unknowns, self._xyz, fit.estimate.extra)
        self._is_held = problem.stated.stations.held

    def ids(self, rows: Ints) -> list[str]:
        return list(self._observations.ids.take(np.searchsorted(self._rows, rows)).to_pylist())

    def _name(self, station: int) -> str:
        return str(self._tables.stations.ids[station])

    def finding(self, verdict: Verdict) -> Notice:
        likeliest, *rivals = verdict.explanations
        rivals.sort(key=lambda own: all(each.kind != "control" for each in own))  # suspect control is always told
        stories = [" and ".join(map(self._story, own)) for own in [likeliest, *rivals][:_RIVALS_TOLD]]
        text = "; or, about as likely, ".join(stories)
        if (untold := len(verdict.explanations) - len(stories)) > 0:
            text += f"; or one of {counted(untold, 'other cause')}"
        first = int(np.searchsorted(self._rows, verdict.explanations[0][0].rows[0]))
        if verdict.control:
            names = list(dict.fromkeys(self._name(each.station) for each in verdict.control))
            heading = "Suspect control" + " or blunder" * all(each.kind != "control" for each in likeliest)
            whose = "Its" if len(verdict.explanations) == 1 else "The control's"
            text = f"{heading}: {text}. {whose} coordinates are used as given."
            return Notice("suspect_control", text, "finding", stations=names, observations=self.ids(verdict.rows))
        ends = self._observations.ends[np.searchsorted(self._rows, verdict.concerned)]
        return Notice(
            "probable_blunder", f"Probable blunder: {text}.", "finding",
            source=str(self._observations.source[first]), row=self._observations.row[first],
            stations=self._tables.stations.names(np.unique(ends[ends >= 0])), observations=self.ids(verdict.concerned),
        )  # fmt: skip

    def _story(self, mistake: Mistake) -> str:
        members = np.searchsorted(self._rows, mistake.rows)
        station, ids = self._name(mistake.station), f"({some(self.ids(mistake.rows), 4)})"
        if mistake.kind == "control":
            return f"the observations put {station} {_shift(mistake.axes, mistake.size)} of its given position"
        if len(members) == 1 and not mistake.axes:
            return self._single(mistake, members)
        session = self._observations.session[members[0]].as_py()
        when = "" if session is None else f" in session {session}"
        a, b = (self._name(end) for end in self._observations.ends[members[0], :2])
        if mistake.kind in ("height", "target height"):
            is_gnss = self._observations.size[members[0]] == 3
            what = "antenna" if is_gnss else "instrument" if mistake.kind == "height" else "target"
            seen = f" from {a}" * (what == "target")
            level = "higher" if mistake.size[0] > 0 else "lower"
            return f"the {what} at {station}{seen}{when} was {metres(mistake.size[0])} {level} than stated {ids}"
        if mistake.kind == "session":
            return f"{f'session {session}' if when else 'a correlated cluster'} does not fit {ids}"
        suspects = [mistake.station] if mistake.station >= 0 else self._observations.ends[members[0], 1::-1].tolist()
        renamed = self._renamed(mistake, members, suspects)
        if mistake.kind in ("sight", "line"):
            what = f"the sight from {a} to {b}" if mistake.kind == "sight" else f"the line between {a} and {b}"
            return f"{what}{when} {ids} {renamed or 'does not fit'}"
        off = f"stood {_shift(mistake.axes, mistake.size)} of the mark" if mistake.axes else "does not fit"
        return f"the set-up at {station}{when} {ids} {renamed or off}"

    def _single(self, mistake: Mistake, members: Ints) -> str:
        observations, member, error = self._observations, members[0], mistake.size
        kind, ends = KINDS[observations.kind[member]], observations.ends[member]
        where = f"from {self._name(ends[0])} to {self._name(ends[1])}" if kind.ends > 1 else f"of {self._name(ends[0])}"
        noun = "baseline" if kind.name == "gnss" else kind.name.replace("_", " ")
        subject = f"{observations.ids[member]}, the {noun} {where},"
        if kind.size == 3:
            amount = f"is out by {_shift((0, 1, 2), self._axes_at(ends[0]) @ error)}"
        else:
            size = _angle(error[0]) if kind.angular else metres(error[0])
            if kind.angular and kind.ends == 1:  # a latitude or longitude, of which an arcsecond is some 30 m
                size = f"{abs(error[0]):.5f}″"
            amount = f"is {size} too {'large' if error[0] > 0 else 'small'}"
        if mistake.sigmas[0] < _GROSS_SIGMAS:
            return f"{subject} {amount}"
        value = observations.values[member, : kind.size] * (3600 if kind.angular else 1)
        tolerance = np.linalg.norm(error) * max(10 / mistake.sigmas[0], 0.002)

        def is_error(expected: Floats | float) -> bool:
            apart = error - expected
            return bool(np.linalg.norm(wrap(apart, 360 * 3600) if kind.angular else apart) < tolerance)

        if kind.name in ("direction", "angle") and is_error(180 * 3600):
            return f"{subject} was read on the other face, 180° out"
        if kind.name == "angle" and is_error(2 * value):
            return f"{subject} {amount}, as if back and to are swapped"
        swapped = {"gnss": 2 * value, "level": 2 * value, "vertical_angle": 2 * value, "zenith": 2 * value - 180 * 3600}
        swapped |= dict.fromkeys(("azimuth", "geodetic_azimuth"), np.array([180 * 3600.0]))
        if kind.name in swapped and is_error(swapped[kind.name]):
            return f"{subject} {amount}, as if from and to are swapped"
        renamed = self._renamed(mistake, members, ends[: kind.ends][::-1].tolist())
        return f"{subject} {amount}" + (f", and {renamed}" if renamed else "")

    def _axes_at(self, station: int) -> Floats:
        return Geometry.at(self._tables.space, self._xyz[[station]], np.zeros((1, 3))).axes[0]

    def _renamed(self, mistake: Mistake, members: Ints, suspects: list[int]) -> str:
        """'fits P17 in place of P3', if just one other station makes these observations fit."""
        if mistake.sigmas.max() < _GROSS_SIGMAS:
            return ""
        own = self._observations.take(members)
        for wrong in suspects:
            others = own.ends[(own.ends >= 0) & (own.ends != wrong)]
            candidates = np.setdiff1d(self._near(own, wrong, others), own.ends)
            if not len(candidates):
                continue
            before, *after = self._misfits(mistake, members, own, wrong, np.r_[wrong, candidates])
            best, *rest = np.argsort(after)[:2].tolist()
            # One number agrees with some station by chance, so it must agree closely, and no other nearly.
            tolerance, apart = (4.0, 25) if own.size.sum() == 1 else (max(10.0, 0.01 * before), 3)
            if after[best] < tolerance and all(after[other] > apart * tolerance for other in rest):
                return f"fits {self._name(candidates[best])} in place of {self._name(wrong)}"
        return ""

    def _near(self, own: Observations, wrong: int, others: Ints) -> Ints:
        """The stations around where a baseline ends, or else around the observations' other end."""
        place = self._xyz[others[0] if len(others) else wrong]
        if own.kind[0] == CODE["gnss"]:
            place = place + own.values[0] * (1 if own.ends[0, 1] == wrong else -1)
        apart = self._squares - 2 * (self._centred @ (place - self._xyz[0]))
        return np.argpartition(apart, min(_CANDIDATES, len(apart) - 1))[: _CANDIDATES + 1]

    @cached_property
    def _centred(self) -> Floats:
        return self._xyz - self._xyz[0]

    @cached_property
    def _squares(self) -> Floats:
        return np.einsum("ij,ij->i", self._centred, self._centred)

    def _misfits(self, mistake: Mistake, members: Ints, own: Observations, wrong: int, stations: Ints) -> list[float]:
        """The root mean square misclosure in sigmas, with each of the `stations` in place of the `wrong` one."""
        tables, known = self._tables, np.union1d(stations, own.ends[own.ends >= 0])
        found, turning = [], []
        for k, epoch in enumerate(coordinate_epochs(own)):
            if not k or self._tracks.motion:
                places = self._tracks.at(known, np.full(len(known), epoch))
                geometry = Geometry.at(tables.space, places, tables.stations.geoid[known])
            ends = np.searchsorted(known, np.where(own.ends[k] == wrong, stations[:, None], own.ends[k]))
            miss = modelled(tables.space, geometry, own, np.full(len(stations), k), self._refraction, ends)[0]
            unit = ARCSECONDS_PER_RADIAN if KINDS[own.kind[k]].angular else 1.0
            sigma = (own.sigma[k] if own.size[k] == 1 else np.sqrt(own.covariance[k, [0, 3, 5]].max())) / unit
            if own.kind[k] != CODE["direction"]:
                found.append(miss / sigma)
            elif mistake.station == wrong:  # the set-up has an orientation of its own, which its first direction gives
                turning.append(miss)
                found.append(wrap(miss - turning[0]) / sigma)
            else:  # the orientation is whatever leaves the estimated error
                error = mistake.size[own.size[:k].sum()] / unit
                found.append(wrap(miss - miss[0] - error) / sigma)
        return list(np.nan_to_num(np.sqrt(np.mean(np.hstack(found) ** 2, axis=1)), nan=np.inf))
