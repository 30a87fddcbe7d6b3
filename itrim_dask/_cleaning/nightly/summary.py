"""The summary of a nightly run, which counts the batches that it handled."""

from collections.abc import Sequence
from typing import Any

from ..._estimators.model import FALSE_ALARM_RATE
from ..._sources.categories import merge_unseen, warn_unseen
from ..._stores.history import totals_by_name
from ..._warning import warn
from ..summary import CleanSummary, warn_of_findings
from ..tally import WORST_ROWS
from .batch import Handler
from .comparing import LEAST_BATCHES
from .publishing import totals


def summarise_night(handler: Handler, since: int, waiting: Sequence[str]) -> CleanSummary:
    """`since` is the number of the run's first entry."""
    history, job, findings = handler.history, handler.judging.job, handler.findings
    entries = sorted((one for one in history.entries() if one.number >= since), key=lambda one: one.number)
    counts = totals(entries)
    counts |= {name: dict(own.most_common()) for name, own in totals_by_name(entries).items()}
    worst = [{**row, "batch": found["batch"]} for found in findings for row in found["worst_rows"]]
    worst.sort(key=lambda row: -(row["score"] or float("inf")))
    counts |= {"worst_rows": worst[:WORST_ROWS], "far_fraction": None}
    counts["unseen_levels"] = merge_unseen(found["unseen_levels"] for found in findings)
    judged: dict[str, Any] = {
        "false_alarm_rate": job.request.false_alarm_rate or FALSE_ALARM_RATE,
        "cutoff": None,
    }
    judged |= {"noise": None, "noise_reason": None, "judged_by": {}}
    counts |= {name: findings[-1].get(name, usual) for name, usual in judged.items()} if findings else judged
    # Advice on the options ends after the first week. From then on the gate tells of what is unusual.
    if findings and since < LEAST_BATCHES:
        for message in handler.judging.warnings:
            warn(message)
        warn_of_findings({**findings[-1], **counts, "n_vacant": sum(one["n_vacant"] for one in findings)})
    elif findings:
        warn_unseen(counts["unseen_levels"])
    return CleanSummary(
        output=job.workspace.name,
        passed=all(entry.passed for entry in entries),
        n_passes=handler.judging.n_passes,
        model=handler.judging.model,
        batches=[entry.line() for entry in entries],
        waiting=list(waiting),
        **vars(job.request.gate),
        **counts,
    )
