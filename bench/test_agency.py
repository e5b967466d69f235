"""Writing DynAdjust's four listings, against the adjustment of the same network in the same run.

pytest bench/test_agency.py -s --sizes 330000
"""

import os
import subprocess
import sys
import time

import numpy as np

STATIONS = 30_000
ENDINGS = ("adj", "xyz", "apu", "cor")


def _seconds(*arguments):
    """Of a whole command: by the clock, and of the processors."""
    before, started = os.times(), time.perf_counter()
    subprocess.run([sys.executable, "-m", "bignet", *map(str, arguments), "--quiet", "--overwrite"], check=True)
    after = os.times()
    busy = after.children_user + after.children_system - before.children_user - before.children_system
    return np.array([time.perf_counter() - started, busy])


def test_listings_against_adjusting(benchmark, request, simulated, tmp_path):
    option, result = request.config.option, tmp_path / "result"
    workload = max(option.networks, key=lambda each: each.stations) if option.networks else None
    workload = workload or simulated(max(option.sizes or [STATIONS]))
    outs = [word for ending in ENDINGS for word in ("--out", tmp_path / f"all.{ending}")]
    _seconds("adjust", simulated(1000).network, "--out", result)  # compiles the kernels
    _seconds("export", result, *outs)

    adjusting = _seconds("adjust", workload.network, "--out", result)
    exporting = benchmark.pedantic(_seconds, ("export", result, *outs), rounds=1)
    megabytes = sum(path.stat().st_size for path in outs[1::2]) / 1e6
    clock, processor = exporting / adjusting
    benchmark.extra_info |= {"ratio": round(clock, 2), "processor_ratio": round(processor, 2)}
    print(
        f"\n{workload.stations:,} stations, {megabytes:,.0f} MB: {exporting[0]:.1f} s, or {clock:.2f} adjustments; "
        f"{exporting[1]:.1f} s of processor time, or {processor:.2f}"
    )
