"""A file that is put together from row groups, against the one that Arrow writes."""

from itertools import product

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import bignet
from bignet._files import write_parquet
from bignet._seals import Seal
from bignet.storage import large_table


@pytest.mark.parametrize("group_rows", [7, 100, 299])
def test_joined_row_groups_are_the_file_that_arrow_writes(tmp_path, monkeypatch, group_rows):
    values = np.random.default_rng(1).normal(size=300)
    columns = {
        "id": [f"é{k}" for k in range(300)],
        "type": ["gnss", "level", None] * 100,
        "reason": pa.nulls(300, pa.string()),
        "outlier": values > 1,
        **{f"w{k}": pa.array(values, mask=values > k / 8) for k in range(16)},
    }
    table = pa.table(columns, metadata={"note": "kept"})
    monkeypatch.setattr(large_table, "ROW_GROUP_ROWS", group_rows)
    seal = large_table.write_table(table, tmp_path / "joined")
    write_parquet(table, tmp_path / "whole", group_rows)
    assert pq.read_table(tmp_path / "joined").equals(table, check_metadata=True)
    assert (tmp_path / "joined").read_bytes() == (tmp_path / "whole").read_bytes()
    assert seal == Seal.of(tmp_path / "whole")


@pytest.mark.parametrize(
    ("change", "quick"),
    [*product(["campaign", "remove", "scale", "replace", "rename"], [True, False]), ("restore", False)],
)
def test_an_update_takes_over_the_columns_that_it_leaves_alone(tmp_path, monkeypatch, change, quick):
    group_rows, taken_over, with_figures = 50, [], large_table._with_figures
    monkeypatch.setattr(large_table, "ROW_GROUP_ROWS", group_rows)
    monkeypatch.setattr(large_table, "_with_figures", lambda *own: taken_over.append(own) or with_figures(*own))
    network = bignet.simulate(60, gnss_only=True)[0]
    rows = network.observations.to_pylist()
    rows[40]["dx"] += 0.5
    old, new, other = rows[:-30], rows[-30:], rows[90]["id"]
    bignet.adjust(bignet.from_tables(network.stations, pa.Table.from_pylist(rows if change != "campaign" else old)),
                  robust=True).save(tmp_path / "parent")  # fmt: skip

    def campaign(own):
        return bignet.from_tables(None, pa.Table.from_pylist(own))

    asked = {
        "campaign": {"campaign": campaign(new)},
        "remove": {"remove": [other]},
        "scale": {"scale_observation": {other: 3.0}},
        "replace": {"campaign": campaign([rows[90] | {"dz": rows[90]["dz"] + 0.002}]), "replace": True},
        "rename": {"rename": {rows[90]["from"]: "other"}},
        "restore": {"restore": [rows[40]["id"]]},
    }[change]
    solution = bignet.load(tmp_path / "parent").update(quick=quick, **asked)
    solution.save(tmp_path / "child")
    assert taken_over or change == "rename"
    assert (solution.observations["reason"].null_count < len(solution.observations)) == (change != "restore")
    write_parquet(solution.observations.combine_chunks(), tmp_path / "whole", group_rows)
    assert pq.read_table(tmp_path / "child" / "observations.parquet").equals(solution.observations)
    assert (tmp_path / "child" / "observations.parquet").read_bytes() == (tmp_path / "whole").read_bytes()
    assert bignet.load(tmp_path / "child").summary["dof"] == solution.summary["dof"]


def test_a_quick_update_stores_the_rows_that_change_without_touching_the_equations(tmp_path, monkeypatch):
    monkeypatch.setattr(large_table, "ROW_GROUP_ROWS", 50)
    network = bignet.simulate(60, gnss_only=True)[0]
    rows = [row | {"enabled": k != 20} for k, row in enumerate(network.observations.to_pylist())]
    bignet.adjust(bignet.from_tables(network.stations, pa.Table.from_pylist(rows))).save(tmp_path / "parent")

    def stored(name, column, **asked):
        bignet.load(tmp_path / "parent").update(quick=True, **asked).save(tmp_path / name)
        return pq.read_table(tmp_path / name / "observations.parquet")[column].to_pylist()[::3]

    renamed = stored("renamed", "from", rename={rows[90]["from"]: "other"})
    assert renamed == ["other" if row["from"] == rows[90]["from"] else row["from"] for row in rows]
    rows[20]["dx"] += 1
    rows[90]["dx"] += 0.002
    campaign = bignet.from_tables(None, pa.Table.from_pylist([rows[20], rows[90]]))
    assert stored("replaced", "observed", campaign=campaign, replace=True) == [row["dx"] for row in rows]
