"""A program written against a release keeps working. `surface.json` is only ever added to."""

import json
from pathlib import Path

import pytest

import bignet
from tests.released import surface
from tests.support.paths import DATA

RELEASED = json.loads((Path(__file__).parent / "surface.json").read_text())


def test_every_name_is_there_with_its_arguments():
    today = surface.names()
    assert set(RELEASED["names"]) <= set(today)
    for name, then in RELEASED["names"].items():
        now = today[name]
        assert [each for each in then if each not in now] == [], name
        positional = [each for each in then if not each["keyword_only"]]
        assert now[: len(positional)] == positional, name
        assert [each for each in now if each["required"] and each not in then] == [], name


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_every_flag_is_there_with_its_choices(command):
    today = surface.flags()[command]
    for flag, then in RELEASED["flags"][command].items():
        assert today[flag]["values"] == then["values"], flag
        assert set(then["choices"]) <= set(today[flag]["choices"]), flag


def test_updates_take_every_change_and_none_means_no_change():
    solution, nothing = bignet.adjust(DATA / "example"), dict.fromkeys(RELEASED["changes"])
    assert solution.update(**nothing).summary["vtpv"] == pytest.approx(solution.summary["vtpv"])
    assert solution.what_if(**nothing).summary["dof_rise"] == 0


def test_errors_keep_their_bases_and_attributes():
    for error in (bignet.InputError, bignet.StorageError, bignet.AdjustmentError):
        assert issubclass(error, bignet.BignetError)
    for error in (bignet.SingularError, bignet.ConvergenceError):
        raised = error("why", ["A"], ["o1"])
        assert isinstance(raised, bignet.AdjustmentError)
        assert (str(raised), raised.stations, raised.observations) == ("why", ("A",), ("o1",))
    raised = bignet.InputError([bignet.Fault("file", 2, "why")])
    assert (str(raised), raised.count, raised.faults[0].row) == ("file, row 2: why", 1, 2)
