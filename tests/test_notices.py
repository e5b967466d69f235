"""Notices say what they concern, and are not lost when a run fails."""

import pytest

import bignet
from tests.support.networks import Rows, mixed_network


def with_column(old, new):
    rows = mixed_network(1)
    stations = [{new if name == old else name: value for name, value in row.items()} for row in rows.stations]
    observations = [row for row in rows.observations if "to" in row]
    return Rows(stations, observations, [])


@pytest.mark.parametrize("blocks", [False, True])
def test_an_error_carries_the_warning_that_explains_it(tmp_path, run, request, blocks):
    folder = with_column("fix", "fixx").write(tmp_path / "network")
    options = {"blocks": 2, "scheduler": request.getfixturevalue("scheduler")} if blocks else {}
    with pytest.raises(bignet.SingularError) as caught:
        bignet.adjust(folder, **options)
    (notice,) = (each for each in caught.value.notices if each.kind == "ignored_column")
    assert notice.source == str(folder / "stations.parquet")
    assert "Did you mean 'fix'" in notice.text
    status, _, error = run("adjust", folder, "--out", tmp_path / "result")
    assert (status, error.count(notice.text)) == (3, 1)


def test_a_network_that_was_read_earlier_brings_its_notices():
    network = with_column("fix", "fixx").network()
    assert [notice.kind for notice in network.notices] == ["ignored_column"]
    with pytest.raises(bignet.InputError, match=r"(?s)unknown station.*fixx"):
        bignet.adjust(network, fix=["nowhere"])
    solution = bignet.adjust(network, fix=["S0"])
    with pytest.raises(bignet.InputError, match=r"(?s)unknown observation.*fixx"):
        solution.update(remove=["nothing"])
    assert network.warnings[0] in solution.update().summary["warnings"]


def test_a_finding_names_its_row_stations_and_observations_through_saving(tmp_path):
    rows = mixed_network(1)
    first = next(row for row in rows.observations if row["type"] == "gnss")
    rows.observations.append(first | {"id": "again"})
    bignet.adjust(rows.write(tmp_path / "network")).save(tmp_path / "result")
    solution = bignet.load(tmp_path / "result")
    (finding,) = (each for each in solution.summary["findings"] if each["kind"] == "duplicate_observation")
    assert (finding["observations"], set(finding["stations"])) == (["again", first["id"]], {first["from"], first["to"]})
    assert (finding["source"], finding["row"]) == (str(tmp_path / "network" / "observations.parquet"), len(rows[1]))
    assert bignet.Notice(**finding) in solution.notices


def test_one_job_does_not_leak_into_the_next():
    with pytest.raises(bignet.SingularError):
        with_column("fix", "fixx").adjust()
    assert not any("fixx" in text for text in mixed_network(1).adjust().summary["warnings"])
