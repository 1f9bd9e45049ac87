"""`lipray run` and `lipray resume`."""

import contextlib
import shlex
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lipray.cli import options
from lipray.cli.console import FAILED, INTERRUPTED, note, reserved_stdout
from lipray.cli.options import AsJson, Store, Trust, with_flags
from lipray.cli.show import described, printable

if TYPE_CHECKING:
    from lipray.results.result import Result
    from lipray.space.space import Space
    from lipray.study.ledger import Ledger

RetryFailed = Annotated[bool, typer.Option("--retry-failed", help="Run the failed and timed-out trials again.")]


@with_flags(options.ALL | options.ONCE)
def run(
    context: typer.Context,
    sources: Annotated[
        list[str] | None,
        typer.Argument(metavar="STUDY", help="A TOML file, module:function, or -- and then a command."),
    ] = None,
    as_json: AsJson = False,
    retry_failed: RetryFailed = False,
    **flags: Any,
) -> None:
    """Optimise a program or a Python function.

    \b
    lipray run --param x=-5:5 --param n=1:8:int --budget 60 --store run.db -- ./simulate {x} --n {n}

    A program's value is the last line of its output: a number, or a JSON object with "value" or each --goal.
    Flags override the keys of a TOML file.
    """
    from lipray.cli import launch, search
    from lipray.cli.gathering import gathered

    once = {name: flags.pop(name) for name in options.ONCE}
    given, root, study_file = gathered(sources or [], context.obj.rest, search.given_flags(flags))
    store = given.get("store")
    plan = launch.describe(given, root, store, study_file)
    before = _earlier_ledger(store)
    space = search.new_space(given, may_be_box="objective" in given, stored=before.settings.space if before else None)
    if not given.keys() & {"budget", "step_budget", "cost_budget", "time_limit"} and not (store and store.exists()):
        raise ValueError("budget is missing. Give the most evaluations that you will pay for, such as --budget 60.")
    keywords = search.keywords(given, space) | once | {"retry_failed": retry_failed, "store": store}
    search.echo_space(given, space)
    direction = search.direction(given)
    _optimize(context, plan, root, space, direction, keywords, before, as_json)


@with_flags(options.SEARCH | options.WORKERS | options.ONCE)
def resume(
    context: typer.Context,
    store: Store,
    as_json: AsJson = False,
    retry_failed: RetryFailed = False,
    trust: Trust = False,
    **flags: Any,
) -> None:
    """Go on with a stored run.

    Only what is given changes: a larger budget, a wider range, more workers.
    """
    from lipray.cli import launch, search
    from lipray.cli.trust import require_consent
    from lipray.study.store import store_path
    from lipray.study.study import read_ledger

    given = search.given_flags(flags)
    path = store_path(store)
    before = read_ledger(path)
    stored = before.settings
    root = launch.stored_root(stored.launch, path)
    plan = stored.launch | {name: given[name] for name in options.WORKERS if name in given}
    plan["spellings"] = plan["spellings"] | search.spellings(given)
    space = search.changed_space(stored, given)
    keywords = stored.options(**search.keywords(given, space, stored))
    keywords |= {name: flags[name] for name in options.ONCE} | {"retry_failed": retry_failed, "store": path}
    if given.keys() & set(options.SPACE_KEYS):
        search.echo_space(given, space)
    require_consent(plan, path, is_trusted=trust)
    _optimize(context, plan, root, space, None if stored.goals else stored.direction, keywords, before, as_json)


def _optimize(
    context: typer.Context,
    plan: dict[str, Any],
    root: Path,
    space: "Space",
    direction: str | None,
    keywords: dict[str, Any],
    before: "Ledger | None",
    as_json: bool,
) -> None:
    from lipray.cli.trust import USER, this_user
    from lipray.results.stops import StopReason
    from lipray.runtime.run import run_study

    with reserved_stdout(for_good=context.obj.owns_process) as out:
        with contextlib.chdir(root):
            objective, plan, keywords = _prepared(plan, root, space, direction, keywords, before)
            plan.pop("join", None)  # it opens ports, so a resume must ask for it again
            with explained_if_objective_cannot_be_built():
                result = run_study(objective, space, direction, keywords, launch=plan | {USER: this_user()})
        print(described(result, as_json, with_message=result.success), file=out, flush=True)
    if result.trials and (last := result.trials[-1].folder):
        with contextlib.suppress(OSError):  # it stays if any trial left files
            last.parent.rmdir()
    if not result.success:
        interrupted = result.stop_reason == StopReason.INTERRUPTED
        _explain_ending(result, keywords["store"], interrupted, bool(keywords.get("join")))
        raise typer.Exit(INTERRUPTED if interrupted else FAILED)


def _prepared(
    plan: dict[str, Any],
    root: Path,
    space: "Space",
    direction: str | None,
    keywords: dict[str, Any],
    before: "Ledger | None",
) -> tuple[Any, dict[str, Any], dict[str, Any]]:
    """The objective, and the plan and the keywords with what it adds to them."""
    from lipray.cli import launch
    from lipray.results.fitted import CURVES
    from lipray.results.goals import read_goals
    from lipray.runtime.programs.program import Program

    store = keywords["store"]
    trials = before.trials if before else []
    stored_goals = before.settings.goals if before and not before.is_new else ()
    goals = read_goals("goals", keywords.get("goals", stored_goals))
    names = [goal.name for goal in goals]
    signs = [goal.sign for goal in goals] or [-1.0 if direction == "maximize" else 1.0]
    if goals and goals[0].aim is not None and plan.get("take") == "best":
        raise ValueError(f"--take best needs a goal to make high or low, and this run is to {goals[0].words}. Drop it.")
    retried = [trial.id for trial in trials if keywords["retry_failed"] and trial.status.means.failure]
    is_fit = bool(keywords.get("residuals"))
    of_program = {"sign": signs[0], "residuals": is_fit, "goals": names, "retried": retried}
    has_results = any(not trial.prior and not trial.status.means.failure for trial in trials)
    objective = launch.objective(plan, space, root, store, has_results=has_results, **of_program)
    keywords = keywords | launch.worker_keywords(plan)
    if isinstance(objective, Program):
        if objective.is_fit:
            keywords["residuals"] = True
        if curves := objective.curves():
            plan = plan | {CURVES: curves}
        if before:
            launch.allow_added_parameters(objective, plan, space, before)
    return objective, plan, keywords


def _earlier_ledger(store: Path | None) -> "Ledger | None":
    """None where there is no study yet. The run itself says what is wrong with a store that cannot be read."""
    from lipray.errors import StoreError
    from lipray.study.study import read_ledger

    with contextlib.suppress(StoreError):
        return read_ledger(store) if store and store.is_file() else None
    return None


@contextlib.contextmanager
def explained_if_objective_cannot_be_built() -> Iterator[None]:
    from lipray.runtime.evaluation import describe_error, prepared

    try:
        yield
    except Exception as error:
        if any(frame.f_code is prepared.__code__ for frame, _ in traceback.walk_tb(error.__traceback__)):
            note(f"lipray: The objective could not be built:\n{describe_error(error)}")
        elif isinstance(error, RuntimeError):  # the workers could not start or load it
            note(f"lipray: {error}")
        else:
            raise
        raise typer.Exit(FAILED) from None


def _explain_ending(result: "Result", store: Path | None, interrupted: bool, joins: bool) -> None:
    note(f"lipray: {printable(result.message)}")
    if store is None:
        if interrupted:
            note("This run had no --store, so it cannot be resumed.")
        return
    name = shlex.quote(str(store.relative_to(Path.cwd()) if store.is_relative_to(Path.cwd()) else store))
    name += " --join" if joins else ""
    if interrupted:
        note(f"To go on: lipray resume {name}")
    elif any(trial.status.means.failure for trial in result.trials):
        note(f"Once the cause is fixed: lipray resume {name} --retry-failed")
