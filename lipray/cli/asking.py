"""The work of `lipray ask`: which trials go on the sheet, and which files it may be written to."""

import warnings
from pathlib import Path

from lipray.cli.sheet_layout import Form
from lipray.cli.sheet_results import is_same_outcome
from lipray.cli.sheets import Sheet
from lipray.errors import warn
from lipray.results.status import Status
from lipray.results.trial import Trial
from lipray.study.ledger import Ledger
from lipray.study.study import Study, ask_replicate, ledger_of
from lipray.tables import Row
from lipray.tables.workbooks import file_and_sheet, holds_a_workbook


def ask_trials(study: Study, points: int, replicates: int) -> list[Trial]:
    """Each point `replicates` times, as far as the budget goes. Every one is a trial of its own."""
    ledger = ledger_of(study)
    if replicates > 1 and ledger.settings.noise == 0:
        warn("This study has noise=0, which says that a repeat gives the same result. Change that with lipray init.")
    trials: list[Trial] = []
    for _ in range(points):
        if not (asked := study.ask_many(1)):
            break
        repeats = int(min(replicates - 1, ledger.trials_left))
        trials += [*asked, *(ask_replicate(study, asked[0]) for _ in range(repeats))]
    if short := len(trials) % replicates:
        warn(f"The budget leaves room for only {short} of the last point's {replicates} replicates.")
    return trials


def refuse_to_lose(output: str, ledger: Ledger) -> None:
    """A file may be overwritten only if it is a sheet of this study whose results are all in the store.

    A workbook only gains a sheet, but the next trials should learn from the results in it.
    """
    file, _ = file_and_sheet(output)
    if not Path(file).is_file() or not Path(file).stat().st_size:
        return
    is_overwritten = not holds_a_workbook(file)
    try:
        with warnings.catch_warnings(action="ignore"):  # `tell` has given them
            sheets = Sheet.read_all(str(file), Form.of(ledger.settings), needs_id=True)
            rows = [(sheet, row) for sheet in sheets for row in sheet.table.rows]
            untold = [sheet.table.where(row) for sheet, row in rows if _is_untold(sheet, row, ledger, is_overwritten)]
    except ValueError:
        if not is_overwritten:
            return
        raise ValueError(f"{output} exists, and is no readable sheet of this study. Name another file.") from None
    if untold:
        raise ValueError(f"{untold[0]} has a result that the store lacks. Tell it first, or name another file.")


def _is_untold(sheet: Sheet, row: Row, ledger: Ledger, is_overwritten: bool) -> bool:
    if sheet.id_column is None and not is_overwritten:
        return False  # a table of the user's own
    trial_id = sheet.id(row)
    asked = ledger.as_returned(trial_id) if trial_id is not None and 0 <= trial_id < len(ledger.trials) else None
    entry = sheet.entry(row, asked and asked.x)
    if entry is None:
        is_open = asked is None or asked.status is Status.PENDING
        return is_overwritten and is_open and bool(sheet.results.given(row))
    if asked and asked.status.means.costs_budget:
        return not is_same_outcome(asked, entry.measurement)
    own = (ledger.as_returned(trial.id) for trial in ledger.trials if trial.prior)
    return not any(is_same_outcome(trial, entry.measurement) for trial in own)
