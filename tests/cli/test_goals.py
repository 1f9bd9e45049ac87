"""Named goals for programs."""

from pathlib import Path

import pytest

import lipray

RUN = "run --param x=0:1 --budget 3 --method random --seed 0 --json"
TWO = "--goal gain=maximize --goal cost=minimize"


@pytest.mark.parametrize(
    ("flags", "script"),
    [
        ("", """echo '{"cost": 2, "gain": '$1'}'"""),
        ("--pattern 'cost (?P<cost>\\S+) gain (?P<gain>\\S+)'", "echo cost 2 gain $1"),
        ("--pattern 'gain (?P<gain>\\S+)' --pattern 'cost (?P<cost>\\S+)'", "echo gain $1; echo cost 2"),
        ("--pattern 'cost (?P<cost>\\S+)'", "echo cost 2; echo $1"),
        ("--result out.json", """echo '{"cost": 2, "gain": '$1'}' > out.json"""),
        ("--read cost=log.csv:c --read gain=log.csv:g", "printf 'c,g\\n9,9\\n2,%s\\n' $1 > log.csv"),
        ("--take best", """echo '{"cost": 2, "gain": '$1'}'; echo '{"cost": 5, "gain": -1}'"""),
        ("--case p:weight=0.5 --case q:weight=0.5", """echo '{"cost": 2, "gain": '$1'}'"""),
    ],
)
def test_goals_are_read_from_wherever_a_value_or_a_metric_can_be(cli, flags, script):
    Path("model.sh").write_text(script)
    trials = cli(f"{RUN} {TWO} {flags} -- sh {{root}}/model.sh {{x}}").json["trials"]
    assert [trial["values"] for trial in trials] == [{"gain": trial["x"]["x"], "cost": 2} for trial in trials]


def test_one_goal_names_a_programs_plain_value_and_its_reports(cli):
    plain = cli(f"{RUN} --goal 'Yield (%)=maximize' -- echo {{x}}").json
    assert plain["best_trial"]["values"] == {"Yield (%)": max(trial["x"]["x"] for trial in plain["trials"])}
    pattern = "--report-pattern 'lr (?P<lr>\\S+) loss (?P<loss>\\S+)'"
    reported = cli(f"{RUN} --goal loss=minimize {pattern} -- echo lr 7 loss {{x}}").json["best_trial"]
    assert reported["curve"] == [[0, reported["x"]["x"]]] and reported["value"] == reported["x"]["x"]


def test_a_program_that_lacks_a_goal_is_told_which(cli):
    assert "gave no 'cost'" in cli(f"{RUN} {TWO} -- echo {{x}}", code=1).err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--goal gain", "needs a name and a direction"),
        ("--goal gain=max --goal gain=min", "Goal 'gain' is given twice"),
        (f"{TWO} --maximize", "its goal 'cost' is to minimize"),
        (f"{TWO} --target 1", "needs one value"),
        (f"{TWO} --read value=out.csv:y", "none of the goals"),
    ],
)
def test_bad_goals_are_refused(cli, flags, words):
    assert words in cli(f"{RUN} {flags} -- touch ran", code=2).err
    assert not Path("ran").exists()


def test_a_study_file_with_goals_resumes_reruns_and_keeps_the_folders_of_the_front(cli):
    Path("model.sh").write_text("""echo '{"gain": '$1', "cost": '$2'}' > out.json""")
    Path("study.toml").write_text(
        'command = "sh {root}/model.sh {x} {y}"\nresult = "out.json"\nbudget = 6\nstore = "s.db"\nkeep = "best"\n'
        'method = "random"\nseed = 0\n[goals]\ngain = "maximize"\ncost = "minimize"\n[params]\nx = [0, 1]\ny = [0, 1]'
    )
    cli("run study.toml")
    cli("resume s.db --budget 12")
    result = lipray.load("s.db")
    assert result.nfev == 12 and 1 < len(result.front) < 12
    assert {trial.id for trial in result.trials if trial.folder.exists()} == {trial.id for trial in result.front}
    again = cli("rerun s.db best --json").json
    assert again["values"] == again["stored_values"] == result.best_trial.values
