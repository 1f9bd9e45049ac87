"""`lipray rerun`."""

import contextlib
import itertools
import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lipray.cli.console import FAILED, note, reserved_stdout
from lipray.cli.options import AsJson, Store, Trust
from lipray.cli.show import printable

if TYPE_CHECKING:
    from lipray.results.measurement import Measurement
    from lipray.results.trial import Trial
    from lipray.study.ledger import Ledger


def rerun(
    context: typer.Context,
    store: Store,
    which: Annotated[str, typer.Argument(metavar="best|ID", help="The trial to run again.")],
    output: Annotated[
        str | None, typer.Option("-o", "--output", metavar="DIR", help="A new or empty folder to run it in.")
    ] = None,
    as_json: AsJson = False,
    trust: Trust = False,
) -> None:
    """Run one stored trial again, to see its files or check its value.

    It runs here, with the trial's own seed, in a folder of its own. The store does not change.
    """
    from lipray.cli import launch
    from lipray.cli.run import explained_if_objective_cannot_be_built
    from lipray.cli.trust import require_consent
    from lipray.runtime.evaluation import Job, evaluate, prepared
    from lipray.study.store import store_path
    from lipray.study.study import read_ledger

    path = store_path(store)
    ledger = read_ledger(path)
    stored = ledger.settings
    root = launch.stored_root(stored.launch, path)
    trial = _chosen(ledger, which, store)
    folder = _empty_folder(output) if output else _new_folder(path.parent / str(stored.folder), trial.id)
    here = {key: value for key, value in stored.launch.items() if key != "address"}
    require_consent(here, path, is_trusted=trust)
    returns: dict[str, Any] = {"residuals": stored.residuals, "goals": stored.goal_names}
    job = Job(trial.id, trial.x, trial.seed or 0, str(folder), True, residuals=stored.misfit, goals=stored.goal_names)
    with reserved_stdout(for_good=context.obj.owns_process) as out, contextlib.chdir(root):
        objective = launch.objective(here, stored.space, root, path, sign=stored.sign, has_results=True, **returns)
        with explained_if_objective_cannot_be_built():
            function = prepared(objective, tuple(stored.launch.get("args", ())))
        _warn_of_changed_inputs(getattr(objective, "inputs", None), ledger)
        with contextlib.suppress(OSError):
            folder.rmdir()  # a trial moves aside any folder that it finds in its place
        measurement = evaluate(function, job, "main").measurement
        assert measurement
        facts = _facts(trial, measurement, folder)
        print(json.dumps(facts, allow_nan=False) if as_json else _in_words(facts), file=out, flush=True)
    if measurement.status.means.failure:
        note(f"lipray: {printable(str(measurement.error))}")
        raise typer.Exit(FAILED)


def _chosen(ledger: "Ledger", which: str, store: str) -> "Trial":
    if which.lower() == "best":
        if (best := ledger.result().best_trial) is None:
            raise ValueError(f"{store} has no good trial yet. Name a trial by its id.")
        return best
    if not (which.isdecimal() and int(which) < len(ledger.trials)):
        raise ValueError(f"There is no trial {which!r} in {store}. Write best, or an id below {len(ledger.trials)}.")
    return ledger.trials[int(which)]


def _empty_folder(name: str) -> Path:
    folder = Path(name).expanduser().resolve()
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise ValueError(f"{name} exists, and is no empty folder. Name a new one.")
    return folder


def _new_folder(trials: Path, trial_id: int) -> Path:
    names = (trials / f"{trial_id}.rerun{number}" for number in itertools.count(1))
    return next(name for name in names if not name.exists())


def _warn_of_changed_inputs(inputs: Any, ledger: "Ledger") -> None:
    from lipray.errors import warn
    from lipray.study.edits import changed_inputs

    for name in changed_inputs(ledger.inputs, inputs) if isinstance(inputs, dict) else ():
        warn(f"There is a change in {name} since the study's trials were run, so the value may differ.")


def _facts(trial: "Trial", measurement: "Measurement", folder: Path) -> dict[str, Any]:
    stored = trial.to_dict()
    return {
        "id": trial.id,
        "x": stored["x"],
        "status": str(measurement.status),
        "value": measurement.value,
        "stored_value": trial.value,
        "values": measurement.values or {},
        "stored_values": trial.values,
        "metrics": measurement.metrics or {},
        "error": measurement.error,
        "folder": str(folder) if folder.is_dir() else None,
    }


def _in_words(facts: dict[str, Any]) -> str:
    values = facts["values"] or {"value": facts["value"]}
    stored_values = facts["stored_values"] or {"value": facts["stored_value"]}
    lines = [f"trial   {facts['id']}"]
    for name in facts["values"] or stored_values:
        value = facts["status"] if values.get(name) is None else f"{values[name]:.10g}"
        stored = "none" if stored_values.get(name) is None else f"{stored_values[name]:.10g}"
        lines.append(f"{name:<7} {value} (stored: {stored})")
    if facts["folder"]:
        lines.append(f"folder  {facts['folder']}")
    if facts["metrics"]:
        lines += ["", "Its metrics:", *(f"  {name} = {metric}" for name, metric in facts["metrics"].items())]
    return printable("\n".join(lines))
