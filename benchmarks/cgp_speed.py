"""CPU time of one proposal, on one thread, beside Optuna's GP sampler on the same points."""

import argparse
import time

import numpy as np
from threadpoolctl import threadpool_limits

import lipray
from lipray_bench import make_problem


def milliseconds(step, repeats: int) -> list[float]:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        step()
        times.append(1e3 * (time.process_time() - start))
    return times


def ours(method: str, problem, known: list) -> list[float]:
    constants = {} if method == "cgp-adaptive" else {"lipschitz": 2.0}
    study = lipray.Study(problem.space, budget=100, method=method, noise=0, prior=known, seed=0, **constants)

    def step():
        trial = study.ask()
        study.tell(trial, problem.function(trial.x))

    step()  # the first ask reads all the known points
    return milliseconds(step, 60)


def optuna_gp(problem, known: list) -> list[float]:
    import optuna
    import torch

    torch.set_num_threads(1)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    space = {f"x{k}": optuna.distributions.FloatDistribution(*ends) for k, ends in enumerate(problem.space)}
    study = optuna.create_study(sampler=optuna.samplers.GPSampler(seed=0))
    for x, value in known:
        params = dict(zip(space, x, strict=True))
        study.add_trial(optuna.trial.create_trial(params=params, distributions=space, value=value))

    def step():
        trial = study.ask(space)
        study.tell(trial, problem.function(np.array([trial.params[name] for name in space])))

    step()  # the first fit has no earlier one to start from
    return milliseconds(step, 1)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("methods", nargs="*", default=["cgp", "cgp-adaptive", "cgp-tr", "cgp-hybrid", "optuna-gp"])
with threadpool_limits(1):
    for count, dim in ((1000, 10), (2000, 100)):
        problem = make_problem(f"cone,d={dim}")
        known = [(x, float(problem.function(x))) for x in np.random.default_rng(0).random((count, dim))]
        for method in parser.parse_args().methods:
            times = optuna_gp(problem, known) if method == "optuna-gp" else ours(method, problem, known)
            print(
                f"{count} points, d={dim}: {method:13} mean {np.mean(times):.1f} ms, worst {max(times):.1f}", flush=True
            )
