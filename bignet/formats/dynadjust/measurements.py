"""DynAdjust's measurements as rows of the observations and covariances tables."""

from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xxhash

from bignet._errors import counted
from bignet._jit import Flags, Floats, Ints
from bignet.formats.cells import tidy
from bignet.formats.dynadjust.notes import read_notes
from bignet.formats.dynadjust.records import TYPES, VECTORS, Members, chosen, unpacked
from bignet.frames.joining import frame_moves
from bignet.geodesy.angles import ARCSECONDS_PER_RADIAN
from bignet.geodesy.ellipsoid import Ellipsoid
from bignet.linalg.indexing import spans, starts
from bignet.network.build import BATCH_ROWS
from bignet.network.kinds import AXES, CODE, COVARIANCE_COLUMNS, per_kind
from bignet.network.names import may_repeat
from bignet.network.parsing.batch import Batch
from bignet.network.tables import first_occurrence, flags, lookup, nullable

Locate = Callable[[pa.StringArray], Floats]  # latitudes and longitudes in radians, or NaN

_KIND = np.zeros(256, np.int8)
_KIND[[ord(letter) for letter in TYPES]] = [CODE[name] for name in TYPES.values()]
_NO_SCALE = 1e-5  # DynAdjust takes a scale this near to 1 for none
_UPPER = np.triu_indices(3)
_SYMMETRIC = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])


class Measurements:
    """A point given by latitude, longitude and height becomes three correlated observations of just those.

    That needs no geoid and no linearisation. Every other member becomes one observation.
    """

    def __init__(
        self, members: Members, space: Ellipsoid, locate: Locate, taken_ids: pa.StringArray, v_scale_twice: bool = False
    ) -> None:
        self._members, self._labels = members, members.labels
        self._names = [tidy(members.labels.text(name)) for name in ("first", "second", "third")]
        self._geographic, self._ellipsoidal = self._coordinate_types()
        size = np.where(self._geographic, 3, 1)
        self._first = starts(size)
        self._member = np.repeat(np.arange(len(size)), size)
        self._part = np.arange(len(self._member)) - self._first[self._member]
        self._vectors = np.flatnonzero(members.of(VECTORS))
        self._scales = self._stated_scales()
        self._scaling = self._scalings(space, locate, v_scale_twice)
        own = members.terms[self._vectors][:, _SYMMETRIC]
        self._own = self._scaled(self._vectors, own, self._vectors)
        self.ids, self.made_id = self._ids(taken_ids)
        self._noted = self._notes()
        self._noted_dates = self._noted.pop("observed", None)
        if "id" in self._noted:
            self.made_id &= flags(self._noted["id"].is_null())
            self.ids = pc.coalesce(self._noted.pop("id"), self.ids)

    def _coordinate_types(self) -> tuple[Flags, Flags]:
        members, point = self._members, self._members.of("Y")
        if not point.any():
            return point, point
        coords = self._labels.text("coords").fill_null("XYZ")
        found = lookup(coords, pa.array(["LLH", "LLh", "XYZ", "xyz"]))[members.head]
        first = members.head == np.arange(len(point))
        self._labels.fault(point & first & (found < 0), "a point cluster is in XYZ, LLH or LLh, not {!r}", coords)
        if count := int((point & first & (found == 1) & ~members.off()).sum()):
            self._labels.faults.warn(
                "differs_from_dynadjust",
                f"{self._labels.label} has {counted(count, 'point cluster')} in LLh, read as latitude, longitude and "
                "ellipsoidal height. DynAdjust 1.2.8 converts only those in LLH, so its answer may differ.",
                source=self._labels.name,
                count=count,
            )
        return point & np.isin(found, (0, 1)), point & (found == 1)

    def _stated_scales(self) -> Floats:
        scales = self._members.scales
        self._labels.fault((scales < 0).sum(1) > 0, "a variance scale must not be negative")
        return np.where(scales > 0, scales, 1.0)[self._members.head]  # blank and 0 both mean none

    def baseline_scales(self) -> Floats | None:
        """For each observation, NaN unless it is a baseline. None if no baseline is scaled."""
        baseline = self._members.of("GX")
        if (self._scales[baseline] == 1).all():
            return None
        return np.where(baseline[:, None], self._scales, np.nan)[self._member]

    def _v_scales(self, twice: bool) -> Floats:
        """DynAdjust 1.2.8 multiplies a baseline's P, L and H scales by V, and its covariance by V as well."""
        members, labels, differs = self._members, self._labels, abs(self._scales - 1) > _NO_SCALE
        both = members.of("GX") & differs[:, 0] & differs[:, 1:].any(1)
        if count := int((used := both & ~members.off()).sum()):
            how = "twice, as in DynAdjust 1.2.8."
            if not twice:
                how = "once. DynAdjust 1.2.8 applies it twice, so its answer differs; --v-scale-twice reproduces that."
            labels.faults.warn(
                "v_scale",
                f"{labels.label} has {counted(count, 'baseline')} with both a V scale and P, L or H scales. "
                f"V is applied {how}",
                source=labels.name,
                row=labels.row[used.argmax()],
                count=count,
            )
        return np.where(both & twice, self._scales[:, 0] ** 2, self._scales[:, 0])

    def _scalings(self, space: Ellipsoid, locate: Locate, v_scale_twice: bool) -> tuple[Floats, Ints, Floats]:
        """The scale of each member's variances, and for those that need more, the matrix S in S C Sᵀ."""
        members, scales = self._members, self._scales
        rows = np.flatnonzero((scales[:, 1:] != 1).any(1) & members.of(VECTORS) | self._geographic)
        roots, geographic = np.sqrt(scales[rows, 1:]), self._geographic[rows]
        place = locate(self._names[0].take(rows))
        place = np.where(np.isnan(place), locate(self._names[1].take(rows)), place)
        with np.errstate(all="ignore"):
            place = np.where(members.of("Y")[rows, None], space.to_geodetic(members.vectors[rows])[:, :2], place)
        lost = np.zeros(len(scales), np.bool_)
        lost[rows] = np.isnan(place[:, 0]) & members.of("GX")[rows]
        self._labels.fault(
            lost, "scales for north, east and up need a position: list one of its ends in a station file"
        )
        axes = space.local_frames(*np.nan_to_num(place).T)[:, [1, 0, 2]]
        matrices = axes.transpose(0, 2, 1) @ (roots[:, :, None] * axes)
        units = np.array([ARCSECONDS_PER_RADIAN, ARCSECONDS_PER_RADIAN, 1.0])
        matrices[geographic] = (roots[geographic] * units)[:, :, None] * np.eye(3)
        slot = np.full(len(scales), -1)
        slot[rows] = np.arange(len(rows))
        with np.errstate(over="ignore"):
            return self._v_scales(v_scale_twice), slot, matrices

    def _scaled(self, left: Ints, blocks: Floats, right: Ints) -> Floats:
        factor, slot, matrices = self._scaling
        with np.errstate(all="ignore"):
            blocks, own = blocks * factor[left, None, None], slot[left] >= 0
            blocks[own] = matrices[slot[left[own]]] @ blocks[own] @ matrices[slot[right[own]]].transpose(0, 2, 1)
        return blocks

    def _places(self) -> pa.StringArray:
        """Line numbers, or where an XML file has several measurements on a line, their count."""
        row = self._labels.row
        return pa.array(row if (np.diff(row) > 0).all() else np.arange(1, len(row) + 1)).cast(pa.string())

    def _ids(self, taken: pa.StringArray) -> tuple[pa.StringArray, Flags]:
        ids = self._labels.text("id")
        if ids.null_count < len(ids) and may_repeat(pa.concat_arrays([taken, ids.drop_null()])):
            first = first_occurrence(ids)
            again = ((np.bincount(first)[first] > 1) | (lookup(ids, taken) >= 0)) & flags(ids.is_valid())
            count, name = counted(int(again.sum()), "measurement"), self._labels.label
            self._labels.faults.warn(
                "made_ids", f"{name} has {count} whose id is not unique; these are named by their line.", source=name
            )
            ids = pc.if_else(again, None, ids)
        made = flags(ids.is_null())[self._member]
        ids = pc.coalesce(ids, pc.binary_join_element_wise(self._labels.label, self._places(), ":"))
        if self._geographic.any():
            suffix = chosen(["", ":lat", ":lon", ":h"], (self._part + 1) * self._geographic[self._member])
            ids = pc.binary_join_element_wise(ids.take(self._member), suffix, "")
        return ids, made

    def _sets(self) -> pa.StringArray:
        """With a digest of the readings, or sets of two files with one name could share an orientation."""
        members, cluster = self._members, self._labels.text("cluster")
        digest = xxhash.xxh32_hexdigest(np.nan_to_num(members.scalars[:, 0]).tobytes())
        place = pc.binary_join_element_wise(self._places(), digest, "@")
        label = pc.coalesce(pc.binary_join_element_wise(cluster, place, "/"), pc.if_else(members.of("D"), place, None))
        return label.take(members.head)

    def _notes(self) -> dict[str, pa.Array]:
        members, (heads, texts) = self._members, self._members.notes
        if not len(heads):
            return {}
        count = np.bincount(heads, minlength=len(members.head))
        bad = (count > 0) & (count != np.bincount(members.head[self._member], minlength=len(count)))
        if not bad.any():
            found = read_notes(texts, spans(self._first[:-1], count), len(self._member))
            if isinstance(found, dict):
                return found
            bad[heads[found]] = True
        self._labels.fault(bad, "its bignet comments are damaged, or are not one for each observation; delete them")
        return {}

    def _frames_and_epochs(self, frame: str, epoch: str) -> tuple[pa.StringArray, pa.StringArray, pa.StringArray]:
        """A vector's frame if it is not the file's, each date, and the epoch of coordinates if that is another."""
        members, labels = self._members, self._labels
        frames, epochs, observed = (labels.text(name).take(members.head) for name in ("frame", "epoch", "observed"))
        if self._noted_dates is not None:
            observed = pc.coalesce(observed, self._noted_dates.take(self._first[:-1]))
        frames = pc.if_else(members.of(VECTORS) & flags(pc.not_equal(frames, frame)), frames, None)
        dates = pc.coalesce(observed, epochs)
        if frames.null_count == len(frames) == observed.null_count:
            return frames, dates, frames
        # As in DynAdjust, a vector in a frame of its own still takes the file's epoch. In a frame that is fixed to its
        # plate the epoch is only a name, and the date says more.
        names = frames.fill_null(frame).dictionary_encode()
        moves = np.array([frame_moves(name) for name in names.dictionary.to_pylist()])[names.indices.to_numpy()]
        undated = flags(frames.is_valid()) & flags(dates.is_null())
        epochs = epochs.fill_null(epoch) if epoch else epochs
        apart = per_kind("framed")[_KIND[members.letter]] & moves & flags(pc.not_equal(epochs, dates))
        return frames, dates, pc.if_else(undated | apart, epochs, None)

    def observations(self, frame: str, epoch: str) -> Batch:
        """`frame` and `epoch` are the file's, which rows need not repeat."""
        members, labels, member, part = self._members, self._labels, self._member, self._part
        geographic, vector = self._geographic[member], members.of(VECTORS)
        kind = _KIND[members.letter][member]
        heights = np.where(self._ellipsoidal[member], CODE["ellipsoid_height"], CODE["height"])
        kind = np.where(geographic, np.choose(part, [CODE["latitude"], CODE["longitude"], heights]), kind)
        terms, scalars = np.full((len(vector), 6), np.nan), members.scalars[member]
        terms[self._vectors] = self._own[:, *_UPPER]
        if geographic.any():
            angles = [unpacked(labels, column, self._geographic) for column in members.vectors.T[:2]]
            points = np.column_stack([*angles, members.vectors[:, 2]])
            variance = terms[member[geographic], _SYMMETRIC.diagonal()[part[geographic]]]
            scalars[geographic, 0] = points[member[geographic], part[geographic]]
            scalars[geographic, 1] = np.sign(variance) * np.sqrt(abs(variance))

        def spread(column: pa.Array) -> pa.Array:
            return column.take(member) if len(member) > len(vector) else column

        (first, second, third), angle = self._names, members.of("A")
        frames, dates, frame_epochs = self._frames_and_epochs(frame, epoch)
        columns = {
            "id": self.ids,
            "type": chosen(list(CODE), kind),
            "from": spread(first),
            "to": spread(pc.if_else(angle, third, second)),
            "back": spread(pc.if_else(angle, second, third)),
            **dict(zip(("value", "sigma", "hi", "ht"), map(nullable, scalars.T), strict=True)),
            **{
                prefix + axis: spread(nullable(column))
                for prefix in ("d", "")
                for axis, column in zip(AXES, members.vectors.T, strict=True)
            },
            **{name: spread(nullable(column)) for name, column in zip(COVARIANCE_COLUMNS, terms.T, strict=True)},
            "set": spread(self._sets()),
            "group": spread(labels.text("source").take(members.head)),
            "enabled": pa.array(~members.off()[member]),
            "frame": spread(frames),
            "epoch": spread(dates),
            **({"frame_epoch": spread(frame_epochs)} if frame_epochs.null_count < len(frame_epochs) else {}),
        }
        # A note only adds digits to a field, so the field counts if someone has changed it.
        angular = per_kind("angular")[kind]
        rounding = {"value": np.where(angular, 3e-9, 1e-6), "sigma": 1e-3 * scalars[:, 1], "hi": 1e-4, "ht": 1e-4}
        for key, noted in self._noted.items():
            if key in rounding:
                changed = flags(pc.greater(pc.abs(pc.subtract(noted, columns[key])), rounding[key]))
                noted = pc.if_else(changed, None, noted)
            columns[key] = pc.coalesce(noted, columns.get(key, noted))
        return Batch(labels.name, labels.row[member], pa.record_batch(columns), labels.faults, labels.label)

    def covariances(self) -> Iterator[Batch]:
        left, right = self._members.pairs()
        step = BATCH_ROWS // 9
        for at in range(0, len(left), step):
            own = slice(at, at + step)
            blocks = self._scaled(left[own], self._members.blocks[own].reshape(-1, 3, 3), right[own])
            yield self._pairs(left[own], blocks, right[own])
        points = self._geographic[self._vectors]
        if points.any():
            yield self._pairs(self._vectors[points], np.triu(self._own[points], 1), self._vectors[points])

    def _pairs(self, left: Ints, blocks: Floats, right: Ints) -> Batch:
        block, *components = np.nonzero(blocks)
        columns, geographic = {"covariance": pa.array(blocks[block, *components])}, self._geographic[left[block]]
        for side, member, component in zip(("first", "second"), (left[block], right[block]), components, strict=True):
            columns[side] = self.ids.take(self._first[member] + component * geographic)
            columns[f"{side}_component"] = chosen([*AXES, None], np.where(geographic, 3, component))
        labels = self._labels
        return Batch(labels.name, labels.row[left[block]], pa.record_batch(columns), labels.faults, labels.label)
