"""Adjusting a network."""

from dataclasses import replace
from typing import Any

from bignet._api.network import Inputs, seconds_read, sources_of
from bignet._api.solution import Solution
from bignet._errors import bad_input
from bignet._notices import gathering
from bignet._progress import Phases, Progress
from bignet.adjustment.in_process import InProcess
from bignet.adjustment.job import adjust_problem
from bignet.decisions.models import check_models
from bignet.inputs.request import Request, as_the_input_asks
from bignet.options.adjusting import Control, Options, Partitioning, Workers
from bignet.options.cleaning import Cleaning
from bignet.options.commands import ADJUST
from bignet.options.file import OptionsFile
from bignet.options.kinds import PathLike
from bignet.options.reading import Reading
from bignet.preparation.driver import Preparer
from bignet.results.result import Result


def adjust(
    network: Inputs | None, *, config: PathLike | None = None, progress: Progress | None = None, **options: Any
) -> Solution:
    """`bignet.adjust(bignet.read("network"))` adjusts a network, a path, or a list of them together.

    With priors, `network` may be None. Raises `InputError`, `SingularError` or `ConvergenceError`.

    - `config`: a TOML file of these options. Those given here add to its lists, and replace its other values.
    - `progress`: is called with a line of text as each phase begins.
    """
    ADJUST.check_keywords(options, "adjust")
    file, phases = OptionsFile(config, options.get("encoding")), Phases(progress)
    with gathering() as notices, file.blamed(options):
        file.warn_of_unused(ADJUST, "bignet update")
        asked = file.under(options, ADJUST)
        request = Request(
            [] if network is None else sources_of(network),
            Reading.of(asked),
            Control.of(asked),
            Options.of(asked),
            Preparer(asked),
        )
        if not request.sources and not request.control.priors and not request.options.densify:
            raise bad_input("network", "name a network to adjust, or priors to join")
        check_models(request.options.weights)
        phases.seconds["read"] = seconds_read(network)
        result = _run(request, Partitioning.of(asked).blocks, Workers.of(asked), Cleaning.of(asked), phases)
        request.preparer.finish(result)
    others = ADJUST.in_words(asked, Options, Partitioning, Workers)
    result.summary = replace(result.summary, notices=tuple(notices), asked=others, config=file.text)
    return Solution(result)


ADJUST.describe(adjust)


def _run(request: Request, blocks: Any, workers: Workers, cleaning: Cleaning, phases: Phases) -> Result:
    if blocks is not None:
        from bignet.inputs.in_blocks import adjust_in_blocks

        return adjust_in_blocks(request, blocks, workers, cleaning, phases)
    if workers.scheduler is not None:
        raise bad_input("scheduler", "it serves only an adjustment in blocks, so give their number too")
    with phases("read", "Reading the network"):
        problem = request.read()
    return adjust_problem(problem, InProcess(phases), as_the_input_asks(cleaning, problem), phases)
