"""`python -m bench.in_memory RESULT CAMPAIGN OUT` times a quick update inside one process."""

import json
import sys
import time
from statistics import median

import bignet


def main(result, campaign, out):
    solution, campaign = bignet.load(result), bignet.read(campaign)
    solution.update(campaign, quick=True)  # loads the kernels and the stored factor
    seconds = []
    for _ in range(5):
        started = time.perf_counter()
        later = solution.update(campaign, quick=True)
        assert later.stations.num_rows
        seconds.append(time.perf_counter() - started)
    later.save(out)
    print(json.dumps({"bench": {"seconds": median(seconds)}}))


if __name__ == "__main__":
    main(*sys.argv[1:])
