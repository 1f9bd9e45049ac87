"""`ask --expected`: the columns that say what each row should give."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from lipray.errors import warn
from lipray.results.result import summary_of
from lipray.results.trial import Trial
from lipray.tables.text import folded

if TYPE_CHECKING:
    from lipray.study.ledger import Ledger

CAUTION = "caution"


def _headings(goal: str) -> list[str]:
    return [f"expected {goal}", f"spread of {goal}"]


def expectation_columns(headings: Sequence[str]) -> set[int]:
    """Where a sheet has them. They are no results, and no metrics."""
    places = {folded(heading): column for column, heading in enumerate(headings)}
    pairs = (_headings(heading.partition(" ")[2]) for heading in places)
    found = {places[heading] for pair in pairs if places.keys() >= set(pair) for heading in pair}
    if found and CAUTION in places:
        found.add(places[CAUTION])
    return found


def expectations(trials: Sequence[Trial], ledger: "Ledger") -> dict[str, list[Any]]:
    """The cells of each column, by heading. The sheet goes to the bench without the warnings, so it has cautions."""
    from lipray.results.prediction import Predictions

    goals = ledger.settings.goal_names or ("value",)
    columns: dict[str, list[Any]] = {heading: [None] * len(trials) for goal in goals for heading in _headings(goal)}
    if not trials:
        return columns
    try:
        models = Predictions(summary_of(ledger.result()))
    except ValueError as error:
        warn(f"Nothing is expected yet. {error}")
        return columns | {CAUTION: ["Too few results to expect anything."] * len(trials)}
    predictions = models.at([trial.x for trial in trials])
    for goal in goals:
        figures = [(p.mean[goal], p.sd[goal]) if len(goals) > 1 else (p.mean, p.sd) for p in predictions]
        means, spreads = _headings(goal)
        columns[means] = [_rounded(mean, spread) for mean, spread in figures]
        columns[spreads] = [_rounded(spread, spread) for _, spread in figures]
    for note in models.notes.values():
        warn(note)
    notes = [prediction.note for prediction in predictions]
    return columns | {CAUTION: notes} if any(notes) else columns


def _rounded(number: float, spread: float) -> float:
    """To the second digit of the spread, since further ones say nothing."""
    return round(number, 1 - math.floor(math.log10(spread))) if 0 < spread < math.inf else number
