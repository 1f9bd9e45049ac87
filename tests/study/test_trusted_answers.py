"""What the answer rests on is said, a met stop holds, and a refusal's advice works."""

import signal
import sys

import numpy as np
import pytest

import lipray
from lipray import Choice, Float, Int, LiprayWarning, StoreError, Study
from lipray.methods import Proposal
from lipray.study.study import read_ledger

pytestmark = pytest.mark.filterwarnings("error::lipray.LiprayWarning")
SPACE = {"a": (0, 1), "b": (0, 1)}


def bowl(x, centre=0.25):
    return (x["a"] - centre) ** 2 + (x["b"] - 0.5) ** 2


KNOWN = [(x, bowl(x)) for x in ({"a": a / 8, "b": b / 4} for a in range(6) for b in range(1, 4))]


def test_a_known_answer_that_the_run_bears_out_is_named_and_not_paid_for():
    result = lipray.minimize(bowl, SPACE, budget=15, seed=0, prior=KNOWN)
    assert result.best_trial.prior and "known point (prior), trial 7, that this study has not" in result.message
    assert [trial.x for trial in result.trials].count(result.x) == 1


@pytest.mark.parametrize("ordered", [False, True])
def test_known_points_that_the_run_contradicts_are_checked_and_set_aside(ordered, tmp_path):
    def run():
        options = {"budget": 20, "seed": 0, "prior": KNOWN, "ordered": ordered, "store": tmp_path / "s.db"}
        return lipray.minimize(lambda x: 2 + bowl(x, 0.8), SPACE, **options)

    with pytest.warns(LiprayWarning, match="trial 7, gave a much worse result"):
        result = run()
    assert {trial.status for trial in result.trials if trial.prior} == {"outdated"}
    assert 2 <= result.fun < 2.05 and result.nfev == 20 and KNOWN[7][0] in [t.x for t in result.trials[18:]]
    assert run().trials == result.trials


def test_a_contradicted_point_is_no_answer_while_it_has_not_been_evaluated():
    study = Study(SPACE, budget=1, prior=KNOWN, x0={"a": 0.26, "b": 0.5})
    study.tell(study.ask(), 2.0)
    assert study.result().fun == 2 and "contradict the best known point, trial 7" in study.result().message


def test_a_small_shift_of_an_exact_objective_is_found_by_a_repeat():
    with pytest.warns(LiprayWarning, match="outdated"):
        assert lipray.minimize(lambda x: 0.03 + bowl(x), SPACE, budget=25, seed=0, prior=KNOWN).fun >= 0.03


def test_one_noisy_repeat_of_a_known_point_refutes_nothing_and_a_typo_can_be_taken_back():
    study = Study(SPACE, budget=5, prior=KNOWN)
    study.tell(trial := study.ask(), 0.02, x=KNOWN[7][0])
    assert study.result().fun == 0.01
    with pytest.warns(LiprayWarning, match="outdated"):
        study.tell(trial, 20, replace=True)
        study.ask()
    study.tell(trial, 0.02, replace=True)
    assert study.result().fun == 0.01


def test_a_value_that_was_corrected_in_the_same_table_replaces_the_stored_one(tmp_path):
    def opened(table):
        with Study(SPACE, budget=1, prior=table, store=tmp_path / "s.db") as study:
            return study.result()

    opened([(KNOWN[0][0], -90), *KNOWN[1:]])
    with pytest.warns(LiprayWarning, match="replaces the result of trial 0"):
        opened(KNOWN)
    result = opened(KNOWN)
    assert (result.fun, len(result.trials)) == (0, len(KNOWN))


def test_failures_are_counted_once_and_a_branch_that_only_failed_leaves_no_gap(tmp_path):
    def run(flaw, store, **options):
        space = {"kind": Choice(["sgd", "adam"]), "rate": (0, 1), "momentum": Float(0, 1, when="kind == 'sgd'")}

        def loss(x):
            return x["momentun"] if flaw(x) else 1 + (x["rate"] - 0.3) ** 2

        return lipray.minimize(loss, space, budget=40, seed=0, store=tmp_path / store, **options)

    with pytest.warns(LiprayWarning, match=r"\d+ of 40 trials failed: KeyError: 'momentun'") as caught:
        result = run(lambda x: x["kind"] == "sgd", "all.db", tolerance=0.1)
    assert (len(caught), result.gap, result.stop_reason) == (1, None, "budget")
    assert "KeyError: 'momentun'" in result.message and "every trial with kind='sgd' failed" in result.message
    with pytest.warns(LiprayWarning, match="failed"):
        assert run(lambda x: x["rate"] > 0.8, "some.db", x0={"kind": "sgd", "rate": 1, "momentum": 0}).gap


def test_the_commonest_cause_is_found_among_causes_that_differ_in_their_numbers():
    study = Study(SPACE, budget=9)
    for cause in ("no licence", "diverged at step 12", "diverged at step 7"):
        study.fail(study.ask(), cause)
    assert "3 of 3 trials failed, 2 of them like this: diverged at step 12." in study.result().message


@pytest.mark.parametrize(("call", "value", "side"), [(lipray.minimize, 3.1, "below"), (lipray.maximize, 9, "above")])
def test_a_target_is_said_to_be_a_threshold(call, value, side):
    assert f"at or {side} the target of 7.4" in call(lambda x: value, SPACE, budget=5, target=7.4).message


def test_a_converged_fit_stays_so_in_a_new_phase_until_more_is_asked_of_it(tmp_path, monkeypatch):
    def run(**options):
        options = {"budget": 200, "starts": 2, "seed": 0, "store": tmp_path / "s.db"} | options
        result = lipray.least_squares(lambda x: [x[0] - 0.3, np.exp(x[0]) - 2, x[1] - 0.5], [(0, 1)] * 2, **options)
        return result.stop_reason, result.nfev

    first = run()
    monkeypatch.setattr("lipray.study.searcher.__version__", "99")
    assert first == run() == run(budget=300) and first[0] == lipray.load(tmp_path / "s.db").stop_reason == "converged"
    with Study.open(tmp_path / "s.db") as study:
        assert study.ask() is None
    assert run(starts=3)[1] > first[1]


class Draws:
    """A method that calls `on_ask` with the trials that are left."""

    on_ask = staticmethod(int)

    def start(self, problem, rng):
        self.rng = rng
        return self

    def ask(self, pending, remaining):
        self.on_ask(remaining)
        return Proposal(self.rng.random(2))

    def tell(self, outcome):
        pass


def test_a_replay_shows_its_progress_and_obeys_ctrl_c(tmp_path, monkeypatch, capsys):
    def run(**options):
        return lipray.minimize(bowl, SPACE, budget=30, seed=0, method=Draws(), store=tmp_path / "s.db", **options)

    def interrupt(remaining):
        asks.append(remaining)
        if len(asks) == 5:
            signal.raise_signal(signal.SIGINT)

    asks = []
    run(callback=lambda trial: trial.id == 19)
    with monkeypatch.context() as patch:
        patch.setattr(Draws, "on_ask", staticmethod(interrupt))
        patch.setattr("lipray.runtime.progress._QUIET_REPLAY_SECONDS", 0)
        assert (run(progress=True).stop_reason, len(asks)) == ("interrupted", 5)
    sys.stderr.flush()
    assert "Replaying the stored search" in capsys.readouterr().err
    assert (run().nfev, read_ledger(tmp_path / "s.db").phases) == (30, 1)


def test_what_was_learned_of_the_former_parameters_does_not_break_a_wider_study(tmp_path):
    store = tmp_path / "s.db"
    assert lipray.minimize(bowl, SPACE, method="cgp-tr", budget=20, seed=0, store=store).regions
    with Study.open(store, space=SPACE | {"c": Float(0, 1, default=0.5)}, budget=30) as study:
        study.ask()
        assert lipray.load(store).to_dict()["x"]["c"] == 0.5


@pytest.mark.parametrize(
    ("space", "advice", "followed"),
    [
        (SPACE, "keep it in the space with the one value", SPACE | {"n": Int(2, 2)}),
        (SPACE | {"n": Int(1, 3), "c": (0, 1)}, "default", SPACE | {"n": Int(1, 3), "c": Float(0, 1, default=0)}),
        (SPACE | {"n": Choice(["one", "two"])}, r"Use a new store\.$", None),
        ([(0, 1)] * 3, r"Use a new store\.$", None),
    ],
)
def test_a_refusal_gives_only_advice_that_works(tmp_path, space, advice, followed):
    store = tmp_path / "s.db"
    lipray.minimize(bowl, SPACE | {"n": Int(1, 3)}, budget=4, method="random", seed=0, store=store)
    with pytest.raises(StoreError, match=advice) as refusal:
        lipray.minimize(bowl, space, budget=6, store=store)
    assert "prior" not in str(refusal.value)
    if followed:
        assert lipray.minimize(bowl, followed, budget=6, store=store).nfev == 6


def test_a_parameter_that_was_held_at_a_whole_number_can_be_freed(tmp_path):
    lipray.minimize(bowl, {"a": (0, 1), "b": Int(1, 1)}, budget=4, seed=0, store=tmp_path / "s.db")
    result = lipray.minimize(bowl, SPACE, budget=8, store=tmp_path / "s.db")
    assert [trial.x["b"] for trial in result.trials[:4]] == [1] * 4 and result.x["b"] < 1
