"""`lipray predict`."""

import re

import numpy as np
import pytest

import lipray

SPACE = {"Water (%)": (0, 100), "shift": (-5, 5), "metal": lipray.Choice(["Pd", "Ni"])}
POINT = "'Water (%)=45' shift=-2 metal=pd"


def fill(function, space=SPACE, **options):
    with lipray.Study(space, budget=20, method="random", seed=0, store="lab.db", **options) as study:
        while (trial := study.ask()) is not None:
            study.tell(trial, function(trial.x))


def test_each_goal_gets_a_line_and_json_has_the_same_figures(cli):
    fill(lambda x: {"Yield": x["Water (%)"], "cost": x["shift"]}, goals={"Yield": "maximize", "cost": "minimize"})
    figures = cli(f"predict lab.db {POINT} --json").json
    assert figures["x"] == {"Water (%)": 45, "shift": -2, "metal": "Pd"}
    assert figures["mean"] == pytest.approx({"Yield": 45, "cost": -2}, abs=0.1)
    printed = cli(f"predict lab.db {POINT}")
    lines = re.findall(r"(\w+) +(\S+) ± (\S+); 9 in 10 from (\S+) to (\S+) \(estimated", printed.out)
    assert ([line[0] for line in lines], printed.err) == (["Yield", "cost"], "")
    for goal, *numbers in lines:
        mean = figures["mean"][goal]
        sd = figures["sd"][goal]
        expected = [mean, sd, mean - 1.645 * sd, mean + 1.645 * sd]
        assert list(map(float, numbers)) == pytest.approx(expected, abs=0.06 * sd)


def test_noise_gets_a_warning_and_no_interval_passes_the_best_possible_value(cli):
    rng = np.random.default_rng(0)
    fill(lambda x: rng.exponential() ** 2, [(0, 1)] * 2, best_possible=0)
    printed = cli("predict lab.db x[1]=0.2 x[0]=0.5")
    assert re.search(r"from 0(\.0+)? to", printed.out)
    assert printed.err.startswith("lipray: warning: The model explains too little")
    assert "lacks 'x[0]'" in cli("predict lab.db x[1]=0.2", code=2).err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("shift=1", "lacks 'Water (%)', 'metal'"),
        (f"{POINT} shift=3", "names 'shift' twice"),
        (f"{POINT} shfit=3", "Did you mean 'shift'?"),
        ("45", "needs a name and an equals sign"),
        ("'Water (%)=4,5' shift=1 metal=Pd", "'4,5'"),
    ],
)
def test_a_wrong_point_is_explained(cli, words, message):
    fill(lambda x: x["shift"])
    assert message in cli(f"predict lab.db {words}", code=2).err
