"""The work of `lipray ask`: which trials go on the sheet, and which files it may be written to."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

from lipray.cli.sheet_cells import is_same_cell
from lipray.cli.sheet_layout import Form
from lipray.cli.sheet_results import is_same_outcome
from lipray.cli.sheets import Sheet
from lipray.cli.specs import parse_setting
from lipray.cli.telling import AS_RUN
from lipray.errors import warn
from lipray.results.status import Status
from lipray.results.trial import Trial
from lipray.study.ledger import Ledger
from lipray.study.study import Study, ask_replicate, ledger_of
from lipray.tables import Row
from lipray.tables.workbooks import file_and_sheet, holds_a_workbook


def ask_trials(study: Study, points: int, replicates: int, fix: Mapping[str, str], same: Sequence[str]) -> list[Trial]:
    """Each point `replicates` times, as far as the budget goes. Every one is a trial of its own."""
    ledger = ledger_of(study)
    space = ledger.settings.space
    fixed = {name: parse_setting(text, space.parameters.get(name)) for name, text in fix.items()}
    if replicates > 1 and ledger.settings.noise == 0:
        warn("This study has noise=0, which says that a repeat gives the same result. Change that with lipray init.")
    trials: list[Trial] = []
    for _ in range(points):
        if not (asked := study.ask_many(1, fixed=fixed, same=same)):
            break
        fixed = {name: value for name, value in space.named(asked[0].x).items() if name in same} | fixed
        repeats = int(min(replicates - 1, ledger.trials_left))
        trials += [*asked, *(ask_replicate(study, asked[0]) for _ in range(repeats))]
    if short := len(trials) % replicates:
        warn(f"The budget leaves room for only {short} of the last point's {replicates} replicates.")
    return trials


def refuse_to_lose(output: str, ledger: Ledger, *, is_export: bool = True) -> None:
    """A file is replaced only if it is an earlier output of this kind and study, with nothing that the store lacks.

    A workbook only gains a sheet, but the next trials should learn from the results in it.
    """
    file, _ = file_and_sheet(output)
    if not Path(file).is_file() or not Path(file).stat().st_size:
        return
    is_overwritten = not holds_a_workbook(file)
    if is_export and not is_overwritten:
        return
    kind = "export" if is_export else "sheet"
    foreign = ValueError(f"{output} exists, and is no earlier {kind} of this study. Name another file, or delete it.")
    try:
        with warnings.catch_warnings(action="ignore"):  # `tell` has given them
            sheets = Sheet.read_all(str(file), Form.of(ledger.settings), needs_id=True)
            rows = [(sheet, row) for sheet in sheets for row in sheet.table.rows]
            untold = [sheet.table.where(row) for sheet, row in rows if _is_untold(sheet, row, ledger, is_overwritten)]
            typed = [
                sheet.table.where(row) for sheet, row in rows if is_overwritten and _is_typed_in(sheet, row, ledger)
            ]
    except ValueError:
        if not is_overwritten:
            return
        raise foreign from None
    if untold:
        raise ValueError(f"{untold[0]} has a result that the store lacks. Tell it first, or name another file.")
    if is_overwritten and (sheets[0].id_column is None or sheets[0].is_export != is_export):
        raise foreign
    if typed:
        raise ValueError(f"{typed[0]} has a note or a setting that the store lacks. Name another file.")


def _trial_in(sheet: Sheet, row: Row, ledger: Ledger) -> Trial | None:
    trial_id = sheet.id(row)
    return ledger.as_returned(trial_id) if trial_id is not None and 0 <= trial_id < len(ledger.trials) else None


def _is_typed_in(sheet: Sheet, row: Row, ledger: Ledger) -> bool:
    """Whether a row holds more than the store does, beside its result."""
    trial = _trial_in(sheet, row, ledger)
    if trial is None or not trial.status.means.costs_budget:
        if sheet.entry(row, trial and trial.x):
            return False  # it is known by its result, or not at all
        if trial is None:
            return True
    metrics = sheet.filled_metrics(row)
    if not metrics.keys() <= trial.metrics.keys():
        return True
    if sheet.is_export:  # its cells show the trial as it was then
        return False
    points = [trial.x] if trial.prior else [trial.x, ledger.asked_point(trial.id)]
    is_kept_as_asked = any(name.startswith(AS_RUN) for name in trial.metrics)
    is_edited = all(sheet.is_edited(row, x) for x in points) and not is_kept_as_asked
    return is_edited or not all(is_same_cell(trial.metrics[name], metric) for name, metric in metrics.items())


def _is_untold(sheet: Sheet, row: Row, ledger: Ledger, is_overwritten: bool) -> bool:
    if sheet.id_column is None and not is_overwritten:
        return False  # a table of the user's own
    asked = _trial_in(sheet, row, ledger)
    entry = sheet.entry(row, asked and asked.x)
    if entry is None:
        is_open = asked is None or asked.status is Status.PENDING
        return is_overwritten and is_open and bool(sheet.results.given(row))
    if asked and asked.status.means.costs_budget:
        return not is_same_outcome(asked, entry.measurement)
    own = (ledger.as_returned(trial.id) for trial in ledger.trials if trial.prior)
    return not any(is_same_outcome(trial, entry.measurement) for trial in own)
