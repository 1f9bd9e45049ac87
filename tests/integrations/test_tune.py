import json
import math
import signal

import pytest
from ray import tune
from ray.tune.schedulers import ASHAScheduler
from ray.tune.search import Searcher

from lipray import LiprayWarning
from lipray.integrations.tune import LipraySearch

pytestmark = pytest.mark.filterwarnings("error::lipray.LiprayWarning")

SPACE = {"x": tune.uniform(-5, 5), "optimizer": {"lr": tune.loguniform(1e-4, 1), "name": "sgd"}}


def bowl(config):
    return (config["x"] - 1) ** 2 + (math.log10(config["optimizer"]["lr"]) + 2) ** 2


def prepared(space=SPACE, mode="min", num_samples=100, **options):
    search = LipraySearch(seed=0, **options)
    assert search.set_search_properties("score", mode, space, num_samples=num_samples)
    return search


def drive(search, objective, count, name="t"):
    configs = []
    while len(configs) < count and (config := search.suggest(key := f"{name}{len(configs)}")) != Searcher.FINISHED:
        search.on_trial_complete(key, {"score": objective(config)})
        configs.append(config)
    return configs


def told(search):
    return [value for _, value in search._relay.finished.values()]


@pytest.mark.parametrize(("mode", "sign"), [("min", 1), ("max", -1)])
def test_it_finds_the_optimum_in_either_mode(mode, sign):
    configs = drive(prepared(mode=mode, num_samples=35), lambda config: sign * bowl(config), 35)
    assert min(map(bowl, configs)) < 1e-3
    assert {config["optimizer"]["name"] for config in configs} == {"sgd"}


@pytest.mark.parametrize(
    "domain",
    [
        tune.randint(-2, 3),
        tune.qrandint(1, 12, 4),
        tune.qrandint(1, 4),
        tune.lograndint(1, 5),
        tune.qlograndint(2, 9, 2),
        tune.quniform(0, 1, 0.25),
        tune.qloguniform(0.5, 2, 0.5),
        tune.choice([1, "1", None, [2, 3], {"a": 4}]),
    ],
)
def test_a_discrete_domain_gives_each_of_tunes_own_values_once_and_then_finishes(domain):
    configs = drive(prepared({"layers": [0, domain]}, method="random"), lambda config: 0.0, 50)
    own = {repr(domain.sample(random_state=seed)) for seed in range(200)}
    assert sorted(repr(config["layers"][1]) for config in configs) == sorted(own)


def test_given_points_come_first_and_known_ones_are_not_repeated():
    search = prepared({"a": {"n": tune.randint(0, 4)}}, points_to_evaluate=[{"a": {"n": 2}}, {"a/n": 0}], noise=0)
    search.add_evaluated_point({"a": {"n": 1}}, 5.0)
    assert [config["a"]["n"] for config in drive(search, lambda config: 1.0, 9)] == [2, 0, 3]


def test_a_known_point_outside_the_space_is_named():
    search = prepared({"n": tune.randint(0, 4)})
    search.add_evaluated_point({"n": 9}, 5.0)
    with pytest.warns(LiprayWarning, match="{'n': 9} lies outside"):
        assert len(drive(search, lambda config: 1.0, 9)) == 4


MODELS = {
    "model": tune.choice(
        [
            "baseline",
            {"kind": "tree", "depth": tune.randint(1, 4)},
            {"kind": "svm", "kernel": tune.choice(["rbf", {"degree": tune.randint(2, 4)}])},
            tune.randint(10, 12),
        ]
    )
}


def test_a_space_inside_a_choice_gives_each_configuration_once():
    start = {"model": {"kind": "svm", "kernel": {"degree": 3}}}
    search = prepared(MODELS, points_to_evaluate=[start], noise=0)
    search.add_evaluated_point({"model": {"kind": "tree", "depth": 2}}, 1.0)
    search.add_evaluated_point({"model": 11}, 1.0)
    models = [config["model"] for config in drive(search, lambda config: len(repr(config)), 50)]
    trees = [{"kind": "tree", "depth": depth} for depth in (1, 3)]
    svms = [{"kind": "svm", "kernel": kernel} for kernel in ("rbf", {"degree": 2}, {"degree": 3})]
    assert models[0] == start["model"]
    assert sorted(map(repr, models)) == sorted(map(repr, ["baseline", 10, *trees, *svms]))
    search.add_evaluated_point({"model": {"kind": "forest", "depth": 2}}, 1.0)
    with pytest.raises(ValueError, match="'model' has no choice"):
        search.suggest("next")


def test_each_way_that_tune_ends_a_trial():
    search = prepared()
    for key in "abcde":
        search.suggest(key)
    search.on_trial_complete("a", error=True)
    search.on_trial_complete("b", {"score": 2.0})
    search.on_trial_result("c", {"score": 3.0})
    search.on_trial_complete("c")  # stopped while it was paused
    search.on_trial_complete("d")  # stopped before it ran
    search.on_trial_complete("e", {"other": 1.0})
    search.on_trial_complete("a", {"score": 1.0})  # run again by restart_errored
    assert told(search) == [1.0, 2.0, 3.0, None]
    assert not search._relay.running


def test_it_waits_for_a_method_that_must():
    search = prepared(method="sequool")
    asked = [key for key in map(str, range(30)) if search.suggest(key)]
    assert 0 < len(asked) < 30
    for key in asked:
        search.on_trial_complete(key, {"score": float(key)})
    assert search.suggest("next")


def test_a_restored_searcher_repeats_no_finished_or_running_point(tmp_path):
    search = prepared({"n": tune.randint(0, 12)}, noise=0)
    finished = [config["n"] for config in drive(search, lambda config: config["n"], 5)]
    running = [search.suggest(key)["n"] for key in "ab"]
    search.save(tmp_path / "state")

    restored = LipraySearch()
    restored.restore(tmp_path / "state")
    later = []
    while config := restored.suggest(f"u{len(later)}"):
        restored.on_trial_complete(f"u{len(later)}", {"score": config["n"]})
        later.append(config["n"])
    for key, n in zip("ab", running, strict=True):
        restored.on_trial_complete(key, {"score": n})
    assert sorted(finished + running + later) == sorted(told(restored)) == list(range(12))
    assert restored.suggest("last") == Searcher.FINISHED


@pytest.mark.parametrize(
    ("space", "named"),
    [
        ({"a": {"b": tune.grid_search([1, 2])}}, "'a/b' is a grid_search"),
        ({"a": tune.randn()}, "'a' has no bounds"),
        ({"a": tune.choice([2, {"b": tune.randn()}])}, "'a#1/b' has no bounds"),
        ({"a/b": tune.uniform(0, 1), "a": {"b": tune.uniform(0, 1)}}, "same name"),
        ({"a": 1}, "nothing to search"),
    ],
)
def test_a_space_that_cannot_be_searched_is_refused_by_name(space, named):
    with pytest.raises(ValueError, match=named):
        prepared(space)


def test_a_missing_goal_or_mode_is_refused():
    with pytest.raises(ValueError, match="one metric"):
        LipraySearch(metric=["a", "b"], mode="min")
    with pytest.raises(ValueError, match="needs a space, a metric and a mode"):
        LipraySearch(SPACE).suggest("a")


def test_a_real_tuner_that_is_interrupted_restored_and_continued(shared_ray, tmp_path):
    """A kill can leave Tune's list of trials older than the searcher's state. Here it lacks the running trial."""

    class Train(tune.Trainable):
        def step(self):
            return {"eval": {"score": self.config["shape"](self.config["n"]) - 1 / (self.iteration + 1)}}

        def save_checkpoint(self, folder):
            return {}

        def load_checkpoint(self, checkpoint):
            pass

        def reset_config(self, config):
            return True

    class Interrupt(tune.Callback):
        def on_trial_start(self, iteration, trials, **info):
            assert sum(not trial.is_finished() for trial in trials) == 1
            marker = tmp_path / "interrupted"
            if len(trials) == 5 and not marker.exists():
                marker.touch()
                signal.raise_signal(signal.SIGUSR1)  # Tune saves, and ends

    def tuner(name, search, num_samples):
        goal = {"metric": "eval/score", "mode": "max", "num_samples": num_samples}
        scheduler = ASHAScheduler(max_t=4, reduction_factor=2)
        return tune.Tuner(
            Train,
            param_space=space,
            tune_config=tune.TuneConfig(
                search_alg=search, scheduler=scheduler, max_concurrent_trials=1, reuse_actors=True, **goal
            ),
            run_config=tune.RunConfig(name, storage_path=str(tmp_path), verbose=0, callbacks=[Interrupt()]),
        )

    space = {"n": tune.choice([tune.randint(0, 5), tune.randint(5, 11), 11]), "shape": lambda n: -abs(n - 7)}
    tuner("first", LipraySearch(seed=0, noise=0), 8).fit()
    (saved,) = (tmp_path / "first").glob("experiment_state-*.json")
    state = json.loads(saved.read_text())
    state["trial_data"] = [each for each in state["trial_data"] if json.loads(each[0])["status"] == "TERMINATED"]
    assert len(state["trial_data"]) == 4
    saved.write_text(json.dumps(state))
    first = tune.Tuner.restore(str(tmp_path / "first"), Train, param_space=space).fit()
    assert (len(first), first.num_errors) == (7, 0)  # Tune has counted the lost one
    assert {result.metrics["training_iteration"] for result in first} > {4}  # the scheduler stopped some early

    search = LipraySearch()
    search.restore_from_dir(str(tmp_path / "first"))
    assert sorted(told(search)) == sorted(result.metrics["eval"]["score"] for result in first)
    second = tuner("second", search, 50).fit()
    assert sorted(result.config["n"] for result in [*first, *second]) == list(range(12))


def test_several_goals_in_a_real_tuner_and_after_a_restore(shared_ray, tmp_path):
    def train(config):
        return {"gain": config["a"], "cost": config["a"] ** 2}

    search = LipraySearch(metric=["gain", "cost"], mode=["max", "min"], seed=0)
    results = tune.Tuner(
        train,
        param_space={"a": tune.uniform(0, 1)},
        tune_config=tune.TuneConfig(search_alg=search, num_samples=3, max_concurrent_trials=1, reuse_actors=True),
        run_config=tune.RunConfig("front", storage_path=str(tmp_path), verbose=0),
    ).fit()
    restored = LipraySearch()
    restored.restore_from_dir(str(tmp_path / "front"))
    assert sorted(told(restored)) == sorted((result.metrics["gain"], result.metrics["cost"]) for result in results)
    for told_before in (0, 2):  # the searcher's state is older than Tune's list
        behind = LipraySearch({"a": tune.uniform(0, 1)}, ["gain", "cost"], ["max", "min"])
        behind._started().finished = dict(list(restored._relay.finished.items())[:told_before])
        behind._relay.running = {key: x for key, (x, _) in list(restored._relay.finished.items())[2:]}
        behind.save_to_dir(str(tmp_path / "front"), "newest")
        behind.restore_from_dir(str(tmp_path / "front"))
        assert (behind._relay.finished, behind._relay.running) == (restored._relay.finished, {})
    restored.suggest("next")
    with pytest.warns(LiprayWarning, match="lacks the goal 'cost'"):
        restored.on_trial_complete("next", {"gain": 1})
    assert len(restored._relay._study.result().front) == 3
