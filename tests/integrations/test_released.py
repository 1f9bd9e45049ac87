"""What each release saved opens and goes on, and what is saved today names no internal class."""

import importlib.util
import io
import pickle
from pathlib import Path

import optuna
import pytest
from ray import tune
from ray.tune.search import Searcher

from lipray import methods
from lipray.integrations.optuna import LipraySampler
from lipray.integrations.tune import LipraySearch
from lipray.moved import MovedModules

pytestmark = pytest.mark.filterwarnings("error::lipray.LiprayWarning")
optuna.logging.set_verbosity(optuna.logging.ERROR)

SETTINGS = {
    "by name": "auto",
    "auto": methods.Auto(),
    "random": methods.Random(),
    "cgp": methods.CGP(),
    "cgp-adaptive": methods.CGPAdaptive(initial_lipschitz=2.0),
    "cgp-tr": methods.CGPTrustRegion(regions=2),
    "cgp-hybrid": methods.CGPHybrid(),
    "sequool": methods.SequOOL(),
    "sequool-subspace": methods.SequOOLSubspace(dimension=1),
    "sequool-adaptive": methods.SequOOLAdaptive(refit_every=3),
}


@pytest.fixture(params=["0.1", "0.2"])
def released(request):
    return Path(__file__).parent / "released" / request.param  # make.py there shows what the files hold


def lipray_classes_in(data):
    found = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("lipray"):
                found.add(name)
            return super().find_class(module, name)

    Recorder(io.BytesIO(data)).load()
    return found


def score(config):
    """It differs at each of the 16 points."""
    return config["n"] + 10 * config["net"]["shape"][0] + 100 * (config["net"]["act"] == "gelu")


def scores_until_finished(search):
    scores = []
    while (config := search.suggest(key := f"later{len(scores)}")) not in (None, Searcher.FINISHED):
        search.on_trial_complete(key, {"score": score(config)})
        scores.append(score(config))
        assert len(scores) <= 16
    return scores


@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize(("name", "method"), [("saved", "by name"), ("saved-with-settings", "cgp-tr")])
def test_a_saved_searcher_tries_just_the_points_that_were_left(name, method, saved_again, released, tmp_path):
    search = LipraySearch()
    search.restore(released / f"tune-{name}.pkl")
    if saved_again:
        search.save(tmp_path / "state")
        assert not lipray_classes_in((tmp_path / "state").read_bytes())
        search = LipraySearch()
        search.restore(tmp_path / "state")
    assert (search.metric, search.mode, search._options["method"]) == ("score", "max", SETTINGS[method])
    earlier = [value for _, value in search._relay.finished.values()]
    later = scores_until_finished(search)
    assert (earlier[0], len(earlier), len(later), len({*earlier, *later})) == (123, 4, 11, 15)
    search.on_trial_complete("running")
    assert search._relay.finished["running"][1] == -1
    if method == "by name":  # "auto" tests a used-up space for noise
        assert search.suggest("again")
        search.on_trial_complete("again")
    assert search.suggest("last") == Searcher.FINISHED


def test_a_searcher_that_a_tuner_pickled_whole_starts(released):
    search = pickle.loads((released / "tune-unstarted.pkl").read_bytes())
    scores = scores_until_finished(search)
    assert (scores[0], len(set(scores))) == (123, 16)
    assert lipray_classes_in(pickle.dumps(search)) == {"LipraySearch"}


def test_a_saved_searcher_refuses_another_space(released):
    search = LipraySearch()
    search.restore(released / "tune-saved.pkl")
    with pytest.raises(ValueError, match="has results for the space"):
        search.set_search_properties("score", "max", {"n": tune.randint(0, 4)})


@pytest.mark.parametrize("name", SETTINGS)
def test_a_pickled_sampler_goes_on_with_its_settings(name, released):
    sampler = pickle.loads((released / "optuna-samplers.pkl").read_bytes())[name]
    saved_again = pickle.dumps(sampler)
    assert lipray_classes_in(saved_again) == {LipraySampler.__name__}
    for opened in (sampler, pickle.loads(saved_again)):
        assert opened._options["method"] == SETTINGS[name]
        study = optuna.create_study(sampler=opened)
        study.optimize(lambda trial: abs(trial.suggest_float("x", -1, 1)) + abs(trial.suggest_float("y", -1, 1)), 4)
        assert len({trial.value for trial in study.trials}) > 1


def test_the_saved_states_need_no_module_inside_the_methods(released):
    """As after a redesign: each such module is gone, and the import hook answers for it."""

    class WithoutInsides(pickle.Unpickler):
        def find_class(self, module, name):
            if not module.startswith("lipray") or module.startswith("lipray.integrations."):
                return super().find_class(module, name)
            spec = MovedModules().find_spec(module)
            spec.loader.exec_module(stand_in := importlib.util.module_from_spec(spec))
            return getattr(stand_in, name)

    opened = {path.stem: WithoutInsides(io.BytesIO(path.read_bytes())).load() for path in released.glob("*.pkl")}
    assert {name: sampler._options["method"] for name, sampler in opened["optuna-samplers"].items()} == SETTINGS
    search = LipraySearch()
    search.set_state(opened["tune-saved-with-settings"])
    assert len(scores_until_finished(search)) == 11
