"""An update from start to finish."""

from dataclasses import replace

from bignet._errors import bad_input
from bignet._notices import report
from bignet._progress import Phases
from bignet.blocks.result import BlockedResult
from bignet.linalg.backend import few_blas_threads
from bignet.results.result import Result
from bignet.updates.changes import Update
from bignet.updates.in_memory import update_in_memory
from bignet.updates.lineage import with_lineage


@few_blas_threads
def update_result(parent: Result, update: Update, phases: Phases) -> Result:
    report(parent.summary.findings)
    if isinstance(parent, BlockedResult):
        from bignet.updates.in_blocks import update_in_blocks

        outcome = update_in_blocks(parent, update, phases)
    elif update.workers.scheduler is not None:
        raise bad_input("scheduler", "it serves only a result that was adjusted in blocks")
    else:
        outcome = update_in_memory(parent, update, phases)

    before, result = parent.summary, outcome.result
    summary = replace(result.summary, config=before.config, timings=phases.seconds)
    if update.cleaning.variance_components:
        outcome = outcome._replace(refined=outcome.refined or bool(before.variance_components))
    elif not outcome.counts["reweighted"]:
        summary = replace(summary, variance_components=before.variance_components)
    result.summary = with_lineage(before, summary, outcome)
    return result
