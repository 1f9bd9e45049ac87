"""Goals that are numbers to hit."""

import csv
import sys

import numpy as np
import pytest
from scipy.stats import norm

import lipray
from lipray import Float, Study
from lipray.acquisition.improvement import log_expected_nearness
from lipray.cli import main
from lipray.report import write_report

SPACE = {"acid": Float(0, 1), "base": Float(0, 1), "heat": Float(0, 1)}


def react(x):
    ph = 7 + 4 * np.tanh(2 * (x["base"] - x["acid"])) - x["heat"]
    return {"pH": ph, "yield": 90 - 60 * (x["heat"] - 0.7) ** 2 - 30 * (x["acid"] - 0.6) ** 2}


def test_the_expected_nearness_is_the_integral_that_it_stands_for():
    misses = np.linspace(-30, 30, 600_001)
    for best, mean, deviation in [(1, 0, 1), (0.2, -2, 0.5), (3, 1, 0.1), (0.01, 0.5, 4)]:
        exact = np.trapezoid(np.maximum(best - abs(misses), 0) * norm.pdf(misses, mean, deviation), misses)
        assert np.exp(log_expected_nearness(*np.array([[best], [mean], [deviation]]))) == pytest.approx(exact, 1e-3)


def test_modelling_the_quantity_comes_nearer_than_minimising_its_distance():
    aimed, plain = [], []
    for seed in range(3):
        result = lipray.optimize(react, SPACE, goals={"pH": 7.4}, budget=20, seed=seed)
        assert result.fun == abs(result.best_trial.values["pH"] - 7.4) == min(t.value for t in result.trials)
        aimed.append(result.fun)
        plain.append(lipray.minimize(lambda x: abs(react(x)["pH"] - 7.4), SPACE, budget=20, seed=seed).fun)
    assert np.median(aimed) < min(0.01, np.median(plain))
    assert result.predict({"acid": 0.5, "base": 0.4, "heat": 0.5}).mean == pytest.approx(5.7, abs=0.7)


def test_a_front_counts_a_miss_to_either_side_alike(tmp_path):
    result = lipray.optimize(react, SPACE, goals={"yield": "maximize", "pH": 7.4}, budget=30, seed=0)
    losses = np.array([(-t.values["yield"], abs(t.values["pH"] - 7.4)) for t in result.trials])
    beaten = [((losses <= row).all(1) & (losses < row).any(1)).any() for row in losses]
    assert {t.id for t in result.front} == set(np.flatnonzero(~np.array(beaten)).tolist())
    assert any(t.values["yield"] > 89 and abs(t.values["pH"] - 7.4) < 0.05 for t in result.front)
    write_report(result, tmp_path / "r.html")
    assert "distance of pH from 7.4" in (tmp_path / "r.html").read_text()


def test_results_are_told_once_stored_and_taken_as_priors(tmp_path):
    with Study(SPACE, goals={"pH": 0}, budget=9, store=tmp_path / "s.db") as study:
        trial = study.ask()
        assert study.tell(trial, -2).value == study.tell(trial, {"pH": -2}).value == 2
        with pytest.raises(ValueError, match="already has"):
            study.tell(trial, 2)
    stored = lipray.load(tmp_path / "s.db")
    assert (stored.fun, stored.best_trial.values) == (2, {"pH": -2})
    assert Study(SPACE, goals={"pH": 1}, budget=9, prior=stored).result().fun == 3
    with pytest.raises(lipray.StoreError, match="goals"):
        Study(SPACE, goals={"pH": 1}, budget=9, store=tmp_path / "s.db")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"goals": {"pH": np.nan}}, "number to hit"),
        ({"goals": {"pH": True}}, "number to hit"),
        ({"goals": {"pH": "7,4"}}, "number to hit"),
        ({"goals": {"pH": 7}, "step_budget": 9}, "step_budget needs"),
        ({"goals": {"pH": 7}, "prune": True}, "prune needs"),
    ],
)
def test_what_cannot_work_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        lipray.optimize(pytest.fail, SPACE, budget=5, **options)


def test_sheets_and_programs_take_a_number_as_a_goal(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    main(["init", "s.db", "--param", "a=0:10", "--goal", "pH=7.4", "--budget", "9"])
    main(["ask", "s.db", "-n", "3", "-o", "next.csv"])
    rows = list(csv.DictReader((tmp_path / "next.csv").read_text(encoding="utf-8-sig").splitlines()))
    lines = [f"{row['id']},{row['a']},{ph}" for row, ph in zip(rows, (6, 7.5, 9), strict=True)]
    (tmp_path / "next.csv").write_text("\n".join(["id,a,pH", *lines]))
    for command in (["tell", "s.db", "next.csv"], ["tell", "s.db", "next.csv"], ["show", "s.db"]):
        assert not main(command)
    shown = " ".join(capsys.readouterr().out.split())
    assert "distance of pH from 7.4 0.1" in shown.replace(":", "")
    assert "its pH 7.5" in shown.replace(":", "")

    (tmp_path / "p.toml").write_text('budget = 2\ngoals = { pH = 3 }\nparams = { a = "0:10" }\n')
    assert not main(["run", "p.toml", "--store", "p.db", "--", sys.executable, "-c", "print({a})"])
    assert [t.value for t in lipray.load("p.db").trials] == [abs(t.x["a"] - 3) for t in lipray.load("p.db").trials]
