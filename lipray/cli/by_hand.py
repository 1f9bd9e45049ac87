"""`lipray init`, `ask`, `tell` and `cancel`: a study whose experiments a person runs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lipray.cli import options
from lipray.cli.console import note, print_document
from lipray.cli.options import Store, with_flags
from lipray.errors import StoreError, warn
from lipray.words import counted

if TYPE_CHECKING:
    from lipray.study.ledger import Ledger
    from lipray.study.settings import Settings
    from lipray.study.study import Study

# Long enough for any other `ask` or `tell`; a run may hold its store for days.
WAIT_SECONDS = 120.0


def _open(store: str) -> "Study":
    from lipray.study.study import Study, read_ledger

    try:
        return Study.open(store, wait=2.0)
    except StoreError:
        read_ledger(store)  # raises unless the lock was the cause
    note(f"Waiting for the other writer of {store} ...")
    return Study.open(store, wait=WAIT_SECONDS)


def _standing(ledger: "Ledger") -> str:
    pending = f"{len(ledger.pending)} pending"
    if ledger.settings.budget is None:
        return f"{pending}."
    return f"{pending}, {max(ledger.trials_left, 0)} of {ledger.settings.budget} left to ask."


@with_flags(options.SEARCH | options.DIRECTION)
def init(store: Store, **flags: Any) -> None:
    """Start a study that is run by hand, or change one.

    On an existing store, only what is given changes: a wider range, a larger budget, other constraints.
    """
    from lipray.cli import search
    from lipray.study.reopening import continued_space
    from lipray.study.store import store_path
    from lipray.study.study import Study, ledger_of, read_ledger

    given = search.given_flags(flags)
    path = store_path(store)
    before = read_ledger(store) if path.exists() and path.stat().st_size > 0 else None
    if before:
        stored = before.settings
        space = search.changed_space(stored, given)
        restated = "budget" in given and len(given.get("params", ())) == len(space.names)
        if restated or "maximize" in given:
            _check_direction(stored, search.direction(given))
            continued_space(stored, space, search.direction(given), None, store, stored.goals)
        study = Study.open(store, space=space, **search.keywords(given, space, stored))
    else:
        space = search.new_space(given, may_be_box=False)
        if not given.keys() & {"budget", "step_budget", "cost_budget"}:
            raise ValueError("--budget is missing. Give the most experiments that you will run, such as --budget 48.")
        direction: Any = search.direction(given)
        study = Study(space, direction=direction, store=store, **search.keywords(given, space))
    with study:
        ledger = ledger_of(study)
    search.echo_space(given, space)
    _warn_of_what_no_longer_counts(before, ledger)
    known = sum(trial.status.means.finished for trial in ledger.trials)
    print(
        f"{'Updated' if before else 'Created'} {store}: {_aims(ledger.settings)} over "
        f"{counted(len(space.names), 'parameter')}. {counted(known, 'result')} known, {_standing(ledger)}"
    )


def _check_direction(stored: "Settings", direction: str | None) -> None:
    for goal in stored.goals:
        if direction not in (None, goal.way):
            raise ValueError(f"The stored study is to {_aims(stored)}. Drop --{direction}.")


def _aims(settings: "Settings") -> str:
    return " and ".join(goal._replace(name=repr(goal.name)).words for goal in settings.goals) or settings.direction


def _warn_of_what_no_longer_counts(before: "Ledger | None", after: "Ledger") -> None:
    if before is None:
        return
    if dropped := [text for text in before.settings.constraints if text not in after.settings.constraints]:
        warn(f"The given constraints replace the stored ones. Dropped: {', '.join(map(repr, dropped))}.")

    def usable(ledger: "Ledger") -> set[int]:
        return {t.id for t in ledger.trials if t.status.means.evidence and ledger.settings.space.holds(t.x)}

    if lost := sorted(usable(before) - usable(after)):
        warn(
            f"The new bounds or constraints leave out {counted(len(lost), 'result')}, such as trial {lost[0]}. "
            "They stay in the store, but cannot be the answer."
        )


def ask(
    store: Store,
    count: Annotated[int, typer.Option("-n", metavar="N", min=1, help="How many points.")] = 1,
    output: Annotated[
        str | None, typer.Option("-o", "--output", metavar="FILE", help="Write the sheet here: .xlsx, or else CSV.")
    ] = None,
    replicates: Annotated[
        int, typer.Option(metavar="N", min=1, help="List each point N times. Each is a trial, and costs budget.")
    ] = 1,
    fix: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="Give a parameter this value in every row. Repeats.")
    ] = None,
    same: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Give a parameter one value in every row, which the search picks. Repeats."),
    ] = None,
    expected: Annotated[
        bool, typer.Option("--expected", help="Add what each row is expected to give, and the spread of that.")
    ] = False,
    pending: Annotated[bool, typer.Option("--pending", help="List the pending trials, and ask for none.")] = False,
    decimal_comma: Annotated[
        bool, typer.Option("--decimal-comma", help="Write 12,5 and semicolons, for a spreadsheet that expects them.")
    ] = False,
) -> None:
    """Get the next trials as a sheet to fill in: a workbook, or CSV."""
    from lipray.cli import search
    from lipray.cli.asking import ask_trials, refuse_to_lose
    from lipray.cli.expectations import expectations
    from lipray.cli.sheet_layout import Form, blank_sheet
    from lipray.cli.telling import FIT_BY_HAND
    from lipray.study.study import ledger_of
    from lipray.tables import format_table, write_table
    from lipray.tables.workbooks import file_and_sheet, names_a_workbook

    if pending and (replicates > 1 or fix or same):
        raise ValueError("--pending asks for no trial, so it takes no --replicates, --fix or --same. Drop one of them.")
    output = None if output == "-" else output
    is_workbook = bool(output and names_a_workbook(file_and_sheet(output)[0]))
    with _open(store) as study:
        ledger = ledger_of(study)
        if ledger.settings.residuals:
            warn(FIT_BY_HAND)
        if output:
            refuse_to_lose(output, ledger, is_export=False)
        fixed = search.by_name("fix", fix or ())
        with study.batch():  # a sheet that cannot be written leaves no trial pending
            trials = study.pending if pending else ask_trials(study, count, replicates, fixed, same or ())
            figures = expectations(trials, ledger) if expected else {}
            cells, layout = blank_sheet(trials, Form.of(ledger.settings), figures, with_notes=is_workbook)
            place = output and write_table(output, *cells, decimal_comma=decimal_comma, layout=layout)
        if not output:
            print_document(format_table(*cells, decimal_comma=decimal_comma))
        summary = f"{counted(len(trials), 'trial')}{f' written to {place}' if place else ''}."
        if len(trials) < count * replicates and not pending:
            waiting = "No more until pending trials are told or cancelled; `lipray ask --pending` lists them."
            if (fix or same) and ledger.trials_left > 0 and not ledger.met_stop:
                summary += " No other point with these values is untried."
            else:
                summary += f" {waiting if study.pending else study.result().message}"
        note(f"{summary} {_standing(ledger_of(study))}")


def tell(
    store: Store,
    words: Annotated[
        list[str],
        typer.Argument(
            metavar="SHEET | ID VALUE [NAME=VALUE]...",
            help="A filled-in sheet; or one result, with its metrics and the settings that differed.",
        ),
    ],
    replace: Annotated[bool, typer.Option("--replace", help="Correct results that were told before.")] = False,
    as_asked: Annotated[
        bool,
        typer.Option(
            "--as-asked",
            help="Where a row's edits break a bound or a constraint, record it as asked, with the edits as metrics.",
        ),
    ] = False,
) -> None:
    """Record results, from a sheet or one at a time.

    A value is a number, `failed`, `infeasible` or `pruned`. Rows without one stay pending.
    Several goals are given by name, or as values in their order.
    """
    from lipray.cli.sheet_layout import Form
    from lipray.cli.sheets import Sheet
    from lipray.cli.telling import Telling, typed_sheet
    from lipray.study.study import ledger_of

    if len(words) == 1 and words[0].isdigit() and not Path(words[0]).exists():
        raise ValueError(f"Trial {words[0]} needs its value, as in: lipray tell {store} {words[0]} 81.2")
    if len(words) > 1 and Path(words[0]).is_file() and not words[0].isdigit():
        raise ValueError("Tell one sheet at a time.")
    with _open(store) as study:
        settings = ledger_of(study).settings
        with study.batch():
            try:
                if len(words) == 1:
                    sheets = Sheet.read_all(words[0], Form.of(settings), needs_id=True)
                else:
                    sheets = [typed_sheet(words, ledger_of(study))]
                telling = Telling(study, replace=replace, as_asked=as_asked)
                for sheet in sheets:
                    telling.record(sheet)
            except ValueError as error:
                raise ValueError(f"{error} Nothing was stored.") from None
        for message in telling.warnings:
            warn(message)
        counts = ", ".join(f"{count} {what}" for what, count in sorted(telling.counts.items(), reverse=True))
        print("\n".join([*telling.remarks, f"{counts or 'No rows'}. {_standing(ledger_of(study))}"]))


def cancel(store: Store, ids: Annotated[list[int], typer.Argument(metavar="ID...", help="Pending trials.")]) -> None:
    """Give trials back that will not be run. They cost no budget."""
    from lipray.study.study import ledger_of

    with _open(store) as study:
        with study.batch():
            for trial_id in ids:
                study.cancel(trial_id)
        print(f"{len(set(ids))} cancelled. {_standing(ledger_of(study))}")
