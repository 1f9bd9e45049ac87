"""The default method's first points."""

import numpy as np

from lipray import Choice, Int, Study


def test_a_first_batch_fills_each_range_and_stays_off_its_ends():
    space = {"metal": Choice(list("abcd")), "heat": Int(0, 100), "hours": Int(0, 100), "stirring": Int(1, 3)}
    batches = [[trial.x for trial in Study(space, budget=24, seed=seed).ask_many(4)] for seed in range(20)]
    places = np.sort([[[x[name] for x in batch] for name in ("heat", "hours")] for batch in batches])
    assert 14 <= places.min() < places.max() <= 86
    assert np.diff(places).min(axis=2).mean() > 10  # random points would give 100 / 15
    assert np.mean([len({x["metal"] for x in batch}) for batch in batches]) > 3.8
    assert np.mean([len({x["stirring"] for x in batch}) for batch in batches]) > 2.7
