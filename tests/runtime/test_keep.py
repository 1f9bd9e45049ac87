"""`keep=` from Python. tests/cli/test_own_files.py has the harder cases."""

import os

import pytest

import lipray

SPACE = {"x": (0, 1)}


def writes(x):
    trial = lipray.current_trial()
    (trial.folder / "model").write_text(str(x["x"]))
    return x["x"]


def kept(result):
    return {int(name) for name in os.listdir(result.trials[0].folder.parent)}


def best(result, count):
    return {trial.id for trial in sorted(result.trials, key=lambda trial: -trial.value)[:count]}


def test_the_best_folders_stay_and_a_callback_sees_each_before_it_goes(tmp_path):
    seen = []
    common = {"store": tmp_path / "run.db", "method": "random", "seed": 0}
    result = lipray.maximize(
        writes, SPACE, budget=12, keep=3, callback=lambda t: seen.append(os.listdir(t.folder)) or t.id == 9, **common
    )
    assert seen == [["model"]] * 10 and kept(result) == best(result, 3)
    result = lipray.maximize(writes, SPACE, budget=10, keep="best", **common)
    assert result.nfev == 10 and kept(result) == {result.best_trial.id}


def test_it_needs_no_store(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    result = lipray.maximize(writes, SPACE, budget=8, method="random", keep=2)
    assert kept(result) == best(result, 2)


@pytest.mark.parametrize("keep", [0, -1, 1.5, True, "some", [1]])
def test_a_bad_one_is_refused(keep):
    with pytest.raises(ValueError, match="keep must be all, best, or a whole number"):
        lipray.minimize(lambda x: pytest.fail("evaluated"), SPACE, budget=1, keep=keep)
