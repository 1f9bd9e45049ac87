"""Records the results that a person hands in, so that telling the same ones again changes nothing."""

import shlex
from collections import Counter
from itertools import takewhile
from typing import Any

from lipray.cli.sheet_cells import is_same_cell, is_same_number
from lipray.cli.sheet_layout import VALUE, Form, headings_for
from lipray.cli.sheet_results import is_same_outcome
from lipray.cli.sheets import Entry, Sheet
from lipray.cli.specs import named
from lipray.results.measurement import Measurement
from lipray.results.status import Status
from lipray.results.trial import Trial, has_result
from lipray.study.ledger import Ledger
from lipray.study.study import Study, ledger_of
from lipray.tables import Row, Table
from lipray.tables.numbers import readings, without_percent_sign
from lipray.words import counted

FIT_BY_HAND = (
    "This study is a fit: each result is a vector of residuals, which a sheet cannot hold. "
    "Tell it in Python, with lipray.Study.open(store).tell(id, residuals)."
)
_FOR_INEXACT = "Write the number that is to stand for it, such as 0 or the limit of detection, or write failed."
AS_RUN = "actual."  # before the name of a setting that is kept as a metric
_LISTED_IDS = 20


def typed_sheet(words: list[str], ledger: Ledger) -> Sheet:
    """`ID VALUE NAME=VALUE ...` as a sheet of one row. Goals are given by name, or as values in their order."""
    form = Form.of(ledger.settings)
    results = list(headings_for(form).results.values())
    values = list(takewhile(lambda word: "=" not in word, words[1 : 1 + len(results)]))
    if not all(word.strip() for word in (words[0], *values)):
        raise ValueError("The id and the value cannot be empty.")
    cells = [("id", words[0]), *zip(results, values, strict=False)]
    cells += [_named_cell(word, results) for word in words[1 + len(values) :]]
    cells += _results_left_out(cells, headings_for(form).results, ledger)
    sheet = Sheet(_typed_table(cells), form)
    row = sheet.table.rows[0]
    if (cause := sheet.inexact(row)) and sheet.entry(row) is None:
        raise ValueError(f"{cause}. {_FOR_INEXACT}")
    if sheet.results.read(row)[0] is Status.PENDING:
        cause = sheet.results.lacking(row) or "it has no value"
        example = " ".join(shlex.quote(f"{name}=1.5") for name in results)
        raise ValueError(f"This is no whole result: {cause}. Write them after the id, as in {example}.")
    return sheet


def _named_cell(word: str, results: list[str]) -> tuple[str, str]:
    name, _, text = word.rpartition("=")  # a goal's name may hold an equals sign
    return (name, text) if name in results else named(word, "temp=41.5")


def _results_left_out(cells: list[tuple[str, str]], headings: dict[str, str], ledger: Ledger) -> list[tuple[str, str]]:
    """With their stored values, if the trial has any, so that one goal can be corrected alone."""
    trial_id = cells[0][1].strip()
    is_known = trial_id.isdecimal() and int(trial_id) < len(ledger.trials)
    trial = ledger.trials[int(trial_id)] if is_known else None
    stored: dict[str, Any] = (trial.values or {VALUE: trial.value}) if trial and has_result(trial) else {}
    texts = {name: f"{number:.17e}" for name, number in stored.items()}  # with an exponent, no dot can group digits
    given = _typed_table(cells).find([*headings.values(), *ledger.settings.space.names])
    return [(heading, texts.get(name, "")) for name, heading in headings.items() if heading not in given]


def _typed_table(cells: list[tuple[str, str]]) -> Table:
    return _TypedTable("The command line", [name for name, _ in cells], [Row(1, [text for _, text in cells])], ",")


class _TypedTable(Table):
    def where(self, row: Row, column: int | None = None) -> str:
        return "" if column is None else self.columns[column]


class Telling:
    """A file on its way into a study. Use it inside `study.batch()`, so that a bad row undoes the others.

    Attributes:
        counts: how many rows were "recorded", "corrected", "added", "already known", "blank" or "without a number".
        remarks: what became of the rows that were not simply recorded as asked.
        warnings: rows that will not count as their writer may expect.
    """

    def __init__(self, study: Study, *, replace: bool, as_asked: bool) -> None:
        self._study = study
        self._replace = replace
        self._as_asked = as_asked
        self._ledger = ledger_of(study)
        self._space = self._ledger.settings.space
        self._rules = self._ledger.settings.rules
        self._told: dict[int, Entry] = {}
        self.counts: Counter[str] = Counter()
        self.remarks: list[str] = []
        self.warnings: list[str] = []

    def record(self, sheet: Sheet) -> None:
        self._sheet = sheet
        # A row that the copy of a sheet repeats is no further experiment.
        self._own = [self._ledger.as_returned(trial.id) for trial in self._ledger.trials if trial.prior]
        if sheet.id_column is None:
            raise ValueError(
                f"{sheet.table.source} has no column 'id'. Keep the one that `lipray ask` wrote. "
                "For experiments of your own, add one that is blank, or use `lipray init STORE --prior FILE`."
            )
        trials = self._ledger.trials[:]
        _refuse_per_cents_among_fractions(sheet, trials)
        sheet.results.refuse_fractions(trials)
        unstored = []
        begun = []
        inexact = []
        for row in sheet.table.rows:
            trial_id = sheet.id(row)
            old = trials[trial_id] if trial_id is not None and 0 <= trial_id < len(trials) else None
            if (entry := sheet.entry(row, old and old.x)) is None:
                if cause := sheet.inexact(row):
                    self.counts["without a number"] += 1
                    fate = "is not stored" if old is None else f"leaves trial {old.id} {old.status.means.words}"
                    inexact.append(f"{sheet.table.where(row)} {fate}: {cause}.")
                    continue
                self.counts["blank"] += 1
                if old and old.status.means.finished:
                    continue
                if cause := sheet.results.lacking(row):
                    begun.append(f"{sheet.table.where(row)} is not stored yet: {cause}")
                elif sheet.has_metrics(row):
                    unstored.append(row)
                continue
            try:
                self.counts[self._record(entry, trial_id, old)] += 1
            except ValueError as error:
                raise ValueError(_placed(entry, str(error))) from None
        if inexact:
            self.warnings.append("\n".join([*inexact, _FOR_INEXACT]))
        if begun:
            self.warnings.append(f"{begun[0]} ({counted(len(begun), 'such row')}). Fill that in, and tell it again.")
        if unstored:
            self.warnings.append(
                f"{sheet.table.where(unstored[0])}: the notes and metrics of {counted(len(unstored), 'row')} "
                "without a value are not stored yet. Keep the sheet, and tell it again with the values."
            )

    def _record(self, entry: Entry, trial_id: int | None, old: Trial | None) -> str:
        if self._ledger.settings.residuals and entry.measurement.status.means.evidence:
            raise ValueError(FIT_BY_HAND)
        if trial_id is not None and old is None:
            pending = ", ".join(map(str, list(self._ledger.pending)[:_LISTED_IDS])) or "none"
            raise ValueError(f"There is no trial {trial_id} in this study. Pending: {pending}.")
        if old is None or not old.status.means.costs_budget:
            return self._add(entry, old)
        first = self._told.setdefault(old.id, entry)
        if not is_same_outcome(first.measurement, entry.measurement) or first.settings != entry.settings:
            raise ValueError(f"Trial {old.id} has another result at {first.where}. For a repeat, leave the id blank.")
        return self._tell(entry, self._ledger.as_returned(old.id))

    def _tell(self, entry: Entry, old: Trial) -> str:
        x, set_aside = self._point_to_record(entry, old)
        changes = self._changes(x, old.x)
        given = (entry.measurement.metrics or {}) | set_aside
        news = {
            name: metric
            for name, metric in given.items()
            if name not in old.metrics or not is_same_cell(old.metrics[name], metric)
        }
        is_same = is_same_outcome(entry.measurement, old)
        if is_same and not changes and not news:
            return "already known"
        values = entry.measurement.values or {}
        metrics = {name: metric for name, metric in (old.metrics | news).items() if name not in values}
        measurement = entry.measurement._replace(metrics=metrics)
        if is_same:
            measurement = measurement._replace(status=old.status, error=old.error)
        self._require_metrics(entry, measurement)
        # A note or a measurement that is filled in later contradicts nothing, and neither does --as-asked.
        completes = is_same and news.keys().isdisjoint(old.metrics) and (not changes or bool(set_aside))
        if changes:
            self._check_inside(x, old)
        told = self._study.tell(old.id, measurement, x=x, replace=self._replace or completes)
        if set_aside:
            self.remarks.append(f"Trial {old.id} is recorded as asked, with the metrics {', '.join(set_aside)}.")
        elif changes:
            self.remarks.append(f"Trial {old.id} is recorded as run: {self._in_words(changes, old.x)}.")
        self._explain_if_infeasible(entry, told)
        return "corrected" if old.status.means.finished else "recorded"

    def _point_to_record(self, entry: Entry, old: Trial) -> tuple[Any, dict[str, Any]]:
        """The point as run; or the asked one, with the settings that differed as metrics."""
        x = self._sheet.point(entry, old.x)
        if old.prior or (self._space.holds(x) and not self._rules.barred_by(x)):
            return x, {}
        asked = self._ledger.asked_point(old.id)
        as_run = {f"{AS_RUN}{name}": value for name, value in self._changes(x, asked).items()}
        was_kept_so = all(name in old.metrics and old.metrics[name] == value for name, value in as_run.items())
        return (asked, as_run) if as_run and (self._as_asked or was_kept_so) else (x, {})

    def _check_inside(self, x: Any, old: Trial) -> None:
        try:
            self._space.read_inside(x, f"Trial {old.id}")
        except ValueError as error:
            is_a_number = "widen the bounds" in str(error) and not old.prior
            remedy = " If it only strayed past the bound, add --as-asked." if is_a_number else ""
            raise ValueError(f"{error}{remedy}") from None

    def _add(self, entry: Entry, cancelled: Trial | None) -> str:
        x = self._sheet.point(entry, cancelled and cancelled.x)
        for trial in self._own:
            if not self._changes(x, trial.x) and is_same_outcome(entry.measurement, trial):
                self._own.remove(trial)
                return self._tell(entry, trial) if self._may_complete(entry, trial) else "already known"
        self._require_metrics(entry, entry.measurement)
        self._space.read_inside(x, "An experiment of your own")
        added = self._study.add(x, entry.measurement)
        whose = f"Trial {cancelled.id} was cancelled, so its result" if cancelled else "An experiment of your own"
        self.remarks.append(f"{whose} is now trial {added.id}, and costs no budget.")
        self._explain_if_infeasible(entry, added)
        return "added"

    def _may_complete(self, entry: Entry, trial: Trial) -> bool:
        """Whether the metrics of a row without an id may go to the trial that it repeats."""
        given = entry.measurement.metrics or {}
        shared = [name for name in given if name in trial.metrics]
        differing = [name for name in shared if not is_same_cell(trial.metrics[name], given[name])]
        if differing and not self._replace:
            message = f"This is trial {trial.id} again, with another {differing[0]!r}. To store that, add --replace."
            self.warnings.append(_placed(entry, message))
            return False
        return True

    def _require_metrics(self, entry: Entry, measurement: Measurement) -> None:
        cause = self._sheet.lacking_metric(entry.row, measurement.metrics or {})
        if cause and measurement.status.means.evidence:
            raise ValueError(f"{cause}, and a constraint needs it. Fill it in, or hold the value back until then.")

    def _explain_if_infeasible(self, entry: Entry, told: Trial) -> None:
        if told.status is entry.measurement.status or not entry.measurement.status.means.evidence:
            return
        if not self._rules.barred_by(told.x):
            self.remarks.append(f"Trial {told.id} is {told.status.means.words}. {told.error}")
            return
        remedy = "correct the row by its id, or loosen the constraint with `lipray init`"
        if not told.prior:
            remedy = "tell it again with --as-asked, which records it at the point that was asked"
        message = f"As it was run, trial {told.id} cannot be the answer. {told.error} To keep the row, {remedy}."
        self.warnings.append(_placed(entry, message))

    def _changes(self, x: Any, before: Any) -> dict[str, Any]:
        """The settings of `x` that are not those of `before`. Any parameter that is inactive follows from these."""
        old = self._space.named(before)
        return {
            name: value
            for name, value in self._space.named(x).items()
            if name not in old or not _is_same_setting(value, old[name])
        }

    def _in_words(self, changes: dict[str, Any], before: Any) -> str:
        old = self._space.named(before)
        return ", ".join(
            f"{name}={value!r} (not {old[name]!r})" if name in old else f"{name}={value!r}"
            for name, value in changes.items()
        )


def _refuse_per_cents_among_fractions(sheet: Sheet, trials: list[Trial]) -> None:
    """61% is read as 61, which would outdo every earlier 0.9."""
    for name, column in sheet.results.columns.items():
        texts = [text for text in sheet.table.texts(column) if text.endswith("%")]
        numbers = {number for text in texts for number in readings(without_percent_sign(text)).values()}
        earlier = {trial.values.get(name, trial.value) or 0.0 for trial in trials if has_result(trial)} - {0.0}
        if "%" in name or not (numbers and earlier) or numbers & earlier:
            continue
        if max(map(abs, earlier)) <= 1 < max(map(abs, numbers)):
            raise ValueError(
                f"{sheet.table.source}: {name!r} is in per cent, as in {texts[0]}, but no earlier result is above 1. "
                "Write plain numbers on the scale of the earlier ones."
            )


def _is_same_setting(one: Any, other: Any) -> bool:
    return is_same_number(one, other) and isinstance(one, bool) == isinstance(other, bool)


def _placed(entry: Entry, message: str) -> str:
    return f"{entry.where}: {message}" if entry.where else message
