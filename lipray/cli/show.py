"""`lipray show`, and the form in which every command prints a result."""

import json
from typing import TYPE_CHECKING, Annotated

import typer

from lipray.cli.console import FAILED, note
from lipray.cli.options import AsJson, Store

if TYPE_CHECKING:
    from lipray.results.result import Result
    from lipray.results.summary import Summary


def show(
    store: Store,
    as_json: AsJson = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print every trial as a row of a table.")] = False,
    output: Annotated[
        str | None, typer.Option("--output", "-o", metavar="FILE", help="Write that table to a .csv or .xlsx file.")
    ] = None,
    watch: Annotated[bool, typer.Option("--watch", help="Keep a live view until the run is over.")] = False,
) -> None:
    """Print the forecast, the best point or the front, the gap and the trials, also during a run."""
    from lipray.cli.trust import launch_lines
    from lipray.results.result import summary_of
    from lipray.study.store import store_path
    from lipray.study.study import load

    forms = {"--json": as_json, "--csv": as_csv and not output, "--output": output, "--watch": watch}
    if len(chosen := [flag for flag, given in forms.items() if given]) > 1:
        raise ValueError(f"Choose one of {' and '.join(chosen)}.")
    if watch:
        _watch(store)
    elif as_csv or output:
        _export(store, output)
    else:
        result = load(store)
        print(described(result, as_json))
        if (launch := summary_of(result).settings.launch) and not as_json:
            print("", *launch_lines(launch, store_path(store)), sep="\n")


def _export(store: str, output: str | None) -> None:
    from lipray.cli.asking import refuse_to_lose
    from lipray.cli.sheet_layout import export_trials
    from lipray.study.study import read_ledger
    from lipray.tables.workbooks import file_and_sheet, holds_a_workbook

    ledger = read_ledger(store)
    if output and output != "-" and not holds_a_workbook(file_and_sheet(output)[0]):  # which only gains a sheet
        refuse_to_lose(output, ledger)
    export_trials(ledger.trials, ledger.settings, output)


def _watch(store: str) -> None:
    from lipray.cli.live_view import watch
    from lipray.cli.watching import activity_sentence
    from lipray.study.follower import Activity, Follower

    follower = Follower(store)
    watch(follower, store)
    print(described(follower.result(), as_json=False))
    if follower.activity is Activity.KILLED:
        note(f"lipray: {printable(activity_sentence(follower, store))}")
        raise typer.Exit(FAILED)


def described(result: "Result", as_json: bool, *, with_message: bool = True) -> str:
    from lipray.cli.listings import answer_facts, fact_lines, failure_lines, limit_lines, trial_facts
    from lipray.results.fit_wording import fit_lines
    from lipray.results.related import trust_sentence
    from lipray.results.replicates import replicate_lines
    from lipray.results.result import summary_of
    from lipray.results.wording import forecast_sentence

    if as_json:
        return json.dumps(result.to_dict(), allow_nan=False)
    summary = summary_of(result)
    facts = answer_facts(summary) | trial_facts(summary.trials, summary.settings)
    best = result.best_trial
    if best and best.folder and best.folder.is_dir():
        facts["folder"] = str(best.folder)
    listings = [
        fact_lines(facts),
        *_of_answer(summary),
        limit_lines(result),
        fit_lines(result.fit) if result.fit else [],
        replicate_lines(summary.trials, summary.settings),
        failure_lines(summary.trials),
    ]
    parts = [forecast_sentence(summary), *("\n".join(lines) for lines in listings), trust_sentence(result.related)]
    failed = [trial for trial in result.trials if trial.status.means.failure and trial.error]
    if failed and str(failed[-1].error) not in result.message and result.stop_reason != "failures":
        parts.append(f"The last failure, trial {failed[-1].id}: {failed[-1].error}")
    parts.append(result.message if with_message else summary.noise_note)
    return printable("\n\n".join(filter(None, parts)))


def _of_answer(summary: "Summary") -> list[list[str]]:
    from lipray.cli.listings import front_lines, listing

    if (best := summary.best_trial) is None:
        return []
    title = f"The most balanced point, trial {best.id}" if summary.front else "Best point"
    point = listing(title, summary.settings.space.named(best.x), longest=None)
    return [front_lines(summary), point, listing("Its metrics", best.metrics) if best.metrics else []]


def printable(text: str) -> str:
    """A program's output must not steer the terminal."""
    return text.translate({code: f"\\x{code:02x}" for code in (*range(9), *range(11, 32), *range(127, 160))})
