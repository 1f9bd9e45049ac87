"""A study's facts and trials as lines of text, for `show` and its live view."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from rich.cells import cell_len

from lipray.results.causes import by_cause, cause_of
from lipray.results.costs import cost_text, total_cost
from lipray.results.digits import column_text, digits_among, parameter_text
from lipray.results.display import hypervolume_figure, rows_to_list
from lipray.results.wording import gap_text
from lipray.words import counted, number

if TYPE_CHECKING:
    from lipray.results.result import Result
    from lipray.results.summary import Summary
    from lipray.results.trial import Trial
    from lipray.study.settings import Settings

_LISTED = 30
_LONGEST_VALUE = 80  # letters of a metric or a choice in a listing
_LONGEST_CELL = 24
_PARAMETER_COLUMNS = 12
_CAUSES = 10
_LABEL_WIDTH = 8


def one_line(value: object, most: int | None) -> str:
    """At most `most` letters, none of which steers the terminal or breaks the line."""
    text = str(value)
    if most and len(text) > most:
        text = f"{text[: most - 3]}..."
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def fact_lines(facts: Mapping[str, str]) -> list[str]:
    labels = [one_line(name, _LONGEST_CELL) for name in facts]
    width = max(_LABEL_WIDTH, *(cell_len(label) + 2 for label in labels if cell_len(label) >= _LABEL_WIDTH), 0)
    return [
        f"{_padded(label, width)}{one_line(text, None)}" for label, text in zip(labels, facts.values(), strict=True)
    ]


def answer_facts(summary: "Summary") -> dict[str, str]:
    settings = summary.settings
    if front := summary.front:
        return {"front": f"{counted(len(front.trials), 'trial')}, hypervolume {hypervolume_figure(front.hypervolume)}"}
    if (answer := summary.answer) is None:
        return {}
    best = "highest" if settings.direction == "maximize" else "lowest"
    name = settings.score_name
    lines = ("gap", "trials", "steps", "pending", "folder", *["cost"] * bool(settings.cost or settings.cost_budget))
    if name in lines:  # it must not take the place of that line
        name = f"`{name}`"
    error = f" ± {answer.standard_error:.2g} standard error" if answer.standard_error else ""
    hit = {} if settings.aim is None else {f"its {settings.value_name}": _hit(summary, answer.trial)}
    digits = max(digits_among(trial.value for trial in summary.good), 10)
    return {
        name: f"{answer.value:.{digits}g}{error} (trial {answer.trial.id}; the {best} is sought)",
        **hit,
        "gap": gap_text(summary.gap) if summary.gap else "none given",
    }


def _hit(summary: "Summary", best: "Trial") -> str:
    name = summary.settings.value_name
    return number(best.values[name], max(digits_among(trial.values[name] for trial in summary.good), 10))


def failure_lines(trials: Sequence["Trial"]) -> list[str]:
    """A line for each cause, if there are several. The message names the commonest."""
    causes = by_cause(trial for trial in trials if trial.status.means.failure)
    lines = [
        f"  {len(alike):,} like trial {alike[0].id}: {one_line(cause_of(alike[0]), None)}" for alike in causes[:_CAUSES]
    ]
    if len(causes) > _CAUSES:
        lines.append(f"  ... and {counted(len(causes) - _CAUSES, 'rarer cause')}, which --csv prints")
    return ["Failures by cause:", *lines] if len(causes) > 1 else []


def trial_facts(trials: Sequence["Trial"], settings: "Settings") -> dict[str, str]:
    counts = Counter("prior" if trial.prior else trial.status for trial in trials)
    facts = {"trials": ", ".join(f"{count} {status}" for status, count in counts.items()) or "none yet"}
    steps = sum(len(trial.curve) for trial in trials if not trial.prior)
    if settings.step_budget:
        facts["steps"] = f"{steps} of {settings.step_budget}"
    elif steps:
        facts["steps"] = counted(steps, "report")
    if settings.cost or settings.cost_budget:
        limit = f", of {cost_text(settings.cost_budget, settings.cost)}" if settings.cost_budget else ""
        facts["cost"] = one_line(cost_text(total_cost(trials), settings.cost) + limit, None)
    if counts["pending"]:
        pending = [trial for trial in trials if trial.status == "pending"]
        ids = [f"{t.id} (at step {t.curve[-1][0]:g})" if t.curve else str(t.id) for t in pending[:_LISTED]]
        facts["pending"] = ", ".join(ids) + (", ..." if len(pending) > _LISTED else "")
    return facts


def listing(title: str, values: Mapping[str, object], longest: int | None = _LONGEST_VALUE) -> list[str]:
    shown = list(values.items())[:_LISTED]
    lines = [f"  {one_line(name, longest)} = {one_line(value, longest)}" for name, value in shown]
    if len(values) > _LISTED:
        lines.append(f"  ... and {len(values) - _LISTED} more, which --json prints")
    elif longest and any(len(str(part)) > longest for entry in shown for part in entry):
        lines.append("  (--json prints them in full)")
    return [f"{title}:", *lines]


def limit_lines(result: "Result") -> list[str]:
    """What holds the answer back. A fit's own table marks its bounds."""
    lines = []
    if result.at_bound and not result.fit:
        lines += _named("At an end of the range, which may be too narrow", result.at_bound)
    return lines + (_named("Constraints that bind", result.active_constraints) if result.active_constraints else [])


def _named(title: str, names: Sequence[str]) -> list[str]:
    more = [f"  ... and {len(names) - _LISTED} more, which --json prints"] if len(names) > _LISTED else []
    return [f"{title}:", *(f"  {one_line(name, None)}" for name in names[:_LISTED]), *more]


def front_lines(summary: "Summary", most: int = _LISTED) -> list[str]:
    """Nothing, but for a study of several goals."""
    if not (front := summary.front):
        return []
    rows = rows_to_list(front, most)
    aims = ", ".join(goal._replace(name=one_line(goal.name, _LONGEST_CELL)).words for goal in front.goals)
    columns = {goal.name: front.means[rows, k].tolist() for k, goal in enumerate(front.goals)}
    table = trial_table([front.trials[row] for row in rows], summary.settings, columns, marked=front.compromise)
    part = f"; these are {len(rows)} of {len(front):,} (--json lists all)" if len(rows) < len(front) else ""
    return [f"The front ({aims}):", *table, f"  * is the most balanced, nearest the ideal{part}"]


def trial_table(
    trials: Sequence["Trial"],
    settings: "Settings",
    columns: Mapping[str, Sequence[Any]],
    *,
    marked: "Trial | None" = None,
) -> list[str]:
    """A row for each trial: its id, these `columns`, and its point."""
    table = [["trial", *(f"{trial.id}*" if trial is marked else trial.id for trial in trials)]]
    table += [[name, *column_text(cells)] for name, cells in columns.items()]
    points = [settings.space.named(trial.x) for trial in trials]
    names = [name for name in settings.space.varied_names if any(name in point for point in points)]
    for name in names[:_PARAMETER_COLUMNS]:
        table.append([name, *(parameter_text(settings.space.parameters[name], x.get(name, "")) for x in points)])
    if len(names) > _PARAMETER_COLUMNS:
        table.append([f"and {len(names) - _PARAMETER_COLUMNS:,} more", *[""] * len(trials)])
    texts = [[one_line(value, _LONGEST_CELL) for value in column] for column in table]
    widths = [max(map(cell_len, column)) for column in texts]
    return [f"  {'  '.join(map(_padded, row, widths))}".rstrip() for row in zip(*texts, strict=True)]


def _padded(text: str, width: int) -> str:
    """By the columns that it takes in a terminal, which are two for a Chinese letter."""
    return text + " " * (width - cell_len(text))
