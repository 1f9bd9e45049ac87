"""Named goals and replicates in the commands for experiments by hand."""

import csv
import io
import statistics
from pathlib import Path

import numpy as np
import pytest

import lipray
from lipray.results.replicates import repeated_points, replicate_lines
from lipray.study.study import read_ledger

GOALS = "--goal 'Yield (%)=maximize' --goal cost=minimize"


def trials(store="lab.db"):
    return lipray.load(store).trials


@pytest.fixture
def asked(cli):
    created = cli(f"init lab.db --param t=0:100:int {GOALS} --constraint 'cost <= 9' --budget 9 --method random")
    assert "maximize 'Yield (%)' and minimize 'cost'" in created.out
    assert cli("ask lab.db -n 5").out.startswith("id,t,Yield (%),cost\n0,")


@pytest.fixture
def tell(cli, asked):
    def run(rows, code=0):
        Path("sheet.csv").write_text(f"id,cost,yield\n{rows}")
        return cli("tell lab.db sheet.csv", code=code)

    return run


def test_one_named_goal_is_the_value(cli):
    Path("old.csv").write_text("t,Yield (%)\n50,61\n")
    init = "init lab.db --param t=0:100 --budget 5 --method random --prior old.csv"
    assert "--goal 'Yield (%)=maximize'" in cli(init, code=2).err
    cli(f"{init} --goal 'Yield (%)=maximize'")
    assert cli("ask lab.db -n 3").out.startswith("id,t,Yield (%)\n")
    cli("tell lab.db 1 70")
    cli("tell lab.db 2 'Yield (%)=71'")
    Path("sheet.csv").write_text("id,value\n3,72\n")
    cli("tell lab.db sheet.csv")
    assert [(t.value, t.values, t.metrics) for t in trials()] == [(v, {"Yield (%)": v}, {}) for v in (61, 70, 71, 72)]
    assert "Drop --minimize" in cli("init lab.db --minimize", code=2).err
    cli("init lab.db --param t=0:120 --budget 9")


def test_a_row_that_lacks_a_goal_waits_and_names_it(cli, tell):
    told = tell("0,2,61\n1,3,\n2,4,failed\n3,10,99\n")
    assert "line 3 is not stored yet: it lacks the goal 'Yield (%)'" in told.err
    assert [t.status for t in trials()] == ["ok", "pending", "failed", "infeasible", "pending"]
    assert (trials()[0].values, trials()[2].metrics) == ({"Yield (%)": 61, "cost": 2}, {"cost": 4})
    assert "Tell it first" in cli("ask lab.db -o sheet.csv", code=2).err
    assert "1 recorded, 3 already known" in tell("0,2,61\n1,3,70\n2,4,failed\n3,10,99\n").out
    assert "--replace" in tell("0,2.5,61\n", code=2).err
    Path("sheet.csv").write_text("id,cots,yield\n4,1,1\n")
    assert "no column for the goal 'cost'. Did you mean 'cots'" in cli("tell lab.db sheet.csv", code=2).err


def test_fractions_under_a_heading_in_per_cent_are_refused_until_they_have_the_sign(tell, cli):
    assert "0.7 may mean 70% or 0.7%" in tell("0,0.2,0.61\n1,0.3,0.7\n", code=2).err
    assert "2 recorded" in tell("0,0.2,0.61%\n1,0.3,0.7%\n").out
    assert not tell("2,0.2,0.5\n3,0.3,0.6\n").err  # so they are meant
    assert [trial.values["Yield (%)"] for trial in trials()[:4]] == [0.61, 0.7, 0.5, 0.6]
    Path("old.csv").write_text("t,Yield (%)\n1,0.61\n2,0.7\n")
    line = "init new.db --param t=0:5 --goal Yield=maximize --budget 5 --prior old.csv"
    assert "0.7 may mean" in cli(line, code=2).err


def test_goals_on_the_command_line(cli, asked):
    cli("tell lab.db 0 1.234 -2 note=clear")
    cli("tell lab.db 1 cost=3 yield=70")
    cli("tell lab.db 2 failed cost=4")
    assert "lacks the goal 'cost'" in cli("tell lab.db 3 70", code=2).err
    assert "lacks the goal 'Yield (%)'" in cli("tell lab.db 3 cost=2", code=2).err
    cli("tell lab.db 0 cost=2,5 --replace")
    cli("tell lab.db 2 50 4 --replace")
    assert [(*t.values.values(), t.metrics) for t in trials()[:4]] == [
        (1.234, 2.5, {"note": "clear"}),
        (70, 3, {}),
        (50, 4, {}),
        ({},),
    ]


def test_an_export_marks_the_front_and_starts_another_study(cli, tell):
    tell("0,2,61\n1,3,70\n2,4,failed\n3,5,65\n")
    Path("all.csv").write_text(exported := cli("show lab.db --csv").out)
    rows = list(csv.DictReader(io.StringIO(exported)))
    assert [(row["Yield (%)"], row["cost"], row["front"]) for row in rows[1:4]] == [
        ("70.0", "3.0", "True"),
        ("", "4.0", "False"),
        ("65.0", "5.0", "False"),
    ]
    before = trials()
    cli("tell lab.db all.csv")
    assert trials() == before
    cli(f"init next.db --param t=0:100:int {GOALS} --budget 5 --method random --prior all.csv")
    assert [(t.x, t.values, t.metrics) for t in trials("next.db")] == [(t.x, t.values, {}) for t in before if t.values]
    cli("init third.db --param t=0:100:int --budget 5 --method random --x0 lab.db:5")
    assert sorted(read_ledger("third.db").settings.x0) == sorted([t.x["t"]] for t in before[:2])


@pytest.mark.parametrize("goals", [None, {"a": "minimize", "b": "maximize"}])
def test_what_is_expected_stands_beside_the_result_and_is_none(cli, goals):
    names = list(goals or ["value"])
    known = [({"x": k / 15}, {name: 10 * place + k / 5 for place, name in enumerate(names)}) for k in range(16)]
    lipray.Study({"x": (0, 1)}, goals=goals, prior=known, budget=4, store="lab.db", method="random", seed=0).close()
    cli("ask lab.db -n 2 --expected -o plate.csv")
    sheet = Path("plate.csv").read_text()
    for row in csv.DictReader(io.StringIO(sheet)):
        for place, name in enumerate(names):
            assert float(row[f"expected {name}"]) == pytest.approx(10 * place + 3 * float(row["x"]), abs=0.1)
            assert row[name] == "" and 0 <= float(row[f"spread of {name}"]) < 0.3
    blank = cli("tell lab.db plate.csv")
    assert "2 blank" in blank.out and not blank.err
    Path("plate.csv").write_text(sheet.replace("," * (len(names) + 1), "," + "7," * len(names)))
    cli("tell lab.db plate.csv")
    assert [(t.values or {"value": t.value}, t.metrics) for t in trials()[16:]] == [(dict.fromkeys(names, 7), {})] * 2


def test_a_sheet_says_when_little_can_be_expected(cli):
    cli("init lab.db --param x=0:1 --budget 40 --method random --seed 0")
    first = cli("ask lab.db -n 30 --expected")
    assert "Nothing is expected yet" in first.err and first.out.splitlines()[1].endswith(
        ",,,,Too few results to expect anything."
    )
    noise = np.random.default_rng(0).normal(size=30)
    Path("plate.csv").write_text("id,value\n" + "".join(f"{k},{value}\n" for k, value in enumerate(noise)))
    cli("tell lab.db plate.csv")
    second = cli("ask lab.db --expected")
    assert "explains too little" in second.err and "explains too little" in second.out


def test_a_bound_on_one_of_several_goals(cli):
    with lipray.Study(
        [(0, 1)], goals={"a": "minimize", "b": "maximize"}, budget=30, store="s.db", method="random"
    ) as s:
        while trial := s.ask():
            s.tell(trial, {"a": trial.x[0] ** 2, "b": 5 - (trial.x[0] - 0.7) ** 2})
    assert "--target: a, b" in cli("bound s.db", code=2).err
    figures = cli("bound s.db --target b --json").json
    assert figures["best"] == max(t.values["b"] for t in trials("s.db")) and figures["direction"] == "maximize"


@pytest.mark.parametrize("goals", ["--goal a=minimize", "--goal a=minimize --goal b=maximize"])
def test_replicates_are_trials_whose_spread_is_given(cli, goals):
    cli(f"init lab.db --param x=0:1 --param y=0:1 {goals} --budget 11 --seed 0")
    cli("ask lab.db -n 2 --replicates 3")
    results = [1.0, 1.2, 1.7, 5.0, 5.5]
    for trial_id, result in enumerate(results):
        cli(f"tell lab.db {trial_id} a={result} b={trial_id}")
    cli("tell lab.db 5 failed")
    phases = read_ledger("lab.db").phases
    assert "only 2 of the last point's 3" in cli("ask lab.db -n 4 --replicates 3").err
    ledger = read_ledger("lab.db")
    assert ledger.phases == phases  # the method's state was replayed, replicates and all
    points = [repr(trial.x) for trial in ledger.trials]
    last = 9 if ledger.settings.several_goals else 0  # with one goal, the budget ends on repeats of the winner
    assert [points.index(point) for point in points] == [0, 0, 0, 3, 3, 3, 6, 6, 6, last, last]
    assert len({trial.seed for trial in ledger.trials}) == 11
    first, second = repeated_points(ledger.trials, ledger.settings)
    assert (first.ids, second.ids, second.means["a"]) == ([0, 1, 2], [3, 4], 5.25)
    assert first.sds["a"] == pytest.approx(statistics.stdev(results[:3]))
    assert "trial 0, 3 times: a 1.3 ± 0.36" in replicate_lines(ledger.trials, ledger.settings)[1]
