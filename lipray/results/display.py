"""A result as a notebook's table and as a DataFrame, and what the shell and the report show alike."""

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from lipray.results.digits import column_text, digits_among, parameter_text
from lipray.results.front import Front, losses
from lipray.results.summary import Summary
from lipray.results.trial import Trial
from lipray.results.wording import forecast_sentence, gap_text, message_of
from lipray.words import number

if TYPE_CHECKING:
    import pandas

    from lipray.study.settings import Settings

_SHOWN_PARAMETERS = 30
_SHOWN_OF_FRONT = 20
_NOTEBOOK = """<table>{% for name, cell in facts %}<tr><th>{{ name }}</th><td>{{ cell }}</td></tr>{% endfor %}</table>
{%- if front %}<table>{% if more > 0 %}<caption>{{ more }} more in .front</caption>{% endif %}
{%- for tag, cells in front %}<tr>{% for cell in cells %}<{{ tag }}>{{ cell }}</{{ tag }}>{% endfor %}</tr>{% endfor -%}
</table>{% endif %}<p style="white-space: pre-wrap">{{ words }}</p>"""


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
    from jinja2 import Template

    settings = summary.settings
    counts = Counter(trial.status for trial in summary.trials)
    facts = [("trials", ", ".join(f"{count} {status}" for status, count in counts.items()))]
    if front := summary.front:
        facts = [("front", f"{len(front)} trials"), ("hypervolume", hypervolume_figure(front.hypervolume)), *facts]
    elif answer := summary.answer:
        best = number(answer.value, digits_among(trial.value for trial in summary.good))
        error = [("standard error", number(answer.standard_error))] if answer.standard_error else []
        gap = gap_text(summary.gap) if summary.gap else "none given"
        point = list(_point(answer.trial, settings).items())
        more = [("…", f"{len(point) - _SHOWN_PARAMETERS} more in .x")] if len(point) > _SHOWN_PARAMETERS else []
        facts = [(f"best {settings.score_name}", best), *error, ("gap", gap), *facts, *point[:_SHOWN_PARAMETERS], *more]
    return Template(_NOTEBOOK, autoescape=True, finalize=_encodable).render(
        facts=facts,
        front=front and _front_rows(front, settings),
        more=len(front or ()) - _SHOWN_OF_FRONT,
        words=" ".join(filter(None, [forecast_sentence(summary), message_of(summary)])),
    )


def _point(trial: Trial, settings: "Settings") -> dict[str, str]:
    space = settings.space
    return {name: parameter_text(space.parameters[name], value) for name, value in space.named(trial.x).items()}


def _front_rows(front: Front, settings: "Settings") -> list[tuple[str, list[Any]]]:
    """Each with the tag of its cells, which sets off the head and the most balanced trial."""
    names = settings.space.names[:_SHOWN_PARAMETERS]
    rows: list[tuple[str, list[Any]]] = [("th", ["trial", *(f"{g.name} ({g.direction})" for g in front.goals), *names])]
    listed = rows_to_list(front, _SHOWN_OF_FRONT)
    for row, *means in zip(listed, *map(column_text, front.means[listed].T.tolist()), strict=True):
        trial = front.trials[row]
        x = _point(trial, settings)
        rows.append(("th" if trial is front.compromise else "td", [trial.id, *means, *(x.get(n, "") for n in names)]))
    return rows
