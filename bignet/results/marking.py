"""The marks of all that went into a result."""

import numpy as np

from bignet._jit import Ints
from bignet.priors.marks import (
    MOST_MARKS,
    OBSERVATIONS,
    PARTLY,
    as_word,
    content_marks,
    is_whole,
    observation_marks,
    observations_in,
    parameter_words,
)
from bignet.priors.sharing import earlier_work
from bignet.results.result import Result


def used_marks(result: Result) -> Ints:
    """Of the observations in use, and of those in its priors."""
    problem = result.state.problem
    own = observation_marks(problem.stated, np.flatnonzero(problem.tables.observations.enabled))
    earlier = (observations_in(each.words) for each in earlier_work(problem))
    return np.concatenate([own, *(marks for marks in earlier if marks is not None)])


def origin_words(result: Result) -> set[str]:
    """Its files, its parameters and the adjustment that it descends from, and the same of its priors."""
    summary, problem = result.summary, result.state.problem
    first = summary.lineage[0]["parent"] if summary.lineage else summary.id
    earlier = (word for each in earlier_work(problem) for word in each.words if not word.startswith(OBSERVATIONS))
    own = content_marks(problem.tables.observations) | parameter_words(result.state.unknowns.parameters)
    return {first, *own, *earlier}


def is_wholly_marked(result: Result) -> bool:
    """False if it has a prior that says only which files it came from."""
    return all(not each.words or is_whole(each.words) for each in earlier_work(result.state.problem))


def mark_words(result: Result, most: int = MOST_MARKS) -> tuple[str, ...]:
    """What a prior made from it carries."""
    partly = () if is_wholly_marked(result) else (PARTLY,)
    return (*sorted({*origin_words(result), *partly}), as_word(used_marks(result), most))
