"""From the arguments of an update to what the engine is asked for."""

from dataclasses import replace
from typing import Any

from bignet._api.network import Inputs, sources_of
from bignet._errors import bad_input
from bignet._notices import gathering, report
from bignet._progress import Phases, Progress
from bignet.decisions.models import check_sigmas
from bignet.inputs.gathering import gather_tables
from bignet.options.adjusting import Options, Workers
from bignet.options.cleaning import Cleaning
from bignet.options.commands import UPDATE, WHAT_IF
from bignet.options.declaration import Command
from bignet.options.file import OptionsFile
from bignet.options.reading import Reading
from bignet.options.updating import Changes, Extent
from bignet.preparation.driver import Preparer, refuse_without_campaign
from bignet.results.result import Result
from bignet.results.summary import Summary
from bignet.updates.changes import Update
from bignet.updates.driver import update_result


def update(
    parent: Result,
    campaign: Inputs | None,
    file: OptionsFile,
    options: dict[str, Any],
    command: Command,
    progress: Progress | None,
) -> Result:
    with gathering() as notices, file.blamed(options):
        report(parent.station_tables.notices)
        preparer = Preparer(file.under(options, command), parent.summary)
        parent.prepare_update()
        asked = asked_update(parent, campaign, file, options, command, preparer)
        result = update_result(parent, asked, Phases(progress))
        preparer.finish(result)
    others = command.in_words(file.under(options, command), Workers)
    result.summary = replace(
        result.summary, notices=tuple(notices), asked=others, config=file.text or result.summary.config
    )
    if parent.stored_observations:
        result.earlier = parent.state.problem, parent.stored_observations
    return result


def asked_update(
    parent: Result,
    campaign: Inputs | None,
    file: OptionsFile,
    options: dict[str, Any],
    command: Command,
    preparer: Preparer | None = None,
) -> Update:
    _check_file(file, parent.summary)
    asked = file.under(options, command)
    changes, tables = Changes.of(asked), None
    preparer = preparer or Preparer(asked, parent.summary)
    if campaign is None:
        refuse_without_campaign(options)
    else:
        tables = gather_tables(
            sources_of(campaign), Reading.of(asked), False, parent.station_tables, changes.plan, preparer
        )
        check_sigmas(tables.observations, parent.summary.options.weights)
    return Update(tables, changes, Cleaning.of(asked), command is WHAT_IF or Extent.of(asked).quick, Workers.of(asked))


def _check_file(file: OptionsFile, summary: Summary) -> None:
    """The file of the first adjustment serves its updates too. What only `adjust` takes must then be as it was."""
    stored, in_file = summary.options, Options.of(file.values)
    fixed = [each.name for each in Options.options() if each.name not in UPDATE.options]
    for name in fixed:
        if name in file.values and getattr(in_file, name) != getattr(stored, name):
            cause = f"the result was adjusted with {getattr(stored, name)!r}, and an update keeps that; adjust afresh"
            raise bad_input(name, cause)
    held = [*fixed, *["blocks"] * bool(summary.blocks), *["priors"] * bool(summary.priors)]
    file.warn_of_unused(UPDATE, "bignet adjust", held)
