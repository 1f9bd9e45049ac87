"""Wrote the pickles in the folders here, under each release. They stand for users' files: never write them again."""

import pickle
from pathlib import Path

import optuna
from ray import tune

from lipray import __version__, methods
from lipray.integrations.optuna import LipraySampler
from lipray.integrations.tune import LipraySearch

HERE = Path(__file__).parent / __version__.rpartition(".")[0]


def searcher(method):
    space = {"n": tune.randint(0, 4), "net": {"act": tune.choice(["relu", "gelu"]), "shape": tune.choice([[1], [2]])}}
    search = LipraySearch(seed=0, method=method, points_to_evaluate=[{"n": 3, "net/act": "gelu", "net/shape": [2]}])
    search.set_search_properties("score", "max", space, num_samples=16)
    return search


def advance(search):
    for key in "abcd":
        config = search.suggest(key)
        score = config["n"] + 10 * config["net"]["shape"][0] + 100 * (config["net"]["act"] == "gelu")
        search.on_trial_complete(key, {"score": score})
    search.suggest("running")
    search.on_trial_result("running", {"score": -1})
    return search


def study(method, **options):
    study = optuna.create_study(sampler=LipraySampler(seed=0, budget=20, method=method, **options))
    study.optimize(lambda trial: abs(trial.suggest_float("x", -1, 1)) + abs(trial.suggest_float("y", -1, 1)), 3)
    return study


advance(searcher("auto")).save(HERE / "tune-saved.pkl")
advance(searcher(methods.CGPTrustRegion(regions=2))).save(HERE / "tune-saved-with-settings.pkl")
(HERE / "tune-unstarted.pkl").write_bytes(pickle.dumps(searcher(methods.Random())))
settings = {
    "by name": "auto",
    "auto": methods.Auto(),
    "random": methods.Random(),
    "cgp-adaptive": methods.CGPAdaptive(initial_lipschitz=2.0),
    "cgp-tr": methods.CGPTrustRegion(regions=2),
    "cgp-hybrid": methods.CGPHybrid(),
    "sequool": methods.SequOOL(),
    "sequool-subspace": methods.SequOOLSubspace(dimension=1),
    "sequool-adaptive": methods.SequOOLAdaptive(refit_every=3),
}
samplers = {name: study(method).sampler for name, method in settings.items()}
samplers["cgp"] = study(methods.CGP(), lipschitz=2.0, noise=0).sampler
(HERE / "optuna-samplers.pkl").write_bytes(pickle.dumps(samplers))
