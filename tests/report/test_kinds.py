"""The report under a limit of cost or time, of goals that are numbers, of long lists of choices, and of its model."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.colors import to_rgb

import lipray
from lipray.report import places
from lipray.results.result import summary_of
from reports import columns_of, cone, data_of, marks, page_of, studied, words

pytestmark = pytest.mark.filterwarnings("error", "ignore::lipray.LiprayWarning")

PROGRESS = "The value of each trial, and the best so far"


def test_under_a_budget_of_cost_the_progress_is_by_cost(tmp_path):
    costs = iter([1, 1, 8, 10])
    result = studied(lambda x: {"value": cone(x), "euros": next(costs)}, budget=None, cost="euros", cost_budget=20)
    page = page_of(result, tmp_path)
    assert "euros spent" in words(page, "progress") and "trials finished" not in words(page, "progress")
    across = np.array([marks(page, PROGRESS)[k][0] for k in range(4)])
    assert np.diff(across) / np.ptp(across) == pytest.approx(np.array([1, 8, 10]) / 19, abs=0.01)
    assert columns_of(page)["cost"] == {0: 1, 1: 1, 2: 8, 3: 10}
    assert result.plot("progress").axes[0].get_xlabel() == "euros spent"


def test_under_a_time_limit_the_progress_and_the_forecast_are_in_time(tmp_path):
    result = studied(cone, budget=20)
    timed = [replace(t, worker="w", started=1e9 + 60 * t.id, finished=1e9 + 60 * t.id + 60) for t in result.trials]
    page = page_of(lipray.Result(summary_of(result).settings, timed, {}, {"reason": "time_limit"}), tmp_path)
    assert f"at {result.best_trial.id + 1} minutes from the start" in words(page, "progress")
    assert "Another 20 minutes (about 20 trials) would" in words(page)


def test_a_run_that_was_interrupted_says_so_plainly(tmp_path):
    result = studied(cone, budget=3)
    page = page_of(lipray.Result(summary_of(result).settings, result.trials, {}, {"reason": "interrupted"}), tmp_path)
    assert '<div class="alert">The run was interrupted after 3 of 3 trials.</div>' in page


def test_of_a_goal_that_is_a_number_tables_have_the_quantity_and_charts_its_distance(tmp_path):
    starts = [{"acid": acid} for acid in (0.0, 0.25, 1.0)]
    result = studied(lambda x: {"pH": 8 - 4 * x["acid"]}, {"acid": (0, 1)}, 3, goals={"pH": 7.4}, x0=starts)
    page = page_of(result, tmp_path)
    assert words(page).startswith("The pH nearest to 7.4 found is 7. ")
    assert "Trial pH acid 1 7 0.25 0 8 0 2 4 1" in words(page, "trials")
    assert columns_of(page)["pH"] == {0: 8, 1: 7, 2: 4}
    heights = {trial: y for trial, (_, y) in marks(page, PROGRESS).items()}
    assert heights[1] < heights[0] < heights[2]

    goals = {"pH": 7.4, "acid used": "minimize"}
    result = studied(
        lambda x: {"pH": 8 - 4 * x["acid"], "acid used": x["acid"]}, {"acid": (0, 1)}, 3, goals=goals, x0=starts
    )
    page = page_of(result, tmp_path)
    assert "Trial pH acid used acid 1 7 0.25 0.25 0 8 0 0" in words(page, "front")
    assert "distance of pH from 7.4, lower is better" in words(page, "front")


def test_no_chart_lists_a_hundred_thousand_choices(tmp_path):
    sizes = np.random.default_rng(0).random((100_000, 1))
    space = {"ligand": lipray.Choice([f"mol{k}" for k in range(100_000)], features=sizes), "t": (0, 1)}
    result = studied(lambda x: sizes[int(x["ligand"][3:]), 0] + x["t"], space, 20)
    page = page_of(result, tmp_path)
    assert "the best 13 of 100,000 choices" in words(page, "parameters")
    assert result.x["ligand"] in words(page, "parameters").split()
    assert page.count("mol") < 200 and str(data_of(page)).count("mol") < 100


def test_related_studies_are_shown_with_their_trust(tmp_path):
    studied(cone, store=tmp_path / "old.db")
    result = studied(cone, budget=6, method="auto", related=[tmp_path / "old.db"])
    [(name, trust)] = result.related.items()
    page = page_of(result, tmp_path)
    assert words(page, "related-studies").endswith(f"{name} {trust:.0%}")
    assert f"related {name}" in words(page, "settings") and len(words(page, "settings")) < 400


def test_the_picture_is_what_predict_gives_with_conditions_and_constraints(tmp_path):
    space = {
        "kind": lipray.Choice(["svm", "tree"]),
        "rate": lipray.Float(1e-3, 1, log=True),
        "c": lipray.Float(0, 1, when="kind == 'svm'"),
        "depth": lipray.Int(1, 4, when="kind == 'tree'"),
    }

    def score(x):
        return x["rate"] + x.get("c", 0) - x.get("depth", 0)

    result = studied(score, space, 24, direction="maximize", constraints=["rate <= 0.5"])
    model = data_of(page_of(result, tmp_path))["model"]
    assert model["pictures"]["2,3"] is None
    for pair in ("1,2", "1,3"):
        picture = model["pictures"][pair]
        [goal] = picture["goals"]
        first, second = (model["axes"][int(k)] for k in pair.split(","))
        cells = [{first["name"]: a, second["name"]: b} for a in first["values"] for b in second["values"]]
        assert -1 in goal["shades"]
        for cell, shade in list(zip(cells, goal["shades"], strict=True))[::11]:
            assert (shade < 0) == (cell["rate"] > 0.5)
            if shade >= 0:
                predicted = result.predict(result.trials[picture["trial"]].x | cell).mean
                assert (predicted - goal["low"]) / (goal["high"] - goal["low"]) == pytest.approx(
                    shade / 99_999, abs=1e-4
                )


@pytest.mark.parametrize("card", ["#ffffff", "#1a2029"], ids=["light", "dark"])
def test_the_best_points_of_the_map_stand_out_most(card):
    colours = places._BEST_TO_WORST(np.linspace(0, 1, 5))
    contrast = abs((colours[:, :3] - to_rgb(card)) @ [0.21, 0.72, 0.07]) * colours[:, 3]
    assert (np.diff(contrast) < 0).all()
