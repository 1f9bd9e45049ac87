"""`lipray show`, and the form in which every command prints a result."""

import json
from collections import Counter
from typing import TYPE_CHECKING, Annotated

import typer

from lipray.cli.console import counted, print_document
from lipray.cli.options import AsJson, Store

if TYPE_CHECKING:
    from lipray.results.result import Result
    from lipray.results.summary import Summary

_LISTED = 30


def show(
    store: Store,
    as_json: AsJson = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print every trial as a row of a table.")] = False,
) -> None:
    """Print the best point, the gap and the trials, also during a run."""
    from lipray.cli.sheet_layout import full_sheet
    from lipray.study.study import load, read_ledger
    from lipray.tables import format_table

    if as_json and as_csv:
        raise ValueError("Choose one of --json and --csv.")
    if as_csv:
        ledger = read_ledger(store)
        print_document(format_table(*full_sheet(ledger.trials, ledger.settings)))
    else:
        print(described(load(store), as_json))


def described(result: "Result", as_json: bool, *, with_message: bool = True) -> str:
    from lipray.results.fit_wording import fit_lines
    from lipray.results.result import summary_of

    if as_json:
        return json.dumps(result.to_dict(), allow_nan=False)
    summary = summary_of(result)
    facts = _of_answer(summary) | _of_trials(summary)
    best = result.best_trial
    if best and best.folder and best.folder.is_dir():
        facts["folder"] = str(best.folder)
    parts = ["\n".join(f"{name:<8}{text}" for name, text in facts.items())]
    if best:
        parts.append(_listing("Best point", summary.settings.space.named(result.x)))
        if best.metrics:
            parts.append(_listing("Its metrics", best.metrics))
    if result.fit:
        parts.append("\n".join(fit_lines(result.fit)))
    failed = [trial for trial in result.trials if trial.status.means.failure and trial.error]
    if failed and str(failed[-1].error) not in result.message and result.stop_reason != "failures":
        parts.append(f"The last failure, trial {failed[-1].id}: {failed[-1].error}")
    if with_message:
        parts.append(result.message)
    elif summary.noise_note:
        parts.append(summary.noise_note)
    return printable("\n\n".join(parts))


def _of_answer(summary: "Summary") -> dict[str, str]:
    from lipray.results.wording import gap_text

    if (answer := summary.answer) is None:
        return {}
    best = "highest" if summary.settings.direction == "maximize" else "lowest"
    return {
        "value": f"{answer.value:.10g} (trial {answer.trial.id}; the {best} is sought)",
        "gap": gap_text(summary.gap) if summary.gap else "none given",
    }


def _of_trials(summary: "Summary") -> dict[str, str]:
    trials = summary.trials
    counts = Counter("prior" if trial.prior else trial.status for trial in trials)
    facts = {"trials": ", ".join(f"{count} {status}" for status, count in counts.items()) or "none yet"}
    steps = sum(len(trial.curve) for trial in trials if not trial.prior)
    if step_budget := summary.settings.step_budget:
        facts["steps"] = f"{steps} of {step_budget}"
    elif steps:
        facts["steps"] = counted(steps, "report")
    if pending := [trial for trial in trials if trial.status.means.costs_budget and not trial.status.means.finished]:
        ids = [f"{t.id} (at step {t.curve[-1][0]:g})" if t.curve else str(t.id) for t in pending[:_LISTED]]
        facts["pending"] = ", ".join(ids) + (", ..." if len(pending) > _LISTED else "")
    return facts


def _listing(title: str, values: dict[str, object]) -> str:
    lines = [f"  {name} = {value}" for name, value in list(values.items())[:_LISTED]]
    if len(values) > _LISTED:
        lines.append(f"  ... and {len(values) - _LISTED} more, which --json prints")
    return "\n".join([f"{title}:", *lines])


def printable(text: str) -> str:
    """A program's output must not steer the terminal."""
    return text.translate({code: f"\\x{code:02x}" for code in (*range(9), *range(11, 32), *range(127, 160))})
