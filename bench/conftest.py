"""The benchmark's options, and the fixtures that run and record a comparison."""

import math
import shutil
from argparse import ArgumentTypeError
from functools import partial
from pathlib import Path

import pytest

from bench import page, records
from bench.networks import Workload
from bench.race import alternate, bignet, once

# Each section is the test of that name, and runs at these numbers of stations unless told otherwise.
SIZES = {
    "headline": (330_000,),
    "growth": (1_000_000, 2_000_000),
    "exchange": (100_000,),
    "solvers": (100_000,),
    "free": (330_000,),
    "robust": (100_000,),
    "scattered": (330_000,),
    "blocks": (100_000, 1_000_000, 3_000_000),
    "block_update": (330_000,),
    "gtsam": (10_000,),
    "isam2": (10_000, 100_000),
    "dynadjust": (10_000,),
    "shapes": (100_000,),
    "start": (10,),
    "first_run": (100_000,),
}
_ALWAYS_SIMULATED = ("growth", "scattered", "exchange", "gtsam", "isam2", "shapes", "start", "first_run")
_OTHERS = "others"  # the remaining tests print their figures, and have one size
_QUICK_SIZE = 1000
_RECORDED = pytest.StashKey[list]()


def _list_of(convert):
    def listed(text):
        return [convert(word.strip()) for word in text.split(",")]

    return listed


def _at_least(least):
    def number(text):
        if not text.replace("_", "").isdecimal() or int(text) < least:
            raise ArgumentTypeError(f"{text!r} is not a whole number of at least {least}")
        return int(text)

    return number


def _section(name):
    if name not in (*SIZES, _OTHERS):
        raise ArgumentTypeError(f"{name!r} is none of {', '.join((*SIZES, _OTHERS))}")
    return name


def _workload(text):
    if not (Path(text) / "network").is_dir():
        raise ArgumentTypeError(f"{text} holds no folder named network")
    return Workload(Path(text).resolve())


def pytest_addoption(parser):
    add = parser.getgroup("bignet", "bignet's benchmark (docs/performance.md)").addoption
    add("--quick", action="store_true", help="check every answer on small networks; time and write nothing")
    add("--sections", type=_list_of(_section), help=f"some of {', '.join((*SIZES, _OTHERS))}")
    add("--sizes", type=_list_of(_at_least(100)), help="numbers of stations, in place of each section's own")
    add("--rounds", type=_at_least(1), default=3, help="runs of each program; default: 3")
    add("--patience", type=float, help="seconds that the rounds of a comparison should fit in; default: any")
    add("--network-cache", type=Path, help="a folder in which generated networks are kept; default: none")
    add("--networks", type=_list_of(_workload), help="folders that hold network/ and campaign/")
    add("--records", type=Path, default=records.FOLDER, help="the folder in which runs add up")
    add("--page", type=Path, default=page.PAGE, help="the page to write; default: docs/performance.md")


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    config.stash[_RECORDED] = []
    if config.option.quick:
        config.option.benchmark_disable = True


def pytest_generate_tests(metafunc):
    if "contest" not in metafunc.fixturenames:
        return
    section, option = metafunc.function.__name__.removeprefix("test_"), metafunc.config.option
    sizes = SIZES[section]
    if sizes != (10,):
        sizes = option.sizes or ((_QUICK_SIZE,) if option.quick else sizes)
    if option.networks and section not in _ALWAYS_SIMULATED:
        own = [workload.stations for workload in option.networks]
        if len(set(own)) < len(own):
            raise pytest.UsageError("--networks: records go by the number of stations, and two networks share one")
        nearest = {min(own, key=lambda stations: abs(math.log(stations / size))) for size in sizes}
        sizes = sorted(own if section == "headline" and not option.sizes else nearest)
    metafunc.parametrize("size", sizes)


def _section_of(item):
    name = item.originalname.removeprefix("test_")
    return name if name in SIZES else _OTHERS


def pytest_collection_modifyitems(config, items):
    slow = {_OTHERS, "first_run", "block_update", "growth"} if config.option.quick else set()
    wanted = config.option.sections or {_section_of(item) for item in items} - slow
    config.hook.pytest_deselected(items=[item for item in items if _section_of(item) not in wanted])
    items[:] = [item for item in items if _section_of(item) in wanted]


@pytest.fixture(scope="session")
def simulated(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("networks")
    yield partial(Workload.cached, request.config.option.network_cache or folder)
    shutil.rmtree(folder)


@pytest.fixture
def workload(request, size, simulated):
    own = _section_of(request.node) not in _ALWAYS_SIMULATED and request.config.option.networks
    return next(each for each in own if each.stations == size) if own else simulated(size)


@pytest.fixture(scope="session")
def _kernels(request, simulated, tmp_path_factory):
    """A run that compiles is repeated, which is cheaper on a small network."""
    if not request.config.option.quick:
        once(bignet("adjust", simulated(_QUICK_SIZE).network), tmp_path_factory.mktemp("kernels") / "result")


class Contest:
    """`run` the programs, compare their answers, and only then `record` their times."""

    def __init__(self, request, benchmark, folder, size):
        self._request, self._benchmark, self._folder, self._size = request, benchmark, folder, size
        self._absent = {}

    def without(self, name, reason):
        self._absent[name] = reason

    def run(self, runners):
        option, self._runners = self._request.config.option, runners
        for runner in runners.values():
            runner.cold |= option.quick
        alternate(self._benchmark, runners, self._folder, option.rounds, option.patience)

    def record(self, **facts):
        config, section = self._request.config, _section_of(self._request.node)
        for name, reason in self._absent.items():
            config.stash[_RECORDED].append(f"{section} ran without {name}: {reason}")
        if self._benchmark.disabled:
            return
        record = {
            "section": section,
            "size": self._size,
            "cores": records.cores(),
            "rounds": min(len(runner.runs) for runner in self._runners.values()),
            "runners": {name: runner.figures() for name, runner in self._runners.items()},
            "absent": self._absent,
            **facts,
        }
        self._benchmark.extra_info.update(record)
        records.save(record, config.option.records)
        page.write(records.load(config.option.records), config.option.page)
        config.stash[_RECORDED].append(page.tables([record]))


@pytest.fixture
def contest(request, benchmark, tmp_path, size, _kernels):
    yield Contest(request, benchmark, tmp_path, size)
    benchmark.skipped = True  # or a comparison that fails early is also reported as unused
    shutil.rmtree(tmp_path)  # results run to gigabytes


def pytest_terminal_summary(terminalreporter, config):
    for text in config.stash[_RECORDED]:
        terminalreporter.write_line("\n" + text)
