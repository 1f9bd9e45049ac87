"""The trials that gave no usable value, grouped by their cause."""

from lipray.report.looks import look_of
from lipray.report.markup import Blocks, brief, html
from lipray.report.run import Run
from lipray.results.causes import by_cause, cause_of
from lipray.results.status import Status
from lipray.results.trial import Trial
from lipray.words import counted

_MOST_CAUSES = 20
_MOST_IDS = 12


def section(run: Run) -> Blocks:
    failed = [trial for trial in run.result.trials if trial.status.means.failure]
    infeasible = [trial for trial in run.result.trials if trial.status is Status.INFEASIBLE]
    if not (causes := by_cause(failed) + by_cause(infeasible)):
        return []
    words = f"{counted(len(failed), 'trial')} failed." if failed else "No trial has failed."
    if count := len(infeasible):
        words += f" {counted(count, 'trial')} {'was' if count == 1 else 'were'} infeasible, which is no error."
    words += " Open a cause to see its first trial in full."
    if rest := causes[_MOST_CAUSES:]:
        words += f" Not listed: {counted(len(rest), 'rarer cause')}, of {counted(sum(map(len, rest)), 'trial')}."
    return [html.note(words), html.box("causes", [_entry(run, trials) for trials in causes[:_MOST_CAUSES]])]


def _entry(run: Run, trials: list[Trial]) -> Blocks:
    first = trials[0]
    count = html.badge(look_of(first.status).name, f"{len(trials):,} {first.status.means.words}")
    where = [html.trial(first.id, f"Trial {first.id}"), f" was at {run.point(first.x)}."]
    if others := [[" ", html.trial(trial.id)] for trial in trials[1:_MOST_IDS]]:
        where += [" Others:", others, " …" * (len(trials) > _MOST_IDS)]
    details = [html.note(where), html.pre(brief(first.error or "", 6000))]
    return [html.folded(f"cause-{first.id}", [count, " ", brief(cause_of(first), 400)], details)]
