"""A correction of a few rows, against a campaign of that size."""

import time

import pyarrow as pa
import pyarrow.compute as pc

import bignet


def processor_time(run):
    def once():
        started = time.process_time()
        assert run().summary["update"]["route"] == "schur"
        return time.process_time() - started

    return min(once() for _ in range(5))


def test_a_correction_against_a_campaign(request):
    network, _ = bignet.simulate(3000 if request.config.getoption("quick") else 30_000, seed=1)
    solution, observations = bignet.adjust(network), network.observations
    correlated = pa.concat_arrays([network.covariances[side].combine_chunks() for side in ("first", "second")])
    rows = observations.filter((pc.field("type") == "gnss") & ~pc.field("id").isin(correlated))[100:105]
    rows = rows.set_column(rows.column_names.index("dx"), "dx", pc.add(rows["dx"], 0.003))
    added = rows.set_column(rows.column_names.index("id"), "id", pa.array([f"new {k}" for k in range(len(rows))]))
    rows, added, station = bignet.from_tables(None, rows), bignet.from_tables(None, added), rows["to"][0].as_py()
    later = solution.update(added, quick=True)
    without = solution.update(remove_station=station, skip_loose=True, quick=True)
    its_rows = bignet.from_tables(
        network.stations.filter(pc.field("id") == station),
        observations.filter((pc.field("from") == station) | (pc.field("to") == station)),
    )
    five_rows = processor_time(lambda: solution.update(added, quick=True))
    a_station = processor_time(lambda: without.update(its_rows, quick=True))
    runs = {
        "replace": (lambda: solution.update(rows, replace=True, quick=True), five_rows),
        "rename": (lambda: solution.update(rename={station: "renamed"}, quick=True), five_rows),
        "withdraw": (lambda: later.update(withdraw=1, quick=True), five_rows),
        "remove a station": (lambda: solution.update(remove_station=station, skip_loose=True, quick=True), a_station),
    }
    for name, (run, campaign) in runs.items():
        seconds = processor_time(run)
        print(f"{name}: {seconds:.3f} s, {seconds / campaign:.2f} times a campaign of the same rows")
