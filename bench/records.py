"""The figures of each comparison, one file for a section at a size, so that partial runs add up."""

import json
import os
import platform
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

from bench.race import ROOT

FOLDER = ROOT / ".benchmarks" / "records"
_PACKAGES = ("bignet", "numpy", "scipy", "numba", "pyarrow", "scikit-sparse", "sparseqr", "gtsam")


def cores():
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


@cache
def _machine():
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    versions = [f"Python {platform.python_version()}"]
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{name} {metadata.version(name)}")
    return f"{_processor()}, {cores()} cores, {memory:.0f} GB, {platform.system()}; {', '.join(versions)}"


def _processor():
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def save(record, folder):
    folder.mkdir(parents=True, exist_ok=True)
    text = json.dumps(record | {"machine": _machine()}, indent=1)
    (folder / f"{record['section']}-{record['size']}.json").write_text(text)


def load(folder):
    return sorted((json.loads(path.read_text()) for path in folder.glob("*.json")), key=lambda record: record["size"])
