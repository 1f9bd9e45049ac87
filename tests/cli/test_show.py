import csv
import re
from pathlib import Path

import lipray
from lipray.results.result import summary_of
from lipray.results.wording import forecast_sentence, no_gap_sentence
from reports import BOX, cone, studied

GOALS = {"Yield (%)": "maximize", "cost": "minimize"}


def test_the_forecast_leads_and_one_goal_has_its_name(cli):
    result = studied(lambda x: {"val_loss": cone(x)}, goals={"val_loss": "minimize"}, store="run.db")
    forecast, facts, *_ = cli("show run.db").out.split("\n\n")
    assert forecast == forecast_sentence(summary_of(result))
    assert forecast.startswith("Another 30 trials")
    assert facts.startswith(f"val_loss  {result.fun:.10g} (trial {result.best_trial.id}; the lowest is sought)\ngap  ")
    assert list(result.to_dataframe().columns[:4]) == ["id", "status", "val_loss", "x[0]"]
    assert "<th>best val_loss</th>" in result._repr_html_()


def test_a_goal_may_have_the_name_of_another_line(cli):
    studied(lambda x: {"steps": 12}, goals={"steps": "minimize"}, budget=1, step_budget=5, store="run.db")
    assert re.search(r"`steps` 12 \(trial 0.*\nsteps +0 of 5", cli("show run.db").out, re.DOTALL)


def test_the_progress_line_ends_with_the_forecast_and_says_why_there_is_no_gap(capsys):
    options = {"goals": {"loss": "minimize"}, "method": "random", "progress": True}
    summary = summary_of(lipray.optimize(lambda x: {"loss": 2.0}, BOX, budget=2, **options))
    verdict, last = capsys.readouterr().err.splitlines()[-2:]
    assert verdict == f"{forecast_sentence(summary)} {no_gap_sentence(summary)}"
    assert last.startswith("2/2  best loss 2  0 failed")


def test_the_progress_line_shows_the_front(capsys):
    def objective(x):
        return {"Yield (%)": x[0], "cost": x[0] + x[1] ** 2}

    result = lipray.optimize(objective, BOX, goals=GOALS, budget=12, method="random", progress=True)
    front = summary_of(result).front
    assert f"12/12  front {len(front)}  hypervolume {front.hypervolume:.4g}  0 failed" in capsys.readouterr().err


def test_the_front_is_listed_in_every_form_and_a_repeated_point_by_its_mean(cli):
    with lipray.Study({"t": (0, 9)}, goals=GOALS, budget=9, store="lab.db") as study:
        for t, gained, cost in [(1, 50, 1), (2, 84, 2), (3, 90, 9), (4, 60, 5), (2, 76, 2)]:
            study.add({"t": t}, {"Yield (%)": gained, "cost": cost})
        result = study.result()
    out = cli("show lab.db").out
    assert out.startswith("front   3 trials, hypervolume ")
    table = ["trial  Yield (%)  cost  t", "2      90         9     3", "1*     80         2     2", "0      50  "]
    assert "\n  ".join(["The front (maximize Yield (%), minimize cost):", *table]) in out
    assert "trial 1, 2 times: Yield (%) 80 ± 5.7" in out
    assert [trial["id"] for trial in cli("show lab.db --json").json["front"]] == [2, 1, 0]
    rows = csv.DictReader(cli("show lab.db --csv").out.splitlines())
    assert [row["id"] for row in rows if row["front"] == "True"] == ["0", "1", "2"]
    assert "<tr><th>1</th><th>80</th><th>2</th><th>2</th></tr><tr><td>0</td>" in result._repr_html_()
    assert result.to_dataframe()["cost"].tolist() == [1, 2, 9, 5, 2]


def test_a_long_front_keeps_its_ends_and_its_most_balanced_trial(cli):
    result = studied(lambda x: {"Yield (%)": x[0], "cost": x[0]}, budget=80, goals=GOALS, store="run.db")
    out = cli("show run.db").out
    listed = re.findall(r"^  (\d+\*?) ", out, re.MULTILINE)
    assert len(set(listed)) == 30 and "30 of 80" in out
    assert (listed[0], listed[-1]) == (str(result.front[0].id), str(result.front[-1].id))
    assert f"{result.best_trial.id}*" in listed


def test_long_metrics_are_cut_short_and_stay_on_their_line(cli):
    metrics = {"log": "line\n\x1b[2J" * 999, "losses": list(range(999)), "size": 3}
    studied(lambda x: {"value": 1.0, **metrics}, budget=1, store="run.db")
    lines = cli("show run.db").out.partition("Its metrics:\n")[2].partition("\n\n")[0].splitlines()
    assert [line[:18] for line in lines] == [
        "  log = line\\n\\x1b",
        "  losses = [0, 1, ",
        "  size = 3",
        "  (--json prints t",
    ]
    assert max(map(len, lines)) < 140
    assert cli("show run.db --json").json["best_trial"]["metrics"] == metrics


def test_an_export_replaces_an_earlier_one_but_no_store_and_no_untold_result(cli):
    cli("init lab.db --param x=0:1 --budget 9")
    cli("ask lab.db -o plate.csv")
    cli("show lab.db -o all.csv")
    header, row = Path("plate.csv").read_text().splitlines()
    Path("plate.csv").write_text(f"{header}\n{row}7\n")
    assert "has a result that the store lacks" in cli("show lab.db -o plate.csv", code=2).err
    assert "Name another file" in cli("show lab.db -o lab.db", code=2).err
    cli("tell lab.db plate.csv")
    cli("show lab.db -o all.csv")
    assert Path("all.csv").read_text() == cli("show lab.db --csv").out
