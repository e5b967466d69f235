"""A correction of a few rows, against a campaign of that size."""

import time

import pyarrow as pa
import pyarrow.compute as pc

import bignet


def processor_times(runs, rounds):
    """The least of each. They take turns, so that other work on the machine slows all alike."""
    least = dict.fromkeys(runs, float("inf"))
    for _ in range(rounds):
        for name, run in runs.items():
            started = time.process_time()
            assert run().summary["update"]["route"] == "schur"
            least[name] = min(least[name], time.process_time() - started)
    return least


def test_a_correction_against_a_campaign(request):
    for size, rounds in [(3000, 3)] if request.config.getoption("quick") else [(30_000, 12), (100_000, 12)]:
        measure(size, rounds)


def measure(size, rounds):
    network, _ = bignet.simulate(size, seed=1)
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
    runs = {
        "add rows": lambda: solution.update(added, quick=True),
        "replace": lambda: solution.update(rows, replace=True, quick=True),
        "rename": lambda: solution.update(rename={station: "renamed"}, quick=True),
        "withdraw": lambda: later.update(withdraw=1, quick=True),
        "add a station": lambda: without.update(its_rows, quick=True),
        "remove a station": lambda: solution.update(remove_station=station, skip_loose=True, quick=True),
    }
    seconds = processor_times(runs, rounds)
    for name, own in seconds.items():
        campaign = seconds["add a station" if "station" in name else "add rows"]
        print(f"{size} stations, {name}: {own:.3f} s, {own / campaign:.2f} times a campaign of the same rows")
