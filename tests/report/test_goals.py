import re

import numpy as np
import pytest

import lipray
from lipray.cli import main
from lipray.report import front, progress
from lipray.report.run import Run
from lipray.results.result import summary_of
from reports import columns_of, cone, page_of, studied, without_assets, words

pytestmark = pytest.mark.filterwarnings("error", "ignore::lipray.LiprayWarning")

GOALS = {"<b>gain</b>": "maximize", "cost": "minimize"}
SPACE = {"a": (0, 1), "b": (0, 1)}


def trade_off(x):
    return {"<b>gain</b>": 100 * x["a"], "cost": x["a"] + 9 * x["b"]}


@pytest.fixture(scope="module")
def two():
    return studied(trade_off, SPACE, 30, goals=GOALS, constraints=["cost <= 8"])


def test_every_section_speaks_of_both_goals(two, tmp_path):
    page = page_of(two, tmp_path)
    assert "<b>gain</b>" not in page
    assert f"are a front of {len(two.front)} trials" in words(page)
    assert f"The most balanced is trial {two.best_trial.id}," in words(page)
    assert f"cost {two.best_trial.values['cost']:.6g} lower is better" in words(page)
    assert "(the bottom right is best)" in words(page, "front")
    assert re.findall(r'<td><button data-trial="(\d+)"', page.partition("Its trials")[2].partition("</table>")[0]) == [
        str(trial.id) for trial in two.front
    ]
    assert f"{summary_of(two).front.hypervolume:.4g}, with {len(two.front)} on the front" in words(page, "progress")
    assert re.search(r"gain</b> \(higher is better\) a .* cost \(lower is better\) a ", words(page, "parameters"))
    assert re.search(r"gain</b> \(the model [^)]*\) a .* cost \(the model [^)]*\) b ", words(page, "what-matters"))
    assert "on the front" in words(page, "map")
    assert "maximize <b>gain</b> minimize cost" in words(page, "settings")


def test_the_figures_hold_the_front_and_each_goals_best(two):
    [axes] = front.plot(Run(two)).axes
    assert axes.collections[0].get_offsets().tolist() == [list(trial.values.values()) for trial in two.front]
    _, gain, cost = progress.plot(Run(two)).axes
    assert gain.lines[0].get_ydata()[-1] == two.front[0].values["<b>gain</b>"]
    assert cost.lines[0].get_ydata()[-1] == two.front[-1].values["cost"]


def test_a_mixtures_repeated_point_is_drawn_once_at_its_mean(tmp_path):
    with lipray.Study(SPACE, goals=GOALS, constraints=["a + b == 1"], budget=9) as study:
        for a, gain, cost in [(0.5, 10, 1), (0.5, 20, 3), (0.25, 30, 5), (0.75, 12, 4)]:
            study.add({"a": a, "b": 1 - a}, {"<b>gain</b>": gain, "cost": cost})
        result = study.result()
    on_front, beaten, _ = front.plot(Run(result)).axes[0].collections
    assert (on_front.get_offsets().tolist(), beaten.get_offsets().tolist()) == ([[30, 5], [15, 2]], [[12, 4]])
    assert "cost a b 2 (known) 30 5 0.25 0.75 0 (known) 15 2 0.5 0.5" in words(page_of(result, tmp_path), "front")


def test_six_goals_each_have_their_best_at_the_top(tmp_path):
    goals = {f"g{k}": "maximize" if k % 2 else "minimize" for k in range(6)}
    result = studied(lambda x: {name: np.sin(k + k * x[0]) for k, name in enumerate(goals)}, [(0, 1)], 9, goals=goals)
    assert words(page_of(result, tmp_path), "front").count("g5, higher is better") == 5
    lines = np.array(front._side_by_side(Run(result), None).axes.collections[1].get_segments())
    values = np.array([list(trial.values.values()) for trial in result.front])
    assert (lines[:, :, 1].argmax(0) == (values * [-1, 1, -1, 1, -1, 1]).argmax(0)).all()


@pytest.mark.parametrize(
    ("objective", "said"),
    [
        (lambda x: None, "The study found no answer."),
        (lambda x: dict(zip(GOALS, (x[0], -x[0]), strict=True)), "is the best in every goal."),
        (lambda x: dict.fromkeys(GOALS, 0.0), "a front of 4 trials"),
        (lambda x: dict.fromkeys(GOALS, 1.7e308 * (2 * x[0] - 1)), "a front of 4 trials"),
    ],
    ids=["no result", "no trade-off", "constant", "largest"],
)
def test_a_front_may_be_empty_or_degenerate(objective, said, tmp_path):
    page = page_of(studied(objective, [(0, 1)], 4, goals=GOALS), tmp_path)
    assert said in words(page)
    assert not re.search(r"\b(nan|inf)\b", page.partition("<script")[0])


def test_one_goal_has_its_name_and_a_plateau_is_no_reason_to_widen_a_range(tmp_path):
    options = {"goals": {"Yield (%)": "maximize"}, "x0": [{"a": 1}, {"a": 0.7}], "best_possible": 100}
    page = page_of(studied(lambda x: {"Yield (%)": min(90, 150 * x["a"])}, {"a": (0, 1)}, 2, **options), tmp_path)
    assert words(page).startswith("The best Yield (%) found is 90. There is no forecast: ")
    assert "1 other trial reached the very same Yield (%)" in words(page)
    assert "wider range" not in words(page)
    assert "The starting point gave 90." in words(page, "progress")
    assert "Trial Yield (%) a" in words(page, "trials")


def test_a_bound_at_the_best_possible_value_is_called_that(tmp_path):
    found = studied(cone).fun
    page = page_of(studied(cone, best_possible=found - 1e-4), tmp_path)
    assert "the best possible, so the optimum may be better by up to 0.0001 (estimated)" in words(page)
    assert "stands at the best possible value" in words(page, "progress")
    assert "No value can be better." in words(page_of(studied(cone, best_possible=found), tmp_path))


def compared(folder, *names):
    assert main(["report", *(str(folder / name) for name in names)]) == 0
    return without_assets((folder / names[0]).with_name("comparison.html").read_text("utf-8"))


def told(store, values, space=SPACE, **options):
    studied(lambda x, values=iter(values): next(values), space, len(values), store=store, **options)  # noqa: B008


def test_runs_are_compared_at_their_ends_and_at_equal_cost(tmp_path):
    told(tmp_path / "one" / "run.db", [5, 7], direction="maximize")
    told(tmp_path / "<two>" / "run.db", [1, 6, None, 9], {"a": (0, 2), "c": (0, 1)}, direction="maximize")
    lipray.Study(SPACE, direction="maximize", budget=9, store=tmp_path / "empty.db").close()
    page = compared(tmp_path, "one/run.db", "<two>/run.db", "empty.db")
    assert words(page).startswith("<two>/run.db has the best value: 9. The runs differ in length. After 2 trials each,")
    assert "each, one/run.db has the best value: 7." in words(page)
    assert re.search(r"<two>/run.db 9 6 .* 4 1 failed .* one/run.db 7 7 .*/empty.db none none", words(page))
    assert "budget 4 2 9" in words(page, "settings")
    assert "range of a 0 to 2 0 to 1 0 to 1" in words(page, "settings")


def test_fronts_are_compared_on_one_scale_whatever_the_order_of_their_goals(tmp_path):
    # On its own scale, the poor front would have the larger hypervolume.
    told(tmp_path / "poor.db", [{"p": 9, "q": 900}, {"p": 8, "q": 800}], goals={"p": "minimize", "q": "minimize"})
    told(tmp_path / "good.db", [{"p": 1, "q": 500}, {"p": 5, "q": 100}], goals={"q": "minimize", "p": "minimize"})
    page = compared(tmp_path, "poor.db", "good.db")
    assert words(page).startswith(f"good.db has the largest hypervolume: {1.1 * 1.1 - 0.5 * 0.5:.4g}.")
    assert f"poor.db {(1.1 - 7 / 8) ** 2:.4g} 1 trial" in words(page)
    assert "good.db poor.db" in words(page, "fronts")


def test_runs_that_do_not_compare_are_refused_or_flagged(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lipray.minimize(cone, [(0, 1)] * 2, budget=1, store="low.db")
    lipray.minimize(sum, [(0, 1)] * 2, budget=1, store="other.db")
    lipray.maximize(cone, [(0, 1)] * 2, budget=1, store="high.db")
    for second, said in [("high.db", "high.db maximizes one value"), ("./low.db", "named twice"), ("a", "no store")]:
        assert main(["report", "low.db", second]) == 2
        assert said in capsys.readouterr().err
    assert not list(tmp_path.glob("*.html"))
    assert "different objectives" in words(compared(tmp_path, "low.db", "other.db"))


@pytest.mark.parametrize("second", [{"f1": "maximize"}, {"accuracy": 0.9}])
def test_runs_with_other_goals_are_refused_even_beside_one_without_a_name(second, tmp_path, capsys):
    told(tmp_path / "plain.db", [0.5], direction="maximize")
    told(tmp_path / "a.db", [{"accuracy": 0.9}], goals={"accuracy": "maximize"})
    told(tmp_path / "b.db", [dict.fromkeys(second, 0.8)], goals=second)
    assert main(["report", *(str(tmp_path / name) for name in ("plain.db", "a.db", "b.db"))]) == 2
    assert "cannot be compared" in capsys.readouterr().err
    assert "has the best accuracy: 0.9" in words(compared(tmp_path, "plain.db", "a.db"))


def test_a_noisy_run_is_compared_by_its_answer_and_never_by_its_luckiest_draw(tmp_path):
    def run(name, results):
        with lipray.Study(
            {"a": (0, 1)}, budget=len(results), noise=1.0, method="random", store=tmp_path / name
        ) as study:
            for a, value in results:
                study.tell(study.ask(), value, x={"a": a})
            return study.result()

    short = run("short.db", [(0.5, 1.0), (0.5, 3.0), (0.9, -0.123), (0.9, 9.0)])
    run("long.db", [(0.2, -0.456), (0.2, 9.0), (0.7, 2.5), (0.7, 2.5), (0.7, 2.5)])
    told(tmp_path / "calm.db", [2.25] * 6, {"a": (0, 1)})
    assert short.fun == 2
    for other in ("long.db", "calm.db"):
        page = compared(tmp_path, "short.db", other)
        assert words(page).startswith("short.db has the best value: 2. The runs differ in length.")
        assert not re.search("-0.123|-0.456", words(page) + words(page, "progress"))
        assert ("After 4 trials each, short.db has the best value: 2." in words(page)) == (other == "calm.db")
    assert "short.db: 2 " in words(page, "progress")
    assert progress.plot(Run(short)).axes[0].lines[0].get_ydata().min() == 2


def test_a_front_has_all_its_values_with_14_parameters_and_20_goals(tmp_path):
    centres = np.random.default_rng(0).random((20, 14))
    goals = {f"g{k}": "minimize" for k in range(20)}
    result = studied(lambda x: dict(zip(goals, abs(x - centres).sum(1), strict=True)), [(0, 1)] * 14, 8, goals=goals)
    page = page_of(result, tmp_path)
    listed = words(page, "front")
    columns = columns_of(page)
    for trial in result.front:
        assert " ".join(f"{value:.6g}" for value in [*trial.values.values(), *trial.x]) in listed
        assert [columns[f"x[{k}]"][trial.id] for k in range(14)] == trial.x.tolist()
        assert {name: columns[name][trial.id] for name in goals} == trial.values
    assert "the first 4 of the 20 goals" in words(page, "parameters")
    assert (tmp_path / "report.html").stat().st_size < 2e6
