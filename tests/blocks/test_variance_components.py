"""One driver estimates variance components, in one process or in blocks."""

import pytest
from numpy.testing import assert_allclose

import bignet
from tests.support.networks import columns


def assert_same_components(found, expected):
    for own, other in zip(*(each.summary["variance_components"] for each in (found, expected)), strict=True):
        assert own.pop("group") == other.pop("group")
        assert own == pytest.approx(other, rel=1e-5)
    assert_allclose(columns(found.stations, *"xyz"), columns(expected.stations, *"xyz"), rtol=0, atol=1e-6)
    for table, names in (("stations", ("sd_e", "sd_u")), ("observations", ("sigma", "stated_sigma"))):
        assert_allclose(*(columns(getattr(each, table), *names) for each in (found, expected)), rtol=1e-5)


def test_four_blocks_give_the_components_of_one_process(scheduler, tmp_path):
    network = bignet.simulate(500)[0]
    options = {"variance_components": True, "weights": [{"type": "slope_distance", "constant": 0.001, "ppm": 0.5}]}
    whole = bignet.adjust(network, **options)
    assert max(abs(each["factor"] - 1) for each in whole.summary["variance_components"]) > 0.5
    bignet.adjust(network, blocks=4, scheduler=scheduler, **options).save(tmp_path)
    blocked = bignet.load(tmp_path)
    assert blocked.summary["blocks"]["count"] == 4
    assert_same_components(blocked, whole)

    changes = {"remove": ["m3", "m400"], "variance_components": True}
    assert_same_components(blocked.update(scheduler=scheduler, **changes), whole.update(**changes))
