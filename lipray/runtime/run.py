"""A whole run: a study, a pool of workers and the driver between them."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, nullcontext
from functools import partial
from typing import Any

from lipray.errors import StoreError, warn
from lipray.results.result import Result
from lipray.results.stops import StopReason
from lipray.results.wording import failures_sentence
from lipray.runtime.choices import given_objects
from lipray.runtime.connection import connected
from lipray.runtime.driver import Driver
from lipray.runtime.evaluation import ReportListener
from lipray.runtime.identity import check_objective, identity, is_own_objective
from lipray.runtime.inputs import inputs_of
from lipray.runtime.interrupts import Interrupts
from lipray.runtime.joining import Member
from lipray.runtime.keeping import keeping
from lipray.runtime.options import RunOptions
from lipray.runtime.pool import CallingProcess, Pool
from lipray.space.space import Space, SpaceLike
from lipray.study.gate import Gate
from lipray.study.ledger import Ledger
from lipray.study.reopening import settings_for
from lipray.study.settings import Settings
from lipray.study.store import Store, store_path


def run_study(
    objective: Any, space: SpaceLike, direction: str | None, options: Mapping[str, Any], *, launch: Any = None
) -> Result:
    """`options` are the keywords of `minimize`. `launch` is kept in the store for the command line."""
    run = RunOptions.read(options)
    check_objective(objective, run.args)
    path = None if options.get("store") is None else store_path(options["store"])
    space = space if isinstance(space, Space) else Space(space)
    read_inputs = partial(inputs_of, objective, run.args, path, space.objects)
    inputs = read_inputs() if path else {}
    named = identity(objective, run.args)
    about = {
        "objective": named,
        "inputs": inputs,
        "launch": launch,
        "lag": run.lag(options.get("ordered")),
    }
    objective, run = given_objects(objective, run, space.objects)

    def settings_in(ledger: Ledger) -> Settings:
        return settings_for(ledger, path, space, direction, options, named, launch)[0]

    member = Member(path, run, inputs, settings_in) if run.join else None
    store = member.lend() if member else Store(path, write=True, create=True) if path else None
    if isinstance(store, Result):
        return store
    with (
        closing(Gate.begin(store, space, direction, options, **about)) as gate,
        Interrupts() as interrupts,
        member.driving(gate) if member else nullcontext(run) as run,
        keeping(gate.ledger, run) as run,
    ):
        driver = Driver(gate, run, interrupts, saves_asks_first=is_own_objective(objective))
        failed_before = _failures(gate)
        try:
            if not driver.has_work():
                gate.conclude()
            elif run.workers is None:
                gate.commit()
                driver.run(CallingProcess(objective, run.args, interrupts, driver.save_report))
            else:
                with _actors(objective, run, gate.report, member) as pool:
                    gate.commit()
                    if member:
                        member.admit()
                    driver.run(pool)
        except KeyboardInterrupt:
            gate.conclude(StopReason.INTERRUPTED)
        except StoreError as error:
            for trial in gate.unsaved():
                error.add_note(f"Not stored: {trial.values or trial.value} at {gate.settings.space.describe(trial.x)}")
            raise
        finally:
            if path and sys.exc_info()[0] is not StoreError:
                gate.inputs.note_own_changes(inputs, read_inputs())
        result = gate.result()
        # The shell prints the message, and so does a run that failures stopped.
        if _failures(gate) - failed_before and not launch and result.stop_reason != StopReason.FAILURES:
            warn(f"{failures_sentence(result.trials)} Each trial's `error` has its full cause.")
        return result


def _failures(gate: Gate) -> set[int]:
    return {trial.id for trial in gate.ledger.trials if trial.status.means.failure and not trial.prior}


@contextmanager
def _actors(objective: Any, run: RunOptions, on_report: ReportListener, member: Member | None) -> Iterator[Pool]:
    from lipray.runtime.actors import ActorPool
    from lipray.runtime.shipping import pack

    parcel = pack(objective, run.args)
    connection = member.hosting() if member else connected(run.address)
    with connection as private, closing(ActorPool(parcel, run, on_report, private=private)) as pool:
        yield pool
