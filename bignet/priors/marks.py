"""Marks by which shared observations are recognised in results and priors, so that none counts twice."""

import numpy as np
import xxhash

from bignet.network.tables import Observations


def content_marks(observations: Observations) -> set[str]:
    """A hash of the values that each input file has switched on."""
    codes = observations.source.indices.to_numpy()
    values = [observations.values[(codes == code) & observations.enabled, 0] for code in np.unique(codes)]
    return {xxhash.xxh3_64(np.sort(own).tobytes()).hexdigest() for own in values if len(own)}
