"""The trials that gave no usable value, grouped by their cause."""

import re
from collections import defaultdict

from lipray.report.looks import look_of
from lipray.report.markup import badge, folded, note, text
from lipray.report.run import Run
from lipray.results.causes import cause_of
from lipray.results.status import Status
from lipray.results.trial import Trial
from lipray.words import counted

_MOST_CAUSES = 20
_MOST_IDS = 12
# Causes that differ only in their figures are one cause; a constraint's text, in quotes, is kept whole.
_FIGURE = re.compile(r"('[^']*[<>][^']*')|0x[0-9a-f]+|[-+]?\d[\d.]*(?:e[-+]?\d+)?")


def section(run: Run) -> str:
    groups: dict[tuple[str, str], list[Trial]] = defaultdict(list)
    for trial in run.result.trials:
        if trial.status.means.failure or trial.status is Status.INFEASIBLE:
            groups[trial.status, _FIGURE.sub(lambda found: found[1] or "#", cause_of(trial))].append(trial)
    if not groups:
        return ""
    ordered = sorted(groups.values(), key=lambda trials: (not trials[0].status.means.failure, -len(trials)))
    failed = sum(len(trials) for trials in ordered if trials[0].status.means.failure)
    infeasible = sum(map(len, ordered)) - failed
    words = f"{counted(failed, 'trial')} failed." if failed else "No trial has failed."
    if infeasible:
        words += (
            f" {counted(infeasible, 'trial')} {'was' if infeasible == 1 else 'were'} infeasible, which is no error."
        )
    words += " Open a cause to see its first trial in full."
    if rest := ordered[_MOST_CAUSES:]:
        words += f" Not listed: {counted(len(rest), 'rarer cause')}, of {counted(sum(map(len, rest)), 'trial')}."
    return f'{note(words)}<div class="causes">{"".join(_entry(run, trials) for trials in ordered[:_MOST_CAUSES])}</div>'


def _entry(run: Run, trials: list[Trial]) -> str:
    first = trials[0]
    count = badge(look_of(first.status).name, f"{len(trials):,} {first.status.means.words}")
    where = f"Trial {first.id} was at {text(run.point(first.x), 600)}."
    if len(trials) > 1:
        ids = ", ".join(str(trial.id) for trial in trials[:_MOST_IDS])
        where += f" Trials: {ids}, …" if len(trials) > _MOST_IDS else f" Trials: {ids}"
    return folded(f"{count} {text(cause_of(first), 300)}", f"{note(where)}<pre>{text(first.error or '', 6000)}</pre>")
