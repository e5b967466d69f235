"""What follows an adjustment must see the stations where they were on the day: corrections, findings and listings."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bignet
from bignet.blocks.folder import Folder
from bignet.blocks.portions import Portion
from bignet.blocks.store import _portion_misclosures
from tests.support.moving import EPOCH, VELOCITY, Campaigns, assert_same, until
from tests.support.networks import table, xyz

ESTIMATED = {"velocities": True, "epoch": EPOCH}


def surveyed(*kinds, faster=1):
    survey = Campaigns(3, 5)
    survey.velocity = {name: faster * own for name, own in survey.velocity.items()}
    for epoch in (2005.0, 2010.0, 2016.0, 2024.0):
        survey.at(epoch).observe_all(*kinds)
    return survey


def without_velocity(row):
    return {name: value for name, value in row.items() if name not in VELOCITY}


def test_a_merger_keeps_the_velocity_of_the_held_station():
    rows = surveyed("gnss").rows()
    twice = rows._replace(
        stations=[*rows.stations, without_velocity(rows.stations[0]) | {"id": "X", "fix": ""}],
        observations=[
            row | {"from": "X"} if row["from"] == "S0" and row["epoch"] in (2005, 2024) else row
            for row in rows.observations
        ],
    )
    merged = twice.adjust(**ESTIMATED).update(rename={"S0": "X"}).update(rename={"X": "S0"})
    assert_same(merged, rows.adjust(**ESTIMATED))

    twice.stations[-1]["fix"] = "enu"
    with pytest.raises(bignet.InputError, match="held at different velocities"):
        twice.adjust(**ESTIMATED).update(rename={"S0": "X"})


def test_findings_end_with_the_velocity_that_they_lacked():
    survey = surveyed("gnss")
    rows = survey.rows(given=survey.names)
    early, late = until(rows, 2020)
    stations = [without_velocity(row) if row["id"] == "S2" else row for row in rows.stations]
    first = early._replace(stations=stations).adjust(epoch=EPOCH)
    assert "likely_jump" in {each["kind"] for each in first.summary["findings"]}
    later = first.update(bignet.from_tables(table([rows.stations[2]]), table(late.observations)))
    assert_allclose(xyz(later), xyz(rows.adjust(epoch=EPOCH)), rtol=0, atol=1e-6)
    assert not later.summary["findings"]


def test_a_wrong_station_is_named_where_it_was_on_the_day():
    rows = surveyed("gnss", "slope_distance").rows()
    wrong = rows.observations[-9]
    assert (wrong["type"], wrong["to"], wrong["epoch"]) == ("slope_distance", "S2", 2024)
    wrong["to"] = "S1"
    solution = rows.adjust(robust=True, **ESTIMATED)
    (found,) = (notice for notice in solution.notices if notice.kind == "probable_blunder")
    assert "fits S2 in place of S1" in found.text


def test_the_screen_of_a_portion_follows_given_velocities(tmp_path):
    survey = surveyed("gnss", "slope_distance", faster=5)
    tables = survey.rows(given=survey.names, offset=0, noise=False).network()._tables
    folder, stations = Folder(tmp_path).make(), tables.stations
    file = folder.write("portion", Portion.from_tables(np.arange(len(tables.observations)), tables).arrays())
    truth = np.array([mark.xyz for mark in survey.start.values()])
    places = folder.write("places", {"xyz": truth, "geoid": stations.geoid, "velocity": stations.velocity})
    assert _portion_misclosures(folder, file, places, tables.space, {"epoch": EPOCH}, 0.0)[1][0].max() < 1e-4


def test_a_listing_reduces_each_observation_on_its_day(tmp_path):
    survey = Campaigns(3, 4)
    survey.velocity["S2"] = np.array([0.3, 0.0, -1.0])
    survey.at(2005.0).observe_all("gnss")
    survey.at(2035.0).observe_all("gnss", "direction")
    marks, rows = survey.marks, survey.rows(noise=False)
    rows.adjust(**ESTIMATED).export(tmp_path / "moving.adj")
    then = [row | {"epoch": None} for row in rows.observations if row["epoch"] == 2035]
    stations = [marks[row["id"]].row | {"fix": row["fix"]} for row in rows.stations]
    rows._replace(stations=stations, observations=then).adjust().export(tmp_path / "still.adj")

    def reductions(name):
        lines = (tmp_path / name).read_text().splitlines()
        return [float(line.split()[-1]) for line in lines if line.startswith(" " * 42 + "S")]

    assert len(reductions("still.adj")) == 8
    assert_allclose(reductions("moving.adj"), reductions("still.adj"), atol=2e-4)
