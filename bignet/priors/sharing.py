"""What a network shares with earlier work: observations, which must not count twice, and systematic parameters."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from bignet._errors import bad_input, some
from bignet._jit import Ints
from bignet._notices import warn
from bignet.equations.problem import Problem
from bignet.network.tables import Tables, flags
from bignet.priors.marks import (
    as_known_to,
    check_apart,
    content_marks,
    former_ids,
    former_marks,
    is_whole,
    observation_marks,
    observations_in,
    origins,
    parameters_in,
    with_renaming,
)


class Earlier(NamedTuple):
    """A prior, or a solution that was read as observations."""

    name: str
    words: Sequence[str]


def earlier_work(problem: Problem) -> list[Earlier]:
    own = [(prior.name, prior.marks) for prior in problem.priors]
    own += [(name, words) for name, words in problem.stated.marks if _counts(problem, name)]
    return [Earlier(name, with_renaming(words.split(), problem.stated.stations)) for name, words in own]


def _counts(problem: Problem, source: str) -> bool:
    """False if all the observations from this file are switched off."""
    observations = problem.tables.observations
    own = flags(pc.equal(observations.source, source))
    return not own.any() or bool(observations.enabled[own].any())


def check_observations(tables: Tables, rows: Ints, earlier: Sequence[Earlier], name: str = "the network") -> None:
    """None of these stated observations may be in the earlier work."""
    if not earlier or not len(rows):
        return
    marks, ids = observation_marks(tables, rows), tables.observations.ids.take(rows)
    for each in earlier:
        apart = ~flags(pc.equal(tables.observations.source.take(rows), each.name))  # from a solution's own positions
        if (others := observations_in(each.words)) is not None:
            known = marks
            for former in former_ids(each.words, tables.stations):
                known = as_known_to(others, known, former_marks(tables, rows, former))
            check_apart(known[apart], others, each.name, name, ids.filter(apart))
        if not is_whole(each.words) and content_marks(tables.observations.take(rows[apart])).intersection(each.words):
            raise bad_input(each.name, f"holds observations that are in {name} too, and would count twice")


def check_each_other(earlier: Sequence[Earlier]) -> None:
    for first, second in combinations(earlier, 2):
        marks, others = observations_in(second.words), observations_in(first.words)
        if marks is not None and others is not None:
            check_apart(marks, others, second.name, first.name)
        if not (is_whole(first.words) and is_whole(second.words)) and origins(first.words) & origins(second.words):
            raise bad_input(second.name, f"holds observations that are in {first.name} too, and would count twice")


def warn_of_parameters(
    estimate: Mapping[str, Sequence[str]], groups: Sequence[str], earlier: Sequence[Earlier]
) -> None:
    """Earlier work has its parameters eliminated, so they cannot be one with those of the network's `groups`."""
    own = {(group, what) for group, words in estimate.items() for what in words}
    seen = dict.fromkeys(own, "the network")
    for each in earlier:
        found = parameters_in(each.words)
        for other in dict.fromkeys(seen[key] for key in sorted(found) if key in seen):
            names = [f"{what} of {group}" for group, what in sorted(found) if seen.get((group, what)) == other]
            text = (
                f"{each.name} and {other} each estimate their own {some(names)}. If the instrument is the same, that "
                "differs from adjusting their observations together."
            )
            warn("parameter_not_shared", text, source=each.name, count=len(names))
        if names := [f"{what} of {group}" for group, what in sorted(found - own) if group in groups]:
            text = f"{each.name} estimated the {some(names)}, which that group does not get in the network."
            warn("parameter_not_shared", text, source=each.name, count=len(names))
        seen = dict.fromkeys(found, each.name) | seen


def check_sharing(problem: Problem) -> None:
    """Of a network as it was read."""
    if earlier := earlier_work(problem):
        observations = problem.stated.observations
        check_observations(problem.stated, np.flatnonzero(observations.enabled), earlier)
        check_each_other(earlier)
        warn_of_parameters(problem.options.estimate, observations.group.unique().to_pylist(), earlier)
