"""Rows that a quick update changes without touching the equations."""

import pyarrow as pa

import bignet


def test_a_quick_update_shows_new_names_values_and_reasons():
    network = bignet.simulate(60, gnss_only=True)[0]
    rows = network.observations.to_pylist()
    rows = [row | {"enabled": k != 20, "group": "few" if k == 40 else "gnss"} for k, row in enumerate(rows)]
    rows[40]["dx"] += 0.5
    parent = bignet.adjust(bignet.from_tables(network.stations, pa.Table.from_pylist(rows)), robust=True)
    assert parent.observations["reason"][3 * 40].is_valid

    corrected = bignet.from_tables(None, pa.Table.from_pylist([rows[20] | {"dx": rows[20]["dx"] + 1}]))
    columns = ["from", "to", "observed", "sigma", "reason"]
    for asked in (
        {"rename": {rows[90]["from"]: "other"}},
        {"campaign": corrected, "replace": True},
        {"remove_group": ["few"]},
    ):
        quick = parent.update(quick=True, **asked)
        assert not quick.summary["complete"]
        assert quick.observations.select(columns).equals(parent.update(**asked).observations.select(columns))
        assert quick.summary["outliers"] == quick.observations["outlier"].to_pylist().count(True)
