import numpy as np
import pytest
from numpy.testing import assert_allclose

import bignet
from tests.support.moving import EPOCH, Campaigns, assert_same, moving_network, until, velocities
from tests.support.networks import Rows, table, xyz

MOVING = {"velocities": True, "epoch": EPOCH}


def campaign(late):
    return bignet.from_tables(None, table(late.observations))


@pytest.mark.parametrize("split", [2010, 2020], ids=["one campaign", "two campaigns"])
def test_a_prior_and_a_campaign_equal_the_whole(split, tmp_path):
    rows = moving_network(1)._replace(covariances=[])
    early, late = until(rows, split)
    early.adjust(**MOVING).export(tmp_path / "prior.parquet")
    bignet.adjust(campaign(late), priors=[tmp_path / "prior.parquet"], **MOVING).save(tmp_path / "joined")
    joined = bignet.load(tmp_path / "joined")
    assert_same(joined, rows.adjust(**MOVING), 5e-6)
    assert_same(joined.update(scale_sigma={"gnss": 1.0}), joined)
    with pytest.raises(bignet.InputError, match="needs --velocities"):
        bignet.adjust(campaign(late), priors=[tmp_path / "prior.parquet"])


def test_a_prior_of_some_stations_serves_at_another_epoch(tmp_path):
    survey = Campaigns(3, 5)
    survey.at(2005.0).observe_all("gnss").at(2010.0).observe_all("gnss")
    survey.at(2022.0).observe_at_random(["gnss"] * 4, ["S0", "S1", "S2"])
    rows = survey.rows()
    rows.stations[0]["epoch"] = EPOCH
    early, late = until(rows, 2020)
    options = {"velocities": True, "tie_velocity": ["S1=S2"]}
    early.adjust(epoch=2000.0, **options).export(tmp_path / "prior.parquet", stations=["S0", "S2", "S1"])
    joined = bignet.adjust(campaign(late), priors=[tmp_path / "prior.parquet"], **MOVING)
    assert_same(joined, rows.adjust(epoch=EPOCH, **options), 5e-6)


def test_static_priors_of_two_epochs_give_velocities(tmp_path):
    survey = Campaigns(5, 4)
    survey.velocity["S0"][:] = 0
    survey.at(2005.0).observe_all("gnss").at(2020.0).observe_all("gnss")
    rows, paths = survey.rows(given=[]), [tmp_path / "early.parquet", tmp_path / "late.parquet"]
    for part, epoch, path in zip(until(rows, 2010), (2005.0, 2020.0), paths, strict=True):
        Rows(rows.stations, part.observations, []).adjust(frame="ITRF2020", epoch=epoch).export(path)
    joined, whole = bignet.adjust(None, priors=paths, **MOVING), rows.adjust(**MOVING)
    assert_allclose(xyz(joined), xyz(whole), rtol=0, atol=1e-6)
    assert_allclose(velocities(joined), velocities(whole), atol=1e-7)
    assert np.isclose(joined.summary["vtpv"], whole.summary["vtpv"], rtol=1e-4)
