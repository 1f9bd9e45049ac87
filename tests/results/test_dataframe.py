"""Durations, costs and curves in `Result.to_dataframe`."""

import lipray


def train(x):
    for epoch in (1, 2):
        lipray.current_trial().report(x["a"] / epoch, step=epoch)
    return {"value": x["a"] / 2, "hours": 3.0}


def test_a_row_has_its_trials_seconds_cost_and_curve():
    result = lipray.minimize(train, {"a": (0, 1)}, budget=3, cost="hours", prior=[({"a": 0.5}, 0.25)])
    table = result.to_dataframe()
    run = table[~table["prior"]]
    assert run["cost"].tolist() == [3, 3, 3] and table["seconds"].dtype == float
    assert run["seconds"].tolist() == [trial.seconds for trial in result.trials if not trial.prior]
    assert run.explode("curve")["curve"].tolist() == [(epoch, a / epoch) for a in run["a"] for epoch in (1, 2)]


def test_the_users_own_names_come_first():
    table = lipray.minimize(lambda x: {"value": 0, "cost": 7, "curve": "flat"}, {"seconds": 5}, budget=1).to_dataframe()
    assert table.loc[0, ["seconds", "cost", "curve", "trial.curve"]].tolist() == [5, 7, "flat", []]
    assert table["trial.cost"][0] == table["trial.seconds"][0] < 5
