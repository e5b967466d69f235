"""A down-weighting is the same whichever road led to it."""

import pytest
from numpy.testing import assert_allclose

from tests.support.history import noisy
from tests.support.networks import Rows, Survey


def factors(solution):
    return {
        row["observation"]: row["value"] for row in solution.decisions.to_pylist() if row["action"] == "down_weight"
    }


@pytest.mark.parametrize("seed", [1, 2])
def test_a_factor_follows_the_blunder_without_jumps(seed):
    survey = Survey(seed, 5, deflected=False)
    *inner, spur = survey.names
    lines = [(a, b) for a in inner for b in inner if a < b] + [(inner[0], spur), (inner[1], spur)]
    observations = [noisy(survey.observe("gnss", *line), survey.rng) for line in lines]
    observations += [noisy(survey.observe("slope_distance", *line), survey.rng) for line in lines[:4]]
    stations = [survey.marks[name].row | {"fix": "enu" * (name == inner[0])} for name in survey.names]
    found = []
    for blunder in (0.3, 0.3001, 0.3002):
        first = [row | {"dx": row["dx"] + blunder} if k == 7 else row for k, row in enumerate(observations)]
        fresh = factors(Rows(stations, first, []).adjust(robust=True))
        earlier = Rows(stations, first[:-2], []).adjust(robust=True)
        later = earlier.update(Rows([], first[-2:], []).network(), robust=True)
        assert len(fresh) == 2
        assert factors(later) == pytest.approx(fresh, rel=5e-5)
        assert factors(later.update(robust=True)) == factors(later)
        found.append(max(fresh.values()))
    assert found[1] > found[0]
    assert_allclose(found[2] - found[1], found[1] - found[0], rtol=0.1)
