"""`launch.py REPORT COMMAND...` runs the command, and writes its seconds, peak bytes and processor seconds to REPORT.

A child's peak memory starts at its parent's, so the parent has to be this small.
"""

import os
import sys
import time

if __name__ == "__main__":
    report, *command = sys.argv[1:]
    started = time.perf_counter()
    _, status, usage = os.wait4(os.posix_spawnp(command[0], command, os.environ), 0)
    seconds, peak = time.perf_counter() - started, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    os.write(
        os.open(report, os.O_WRONLY | os.O_CREAT | os.O_TRUNC),
        f"{seconds} {peak} {usage.ru_utime + usage.ru_stime}".encode(),
    )
    sys.exit(os.waitstatus_to_exitcode(status))
