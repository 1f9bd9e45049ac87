"""A result as a notebook's table and as a DataFrame, and what the shell and the report show alike."""

from collections import Counter
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from lipray.results.front import Front
from lipray.results.goals import losses
from lipray.results.summary import Summary
from lipray.results.trial import Trial
from lipray.results.wording import cause_of as cause_of
from lipray.results.wording import forecast_sentence, gap_text, message_of

if TYPE_CHECKING:
    import pandas

    from lipray.study.settings import Settings

_SHOWN_PARAMETERS = 30
_SHOWN_OF_FRONT = 20


def hypervolume_figure(hypervolume: float) -> str:
    return f"{hypervolume:.4g}"


def rows_to_list(front: Front, most: int) -> list[int]:
    """Of a front that is too long: the compromise, the best in each goal, and others from all along it. In order."""
    if len(front) <= most:
        return list(range(len(front)))
    first = [front.trials.index(front.compromise), *losses(front.goals, front.means).argmin(0).tolist()]
    first = list(dict.fromkeys(first))[:most]
    others = np.setdiff1d(np.arange(len(front)), first)
    spread = np.linspace(0, len(others), most - len(first) + 2)[1:-1].astype(int)
    return sorted([*first, *others[spread].tolist()])


def dataframe(trials: list[Trial], settings: "Settings") -> "pandas.DataFrame":
    try:
        import pandas
    except ImportError:
        raise ImportError("Result.to_dataframe() needs pandas. Install it with: pip install pandas") from None

    last = ("error", "seed", "worker", "started", "finished", "prior")
    columns: dict[str, list[Any]] = {}
    taken = {"id", "status", *last}

    def add(prefix: str, name: str, cells: list[Any]) -> None:
        while name in taken:
            name = f"{prefix}.{name}"
        taken.add(name)
        columns[name] = cells

    columns |= {name: [getattr(trial, name) for trial in trials] for name in ("id", "status")}
    for name in settings.goal_names:
        add("goal", name, [trial.values.get(name) for trial in trials])
    if not settings.goals:
        add("trial", "value", [trial.value for trial in trials])
    numeric = dict.fromkeys(map(_encodable, list(columns)[2:]), float)
    rows = [settings.space.to_list(trial.x) for trial in trials]
    for k, name in enumerate(settings.space.names):
        add("param", name, [row[k] for row in rows])
    for name in dict.fromkeys(name for trial in trials for name in trial.metrics):
        add("metric", name, [trial.metrics.get(name) for trial in trials])
    for name in ("seconds", "cost"):
        add("trial", name, [np.nan if (spent := getattr(trial, name)) is None else spent for trial in trials])
    add("trial", "curve", [trial.curve[:] for trial in trials])
    columns |= {name: [getattr(trial, name) for trial in trials] for name in last}
    columns["status"] = [trial.status.value for trial in trials]
    table = {_encodable(name): [_encodable(cell) for cell in cells] for name, cells in columns.items()}
    return pandas.DataFrame(table).astype(numeric)


def _encodable(cell: Any) -> Any:
    """A file name that is not UTF-8 holds lone surrogates, which pandas' strings refuse."""
    return cell.encode(errors="backslashreplace").decode() if isinstance(cell, str) else cell


def notebook_html(summary: Summary) -> str:
    settings = summary.settings
    counts = Counter(trial.status for trial in summary.trials)
    rows: list[tuple[str, Any]] = [("trials", ", ".join(f"{count} {status}" for status, count in counts.items()))]
    listed = ""
    if front := summary.front:
        rows = [("front", f"{len(front)} trials"), ("hypervolume", hypervolume_figure(front.hypervolume)), *rows]
        listed = _front_html(front, settings)
    elif answer := summary.answer:
        named = list(settings.space.named(answer.trial.x).items())
        gap = gap_text(summary.gap) if summary.gap else "none given"
        more = [("…", f"{len(named) - _SHOWN_PARAMETERS} more in .x")] if len(named) > _SHOWN_PARAMETERS else []
        error = [("standard error", answer.standard_error)] if answer.standard_error else []
        rows = [(f"best {settings.score_name}", answer.value), *error, ("gap", gap), *rows]
        rows += [*named[:_SHOWN_PARAMETERS], *more]
    cells = "".join(f"<tr>{_cell(name, 'th')}{_cell(cell)}</tr>" for name, cell in rows)
    words = " ".join(filter(None, [forecast_sentence(summary), message_of(summary)]))
    return f'<table>{cells}</table>{listed}<p style="white-space: pre-wrap">{escape(_encodable(words))}</p>'


def _front_html(front: Front, settings: "Settings") -> str:
    names = settings.space.names[:_SHOWN_PARAMETERS]
    goals = [f"{goal.name} ({goal.direction})" for goal in front.goals]
    lines = ["".join(_cell(name, "th") for name in ("trial", *goals, *names))]
    for row in rows_to_list(front, _SHOWN_OF_FRONT):
        trial = front.trials[row]
        x = settings.space.named(trial.x)
        cells = [trial.id, *front.means[row].tolist(), *(x.get(name, "") for name in names)]
        lines.append("".join(_cell(cell, "th" if trial is front.compromise else "td") for cell in cells))
    more = f"<caption>{len(front) - _SHOWN_OF_FRONT} more in .front</caption>" if len(front) > _SHOWN_OF_FRONT else ""
    return f"<table>{more}{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"


def _cell(value: Any, tag: str = "td") -> str:
    return f"<{tag}>{escape(_encodable(f'{value:.6g}' if isinstance(value, float) else str(value)))}</{tag}>"
