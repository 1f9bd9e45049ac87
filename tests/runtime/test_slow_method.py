"""What the driver does while the method thinks."""

import os
import signal
import time
from contextlib import closing
from dataclasses import dataclass

import numpy as np
import pytest

import lipray
from lipray.errors import StoreError
from lipray.methods.protocol import Proposal
from lipray.study import events
from lipray.study.ledger import Ledger
from lipray.study.store import Store
from processes import wait_until

pytestmark = [pytest.mark.usefixtures("shared_ray"), pytest.mark.filterwarnings("error::UserWarning")]

BOX = [(0, 1)] * 2
HOOKS = {}


@pytest.fixture(autouse=True)
def no_hooks():
    HOOKS.clear()


@dataclass(frozen=True)
class Thinker:
    def start(self, problem, rng):
        return ThinkerSearch(rng)


class ThinkerSearch:
    """Each point shows how many results it had heard."""

    def __init__(self, rng):
        self.rng, self.asked, self.heard = rng, 0, 0

    def ask(self, pending, remaining):
        if "ask" in HOOKS and HOOKS["ask"](self, pending) == "wait":
            return None
        self.asked += 1
        return Proposal(np.array([self.heard / 100, self.rng.random()]))

    def tell(self, outcome):
        self.heard += 1
        if "tell" in HOOKS:
            HOOKS["tell"](self)


def run(objective, folder, **options):
    options = {"budget": 6, "method": Thinker(), "seed": 0, "workers": 2, "store": folder / "run.db"} | options
    return lipray.minimize(objective, BOX, **options)


def second_trial_waits(folder):
    """Trial 1 ends only once the file `go` exists."""

    def objective(x):
        number = lipray.current_trial().id
        (folder / f"started-{number}").touch()
        while not (folder / {0: "started-1", 1: "go"}.get(number, ".")).exists():
            time.sleep(0.01)
        return x[1]

    return objective


def during_the_third_ask(folder, then=lambda: None):
    """Trial 1 ends while the method thinks, which it does until the store has the result."""

    def ask(search, pending):
        if search.asked == 2 and not (folder / "go").exists():
            (folder / "go").touch()
            wait_until(lambda: [trial.status for trial in lipray.load(folder / "run.db").trials] == ["ok", "ok"])
            return then()
        return None

    HOOKS["ask"] = ask


def test_a_result_is_stored_while_the_method_thinks_and_the_replay_is_exact(tmp_path):
    during_the_third_ask(tmp_path)
    seen = []
    objective = second_trial_waits(tmp_path)
    first = run(objective, tmp_path, callback=lambda trial: seen.append(trial.id) or trial.id == 1)
    assert first.trials[2].x[0] == 0.01
    assert sorted(seen) == [trial.id for trial in first.trials]
    assert run(objective, tmp_path).nfev == 6
    with closing(Store(tmp_path / "run.db")) as store:
        assert [event.unheard for event in store.events() if isinstance(event, events.Asked)][2] == 1
        assert Ledger(store).phases == 1


def test_the_run_goes_on_if_the_awaited_result_came_while_the_method_chose_to_wait(tmp_path):
    during_the_third_ask(tmp_path, lambda: "wait")
    result = run(second_trial_waits(tmp_path), tmp_path)
    assert (result.nfev, result.stop_reason) == (6, "budget")


def test_a_second_ctrl_c_ends_the_thought_and_keeps_the_results(tmp_path):
    def press_twice():
        for _ in range(2):
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(0.05)
        pytest.fail("The method was not interrupted.")

    during_the_third_ask(tmp_path, press_twice)
    result = run(second_trial_waits(tmp_path), tmp_path)
    assert (result.stop_reason, [trial.status for trial in result.trials]) == ("interrupted", ["ok", "ok"])


def test_nothing_hears_of_a_result_that_could_not_be_stored_during_a_thought(tmp_path, monkeypatch):
    append, heard, failed = Store.append, [], []

    def full_for_the_second_result(store, new):
        if any(isinstance(event, events.Told) and event.trial == 1 for event in new):
            failed.append(True)
            raise StoreError("The disk is full.")
        append(store, new)

    def tell(search):
        heard.append("method")
        (tmp_path / "go").touch()
        wait_until(lambda: failed)

    monkeypatch.setattr(Store, "append", full_for_the_second_result)
    HOOKS["tell"] = tell
    with pytest.raises(StoreError, match="full") as raised:
        run(second_trial_waits(tmp_path), tmp_path, callback=heard.append)
    assert heard == ["method"]
    assert "Not stored" in raised.value.__notes__[0]


def test_a_slow_method_is_asked_ahead_and_its_point_starts_while_it_thinks(tmp_path):
    ahead = []

    def ask(search, pending):
        time.sleep(0.1)
        if len(pending) == 2:
            ahead.append(search.asked)

    def tell(search):
        if ahead:  # only the background thread can start it now
            wait_until((tmp_path / f"started-{ahead[-1]}").exists)

    def objective(x):
        (tmp_path / f"started-{lipray.current_trial().id}").touch()
        time.sleep(0.6)
        return x[1]

    HOOKS.update(ask=ask, tell=tell)
    result = run(objective, tmp_path, budget=100, callback=lambda trial: bool(ahead) and trial.id >= ahead[0])
    assert ahead
    assert result.trials[ahead[0]].status == "ok"


def test_an_ordered_run_does_not_depend_on_how_long_the_method_thinks(tmp_path):
    def objective(x):
        time.sleep(0.1 + 0.3 * x[1])
        return x[1]

    quick = run(objective, tmp_path / "quick", budget=12, ordered=True)
    HOOKS["ask"] = lambda search, pending: time.sleep(0.1)
    slow = run(objective, tmp_path / "slow", budget=12, ordered=True)
    assert [trial.x.tolist() for trial in slow.trials] == [trial.x.tolist() for trial in quick.trials]
