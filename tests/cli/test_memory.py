"""What a command does with its heap. Only a process of its own may change that."""

import platform
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="no other C library has these settings")

PROGRAM = """
import os, resource, sys, threading
if sys.argv[1] == "limited":
    resource.setrlimit(resource.RLIMIT_AS, (1 << 40, 1 << 40))
from bignet._memory import reuse_freed_memory, taking_memory
os.sched_getaffinity = lambda _: {0, 1}
if sys.argv[1] != "library":
    reuse_freed_memory()
import numpy, psutil
before = psutil.Process().memory_info()
with taking_memory(200_000_000):
    for thread in threading.enumerate()[1:]:
        thread.join()
taken = psutil.Process().memory_info().rss
numpy.ones(150_000_000, "u1")
print((taken - before.rss) // 10**8, (psutil.Process().memory_info().rss - taken) // 10**8)
"""


@pytest.mark.parametrize(("owner", "is_taken"), [("command", True), ("library", False), ("limited", False)])
def test_memory_is_taken_ahead_only_where_it_will_be_reused(owner, is_taken):
    done = subprocess.run([sys.executable, "-c", PROGRAM, owner], capture_output=True, text=True, check=True)
    taken, later = map(int, done.stdout.split())
    assert (taken > 0) == is_taken
    assert later <= 0 or not is_taken
