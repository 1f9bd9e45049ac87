"""The trials as columns for the page's script, which shows them in a table, on parallel axes and one by one."""

import json
import os
import zlib
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from lipray.errors import is_number
from lipray.report.curves import thinned
from lipray.report.drawing import value_range
from lipray.report.importance import Importance, leading
from lipray.report.markup import Blocks, brief, html, render
from lipray.report.run import Run
from lipray.results.causes import cause_of
from lipray.results.digits import digits_among, digits_of, parameter_text
from lipray.results.status import Status
from lipray.results.trial import Trial
from lipray.space.parameters import LARGEST_EXACT_INT, Choice
from lipray.words import counted

Column = dict[str, Any]

# These bound the size of a page.
_MOST_CELLS = 800_000
_EXACT_CELLS = 100_000  # of the best trials; the others keep the digits that are shown
_FEWEST_COLUMNS = 24
_MOST_LETTERS = 2_000_000  # of all the errors, and of all the metrics that are no numbers
_MOST_REPORTS = 200_000

_MOST_AXES = 30
_BEST_TRIALS = 10
_STATIC_COLUMNS = 30


def section(run: Run, importance: Importance) -> Blocks:
    """Without scripts, it has the best trials."""
    if not (trials := run.result.trials):
        return []
    names, metrics = _what_fits(run, importance, trials)
    counts = {"parameter": len(run.space.names) - len(names), "metric": len(_metrics(trials)) - len(metrics)}
    missing = " and ".join(counted(count, noun) for noun, count in counts.items() if count)
    left_out = missing and f"To keep the page small, it leaves out {missing}, which lipray show --csv gives."
    rows = [] if run.several_goals else run.ranked[:_BEST_TRIALS].tolist()
    used = leading(run, importance, _STATIC_COLUMNS, [name for name in run.varied if run.active[name][rows].any()])
    best = rows and trial_table(run, used, rows, [[run.quantity(run.quantities[row])] for row in rows])
    remarks = "Under noise the best single values are partly luck, so the answer need not lead here." * run.noisy
    return [render("trials.html", trials=len(trials), left_out=left_out, remarks=remarks, best=best)]


def trial_table(run: Run, names: list[str], rows: Sequence[int], figures: Sequence[list[str]]) -> Blocks:
    """For each row its trial, its `figures` in the goals, and these parameters."""
    goals = [brief(view.goal.name, 40) for view in run.by_goal] if run.settings.goals else ["Value"]
    lines = []
    for row, values in zip(rows, figures, strict=True):
        trial = run.trials[row]
        x = run.space.named(trial.x)
        origin = [html.trial(trial.id), " (known)" * trial.prior, html.icon("diamond") if row == run.answer else ""]
        cells = [brief(parameter_text(run.space.parameters[name], x.get(name, "")), 40) for name in names]
        lines.append([origin, *map(html.bold, values), *cells])
    head = ["Trial", *map(html.bold, goals), *(brief(name, 40) for name in names)]
    return [html.box("unbroken", html.table(head, lines))]


def records(run: Run, importance: Importance, only: set[int] | None = None) -> dict[str, Any]:
    """Of all trials, or `only` those with these ids: the answer first, then the front, then from best to worst."""
    leaders = [run.trials[row] for row in (*([] if run.answer is None else [run.answer]), *run.front, *run.ranked)]
    by_id = {trial.id: trial for trial in (*leaders, *run.result.trials) if only is None or trial.id in only}
    trials = list(by_id.values())
    names, metrics = _what_fits(run, importance, trials)
    axes = set(leading(run, importance, _MOST_AXES))
    points = [run.space.named(trial.x) for trial in trials]
    columns = [
        _column("id", "trial", list(by_id)),
        *(column for view in run.by_goal for column in _of_goal(view, trials)),
        _column("status", "status", _statuses(run, trials)),
        *(_of_parameter(run, name, points, is_axis=name in axes) for name in names),
        *_of_metrics(metrics, trials),
        *_of_the_evaluation(run, trials),
    ]
    exact = _EXACT_CELLS // len(columns)
    for column in columns:
        column["values"][exact:] = _rounded(column["values"][exact:], column["digits"])
    return {"columns": columns, "good": len(run.good), **_details(run, trials)}


def _metrics(trials: list[Trial]) -> list[str]:
    return list(dict.fromkeys(name for trial in trials for name in trial.metrics))


def _what_fits(run: Run, importance: Importance, trials: list[Trial]) -> tuple[list[str], list[str]]:
    """The names of the parameters and of the metrics."""
    room = max(_MOST_CELLS // max(len(trials), 1) - len(run.by_goal), _FEWEST_COLUMNS)
    metrics = _metrics(trials)[: max(room - len(run.space.names), room // 4)]
    return leading(run, importance, room - len(metrics), among=run.space.names), metrics


def key_of(kind: str, name: str) -> str:
    """It names a column in a reader's filters, which outlast the reload of a page that has gained columns."""
    return f"{kind}-{zlib.crc32(name.encode(errors='replace')):x}"


def _column(kind: str, name: str, values: list[Any], digits: int = 6, **more: Any) -> Column:
    return {"key": key_of(kind, name), "kind": kind, "name": brief(name), "values": values, "digits": digits, **more}


def _rounded(values: list[Any], digits: int) -> list[Any]:
    return [float(f"{v:.{digits}g}") if isinstance(v, float) and abs(v) < 1e308 else v for v in values]


def _of_goal(view: Run, trials: list[Trial]) -> list[Column]:
    """A goal that is a number has two: the quantity, and for the axis its distance."""
    goal = view.goal
    values = [trial.values.get(goal.name, trial.value) for trial in trials]
    axis = None
    if len(view.good):
        low, high, log = value_range(view)
        axis = {
            "low": float(low),
            "high": float(high),
            "log": log,
            "aside": f"best {'high' if view.maximizing else 'low'}",
        }
    if goal.aim is None:
        return [_column("goal", goal.name, values, view.digits, axis=axis)]
    scores = [None if value is None else goal.score(value) for value in values]
    quantity = _column("goal", goal.name, values, view.quantity_digits)
    return [quantity, _column("goal", goal.score_name, scores, view.digits, axis=axis)]


def _statuses(run: Run, trials: list[Trial]) -> list[str]:
    on_front = {run.trials[row].id for row in run.front}
    inside = {trial.id for trial in run.trials}

    def words(trial: Trial) -> str:
        roles = {
            run.answer_words: trial is run.result.best_trial,
            "on the front": trial.id in on_front,
            "known beforehand": trial.prior,
            "outside the bounds": trial.status.means.finished and trial.id not in inside,
        }
        return ", ".join([trial.status.means.words, *(role for role, holds in roles.items() if holds)])

    return [words(trial) for trial in trials]


def as_cell(value: Any, most: int = 200) -> Any:
    """A number that a script can hold stays one, and anything else is text."""
    if isinstance(value, float) or (is_number(value) and abs(value) <= LARGEST_EXACT_INT):
        return value
    return brief(json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else value, most)


def _of_parameter(run: Run, name: str, points: list[dict[str, Any]], *, is_axis: bool) -> Column:
    parameter = run.space.parameters[name]
    axis: dict[str, Any] | None = None
    if is_axis and isinstance(parameter, Choice):
        tried = np.unique(run.numbers[name][run.active[name]])
        axis = {"levels": [as_cell(parameter.value(level)) for level in tried]}
    elif is_axis and not isinstance(parameter, Choice):
        axis = {"low": parameter.low, "high": parameter.high, "log": parameter.log}
    values = [as_cell(x[name]) if name in x else None for x in points]
    return _column("parameter", name, values, digits_of(parameter), axis=axis)


def _room_for_each(count: int, most: int) -> int:
    return int(np.clip(_MOST_LETTERS / max(count, 1), 40, most))


def _of_metrics(names: list[str], trials: list[Trial]) -> list[Column]:
    texts = sum(isinstance(value, str | list | dict) for trial in trials for value in trial.metrics.values())
    most = _room_for_each(texts, 2000)
    cells = [[None if (v := t.metrics.get(name)) is None else as_cell(v, most) for t in trials] for name in names]
    return [_column("metric", name, values, digits_among(values)) for name, values in zip(names, cells, strict=True)]


def _of_the_evaluation(run: Run, trials: list[Trial]) -> list[Column]:
    causes = [trial.error and trial.status is not Status.OK and cause_of(trial) for trial in trials]
    most = _room_for_each(len(set(causes)), 500)
    columns: dict[str, list[Any]] = {
        "seconds": [trial.seconds for trial in trials],
        "cost": [trial.cost for trial in trials if run.settings.cost],
        "worker": [trial.worker and brief(trial.worker) for trial in trials],
        "cause": [brief(cause, most) if cause else None for cause in causes],
    }
    digits = {"seconds": 3}
    return [_column(name, name, values, digits.get(name, 6)) for name, values in columns.items() if any(values)]


def _details(run: Run, trials: list[Trial]) -> dict[str, Any]:
    """What only the view of one trial shows, by id. Errors are places in a list, since many are the same."""
    errors = {error: k for k, error in enumerate(dict.fromkeys(trial.error for trial in trials if trial.error))}
    letters = _room_for_each(len(errors), 6000)
    reporting = [trial for trial in trials if trial.curve]
    reports = int(np.clip(_MOST_REPORTS / max(len(reporting), 1), 4, 200))
    curves = {trial.id: thinned(trial, reports).T.tolist() for trial in reporting}
    root = next((trial.folder.parent for trial in trials if trial.folder), None)
    present = set()
    with suppress(OSError):
        present = set(os.listdir(root)) if root else set()
    return {
        "errors": [brief(error, letters) for error in errors],
        "errorOf": {trial.id: errors[trial.error] for trial in trials if trial.error},
        "curves": {key: [steps, _rounded(values, run.digits)] for key, (steps, values) in curves.items() if steps},
        "folders": [trial.id for trial in trials if str(trial.id) in present],
        "root": brief(f"{root}{os.sep}", 2000) if present else None,
    }
