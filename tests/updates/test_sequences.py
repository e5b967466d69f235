"""Whatever road leads to a result, it equals a fresh adjustment of what was stated."""

import pytest

from tests.support.sequences import run_sequence


# In 20309 a blunder spoils the borrowed heights. In 30702 a decision is withdrawn as its station is removed.
@pytest.mark.parametrize("seed", [*range(14), 20309, 30702])
def test_random_changes_under_random_options(seed, tmp_path):
    assert run_sequence(seed, tmp_path).seen["updates"]


def test_a_fit_goes_on_while_only_a_scale_moves(tmp_path):
    assert "estimate" in run_sequence(1231, tmp_path, length=6).options


@pytest.mark.parametrize("seed", [0, 1])
def test_random_changes_in_blocks(seed, tmp_path, scheduler):
    assert run_sequence(seed, tmp_path, scheduler).seen["route blocks"]
