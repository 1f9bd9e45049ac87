"""The options that the study ran under. Its command and arguments stay out, since a page gets passed around."""

from lipray.report.markup import Blocks, html
from lipray.report.run import Run
from lipray.study.options import SEARCH_OPTIONS, SearchOptions
from lipray.words import number

_SHOWN_APART = ("method", "constraints", "x0", "goals", "data", "on", "sigma", "related")


def section(run: Run) -> Blocks:
    return [html.facts(settings_of(run))]


def settings_of(run: Run) -> dict[str, str]:
    """As plain text. Options that have their defaults are left out."""
    settings = run.settings
    method = settings.method["name"]
    chosen = ", ".join(f"{name}={value}" for name, value in settings.method["settings"].items() if value is not None)
    rows = {"method": f"{method} ({chosen})" if chosen else method}
    if settings.goals:
        rows["goals"] = "\n".join(goal.words for goal in settings.goals)
    else:
        rows["direction"] = settings.direction
    defaults = SearchOptions()
    for name in SEARCH_OPTIONS:
        if name not in _SHOWN_APART and (value := getattr(settings, name)) != getattr(defaults, name):
            rows[name] = number(value, 15)
    if settings.several_goals:
        rows.pop("prune", None)  # no choice of the user's
    if settings.noise:
        rows["confidence"] = number(settings.confidence)
    if settings.related:
        rows["related"] = "\n".join(study["name"] for study in settings.related)
    if settings.constraints:
        rows["constraints"] = "\n".join(settings.constraints)
    return rows
