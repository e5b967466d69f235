"""Timing whole processes against each other."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

ROOT = Path(__file__).parent.parent
OUT = "{out}"
BIGNET = (sys.executable, "-m", "bignet")


@dataclass
class Runner:
    """A command. `{out}` in it, or in its environment, stands for a path that does not exist when it starts.

    It may add figures, or replace the seconds that count, by printing a line such as `{"bench": {"seconds": 0.1}}`.
    """

    command: tuple
    environment: dict = field(default_factory=dict)
    cold: bool = False  # compiling kernels is part of what is timed
    out: Path | None = None
    printed: str = ""
    runs: list = field(default_factory=list)

    def clear(self):
        for path in (self.out, *self.out.parent.glob(f"{self.out.name}-*")):
            if path.is_dir():
                shutil.rmtree(path)
            path.unlink(missing_ok=True)

    def run(self):
        figures = self._launch()
        if "[cache] data saved" in self.printed and not self.cold:
            self.clear()
            figures = self._launch()
        self.runs.append(figures)

    def _launch(self):
        command = [str(word).replace(OUT, str(self.out)) for word in self.command]
        environment = os.environ | {name: text.replace(OUT, str(self.out)) for name, text in self.environment.items()}
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
        environment["NUMBA_DEBUG_CACHE"] = "1"  # so that a run that compiled something can be told
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
        with tempfile.NamedTemporaryFile("r") as report:
            launcher = [sys.executable, "-IS", ROOT / "bench" / "launch.py", report.name]
            done = subprocess.run([*launcher, *command], env=environment, capture_output=True, text=True)
            self.printed = done.stdout + done.stderr
            assert done.returncode == 0, f"{' '.join(command)} failed:\n{self.printed[-2000:]}"
            seconds, peak, processor = map(float, report.read().split())
        stated = [json.loads(line) for line in done.stdout.splitlines() if line.startswith('{"bench":')]
        figures = {"seconds": seconds, "peak": peak, "processor": processor} | (stated[-1]["bench"] if stated else {})
        if (self.out / "summary.json").exists():
            figures |= {f"phase {name}": value for name, value in self.summary["timings"].items()}
            if blocks := self.summary.get("blocks"):
                disk = sum(path.stat().st_size for path in self.out.rglob("*"))
                figures |= blocks | {"own_peak": peak, "peak": max(peak, blocks["worker_peak_bytes"]), "disk": disk}
        return figures

    @property
    def summary(self):
        return json.loads((self.out / "summary.json").read_text())

    def figures(self):
        """The median of each figure, and the size of the job."""
        found = {name: median(run.get(name, 0) for run in self.runs) for name in self.runs[-1]}
        if (self.out / "summary.json").exists():
            found |= {name: self.summary.get(name) for name in ("stations", "observations", "factor_entries")}
        return found


def bignet(*arguments, **environment):
    return Runner((*BIGNET, *arguments, "--out", OUT), environment)


def baseline(network):
    return Runner((sys.executable, ROOT / "bench" / "baseline.py", network, "--out", OUT))


def module(name, *arguments):
    return Runner((sys.executable, "-m", f"bench.{name}", *arguments, OUT))


def once(runner, out):
    """Run something that a comparison needs beforehand."""
    runner.out, runner.cold = out, True
    runner.run()
    return runner


def alternate(benchmark, runners, folder, rounds, patience):
    """Run all in turn, for as many of `rounds` as fit in `patience` seconds. pytest-benchmark lists the first."""
    for number, runner in enumerate(runners.values()):
        runner.out = folder / f"out{number}"
    if benchmark.disabled:  # nothing is timed, so they may share the cores
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            benchmark(lambda: list(pool.map(Runner.run, runners.values())))
        return
    subject, *others = runners.values()

    def between():
        subject.clear()
        for runner in others:
            if len(runner.runs) == len(subject.runs):
                runner.clear()
                runner.run()

    started = time.perf_counter()
    between()
    if others and patience:
        a_round = (time.perf_counter() - started) + min(runner.runs[0]["seconds"] for runner in others)
        rounds = max(1, min(rounds, int(patience / a_round)))
    benchmark.pedantic(subject.run, setup=between, rounds=rounds)
