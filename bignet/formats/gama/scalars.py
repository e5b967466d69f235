"""The observed numbers of a file as columns with one covariance matrix, brought to bignet's conventions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse
from numpy.typing import NDArray

from bignet._jit import Flags, Floats, Ints
from bignet.formats.gama.document import Document, Scalar
from bignet.geodesy.angles import ARCSECONDS_PER_RADIAN
from bignet.geodesy.space import Plane
from bignet.linalg.indexing import spans
from bignet.network.tables import repeated


@dataclass
class Scalars:
    source: pa.DictionaryArray
    row: Ints
    tag: NDArray[Any]
    names: list[pa.StringArray]  # from, to and back
    value: Floats
    heights: Floats  # hi and ht
    cluster: Ints
    extern: pa.StringArray
    matrix_row: Ints  # the line of its <cov-mat>, or 0
    face_right: Flags  # the zenith angles that were read so
    covariance: Any = None  # sparse and symmetric, in metres and arcseconds

    @classmethod
    def of(cls, document: Document) -> "Scalars":
        """Angles become clockwise, and zenith angles those of face left."""
        own: Any = Scalar(*zip(*document.scalars, strict=True)) if document.scalars else Scalar(*[()] * 13)  # type: ignore[arg-type]
        scalars = cls(
            repeated(document.source, len(own.line)),
            np.array(own.line, np.int32),
            np.array(own.tag, "U10"),
            [pa.array(names, pa.string()) for names in (own.at, own.to, own.back)],
            np.array(own.value, float),
            np.column_stack([own.hi, own.ht]),
            np.array(own.cluster, np.int64),
            pa.array(own.extern, pa.string()),
            np.zeros(len(own.line), np.int32),
            np.zeros(len(own.line), np.bool_),
        )
        levelling = document.sigma_apriori * np.sqrt(np.array(own.section_km, float))
        scalars._weigh(document, np.where(np.isnan(own.stdev), levelling, own.stdev))
        value, circular = scalars.value, scalars.are("direction", "angle", "azimuth")
        scalars.face_right = scalars.are("z-angle") & (value > 180) & (value <= 360)
        mirrored = circular & (not document.clockwise) | scalars.face_right
        value[mirrored] = 360 - value[mirrored]
        value[circular] %= 360
        scalars._transform(scipy.sparse.diags_array(np.where(mirrored, -1, 1) * np.array(own.unit, float)))
        return scalars

    def are(self, *tags: str) -> Flags:
        return np.isin(self.tag, tags)

    def _weigh(self, document: Document, stdev: Floats) -> None:
        """A <cov-mat> replaces the sigmas of its set."""
        count, faults = len(stdev), document.faults
        length = np.zeros(count, np.int64)
        for band in document.bands:
            own = slice(band.first, band.first + band.dim)
            self.matrix_row[own], length[own] = band.line, np.minimum(band.band + 1, np.arange(band.dim, 0, -1))
        values = np.concatenate([np.empty(0), *(band.values for band in document.bands)])
        every, alone = np.arange(count), self.matrix_row == 0
        upper = scipy.sparse.csr_array((values, (every.repeat(length), spans(every, length))), shape=(count, count))
        variance = np.where(alone, stdev**2, upper.diagonal())
        above = scipy.sparse.triu(upper, 1)
        self.covariance = (above + above.T + scipy.sparse.diags_array(variance)).tocsr()

        matrix_only = self.are("x", "y", "z", "dx", "dy", "dz")
        faults.rows(self, alone & matrix_only & ~self.are("y", "dy", "dz"), "its set needs a <cov-mat>")
        cause = "<{}> has no stdev, and neither a default, a dist nor a <cov-mat> gives one"
        faults.rows(self, alone & ~matrix_only & np.isnan(stdev), cause, self.tag.item)
        faults.rows(
            self, alone & (stdev <= 0), "<{}> has the stdev {:g}, which must be positive", self.tag.item, stdev.item
        )
        cause = "the <cov-mat> at row {} gives this the variance {:g}, which must be positive"
        faults.rows(self, ~alone & (variance <= 0), cause, self.matrix_row.item, variance.item)

    def _transform(self, jacobian: Any) -> None:
        self.covariance = (jacobian @ self.covariance @ jacobian.T).tocsr()

    def split_vectors(self, first: Ints, plane: Plane) -> None:
        """Make a distance, an azimuth and a height difference of each of these vectors, so that part can be used."""
        north, east, _ = plane.to_geodetic(self.value[first[:, None] + np.arange(3)]).T
        (x_north, x_east, _), (y_north, y_east, _) = plane.to_geodetic(np.eye(3)[:2])
        length = np.hypot(north, east)
        jacobian = scipy.sparse.eye_array(len(self.value), format="lil")
        for k, (by_north, by_east) in enumerate(((x_north, x_east), (y_north, y_east))):
            jacobian[first, first + k] = (north * by_north + east * by_east) / length
            jacobian[first + 1, first + k] = (north * by_east - east * by_north) / length**2 * ARCSECONDS_PER_RADIAN
        self._transform(jacobian.tocsr())
        self.value[first], self.value[first + 1] = length, np.degrees(np.arctan2(east, north)) % 360
        self.value[first + 2] += np.nan_to_num(self.heights[first]) @ [1.0, -1.0]
        for k, tag in enumerate(("distance", "azimuth", "dh")):
            self.tag[first + k], self.heights[first + k] = tag, np.nan
