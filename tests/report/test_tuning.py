"""The report of a study with conditional parameters and pruned trials."""

import math

import pytest

import lipray
from lipray.report.importance import estimate_importance
from lipray.report.run import Run
from reports import marks, page_of, studied, words

pytestmark = pytest.mark.filterwarnings("error", "ignore::lipray.LiprayWarning")

SPACE = {
    "kind": lipray.Choice(["svm", "tree", "net"]),
    "shared": (0, 1),
    "C": lipray.Float(0, 1, when="kind == 'svm'"),
    "depth": lipray.Int(1, 9, when="kind == 'tree'"),
    "idle": lipray.Float(0, 1, when="kind == 'net'"),
    "never": lipray.Float(0, 1, when="shared > 0.99999"),
}


def loss(x):
    return {"svm": 0, "tree": 2, "net": 4}[x["kind"]] + 6 * x.get("C", 0) + x.get("depth", 0) / 20 + x["shared"]


@pytest.fixture(scope="module")
def conditional():
    return studied(loss, SPACE, 90)


def test_a_parameter_shows_only_where_it_was_active(conditional, tmp_path):
    page = page_of(conditional, tmp_path)
    for name in ("kind", "C", "depth"):
        shown = set(marks(page, f"The value against {name}"))
        assert shown == {trial.id for trial in conditional.trials if name in trial.x}
    assert marks(page, "The value against never") is None
    assert "0 to 1, when kind == 'svm'" in words(page)
    assert "Inactive at this point: depth, idle, never." in words(page)
    assert "Every trial that had both, by shared and C." in words(page, "map")
    assert len(marks(page, "Where the trials lie")) == sum("C" in trial.x for trial in conditional.trials)
    assert "idle" not in words(page, "trials")


def test_a_parameter_gets_no_share_for_being_in_a_poor_branch(conditional):
    shares = estimate_importance(Run(conditional)).shares
    assert set(list(shares)[:2]) == {"kind", "C"}
    assert shares["idle"] < 0.01 and "never" not in shares


def test_a_branch_is_found_among_many_parameters():
    space = {"kind": lipray.Choice(["a", "b"])}
    space |= {f"{kind}{k}": lipray.Float(0, 1, when=f"kind == '{kind}'") for kind in "ab" for k in range(18)}
    result = studied(lambda x: 3 * x["b17"] if x["kind"] == "b" else 3, space, 120)
    assert set(list(estimate_importance(Run(result)).shares)[:2]) == {"kind", "b17"}


def trained(last_steps, **options):
    """A trial for each entry, pruned at that step unless it is the tenth. The last is still running."""
    with lipray.Study({"a": (0, 1), "b": (0, 1)}, prune=False, method="random", seed=0, **options) as study:
        for last in last_steps:
            trial = study.ask()
            for step in range(1, last + 1):
                study.report(trial, trial.x["a"] + 1 / step, step=step)
            study.tell(trial, trial.x["a"] + 0.1 if last == 10 else lipray.Pruned())
        study.report(study.ask(), math.nan, step=1)
        return study.result()


def test_pruned_trials_are_in_every_chart_but_are_no_failures(tmp_path):
    page = page_of(trained([10, 2, 10, 2, 6], step_budget=200), tmp_path)
    assert "Trials 5 3 pruned, 2 ok, 1 pending Steps 31 of 200" in words(page)
    assert "6 trials made 31 reports, of a step budget of 200. 3 of them ended as pruned" in words(page, "curves")
    assert "half of those by step 2. That took about 61% of the steps" in words(page, "curves")
    charts = ["The value of each trial, and the best so far", "The value against a", "Where the trials lie"]
    for chart in [*charts, "When each trial ran", "The reports of each trial, by step"]:
        assert {1, 3, 4} < set(marks(page, chart))
    assert words(page, "failures") is None
    assert "step_budget 200" in words(page, "settings")


def test_a_study_whose_trials_were_all_pruned(tmp_path):
    page = page_of(trained([1, 1], budget=5), tmp_path)
    assert "a pruned one is never the answer" in words(page)
    assert len(marks(page, "The reports of each trial, by step")) == 2


def test_many_curves_are_thinned(tmp_path):
    page = page_of(trained([10, 3] * 200, budget=500), tmp_path)
    assert "Of 401 curves" in words(page, "curves")
    assert 200 < len(marks(page, "The reports of each trial, by step")) <= 300


@pytest.mark.parametrize(("reported", "height"), [(lambda v: v, 0.25), (lambda v: -v, 0.25), (lambda v: 9 - v, None)])
def test_a_pruned_trial_is_drawn_at_its_last_report_only_if_that_is_the_value(reported, height):
    def train(x):
        trial = lipray.current_trial()
        trial.report(reported(0.25 if trial.id == 4 else x[0]))
        if trial.id == 4:
            raise lipray.Pruned
        return x[0]

    drawn = Run(lipray.maximize(train, [(0, 1)], budget=5, method="random", seed=0, prune=False)).heights[4]
    assert drawn == height if height else math.isnan(drawn)
