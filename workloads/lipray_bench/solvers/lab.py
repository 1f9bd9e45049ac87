"""What a laboratory would pick candidates with: BayBE, and scikit-learn's Gaussian process."""

import contextlib
import math
import os
from importlib import metadata
from typing import Any

import numpy as np
from scipy.stats import norm

import lipray
from lipray_bench import spec
from lipray_bench.solvers.peers import new_seed
from lipray_bench.solvers.samplers import named_parameters
from lipray_bench.task import Task

# BayBE before 0.14 reports its use unless this is set when it is imported. Later ones never do, and refuse it.
with contextlib.suppress(metadata.PackageNotFoundError):
    if [*map(int, metadata.version("baybe").split(".")[:2])] < [0, 14]:
        os.environ["BAYBE_TELEMETRY_ENABLED"] = "false"


def sklearn_gp(task: Task, random: int = 5) -> None:
    """scikit-learn's Gaussian process with expected improvement, on a list of candidates."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    ((name, features),) = task.features.items()
    names = list(named_parameters(task)[name].values)
    scaled = (features - features.min(axis=0)) / np.maximum(np.ptp(features, axis=0), 1e-12)
    smooth = kernels.ConstantKernel() * kernels.Matern(np.ones(scaled.shape[1]), (0.05, 20), nu=2.5)
    model = GaussianProcessRegressor(smooth + kernels.WhiteKernel(1e-2, (1e-6, 1)), normalize_y=True)
    left = task.rng.permutation(len(names)).tolist()
    picked: list[int] = []
    values: list[float] = []
    while left and not task.over:
        best = 0
        if len(picked) >= spec.count("random", random):
            mean, deviation = model.fit(scaled[picked], values).predict(scaled[left], return_std=True)
            z = (min(values) - mean) / deviation
            best = int(np.argmax(deviation * (z * norm.cdf(z) + norm.pdf(z))))
        picked.append(left.pop(best))
        values.append(task.evaluate({name: names[picked[-1]]})[0])


def baybe(task: Task, random: int = 5, batch: int = 1) -> None:
    """BayBE's default recommender, on choices. It is given their features, and the related studies as tasks."""
    import pandas as pd
    import torch
    from baybe import Campaign
    from baybe.parameters import TaskParameter
    from baybe.recommenders import TwoPhaseMetaRecommender
    from baybe.searchspace import SearchSpace
    from baybe.targets import NumericalTarget

    torch.manual_seed(new_seed(task))
    factors = [_factor(task, name, p) for name, p in named_parameters(task).items()]
    if task.related:
        factors.append(TaskParameter("study", ["now", *map(str, range(len(task.related)))], active_values=["now"]))
    campaign = Campaign(
        SearchSpace.from_product(factors),
        NumericalTarget("value", minimize=True).to_objective(),
        TwoPhaseMetaRecommender(switch_after=spec.count("random", random)),
        allow_recommending_already_measured=False,
    )
    for k, (points, values) in enumerate(task.related):
        campaign.add_measurements(pd.DataFrame(points).assign(study=str(k), value=values))
    while not task.over:
        due = task.round + 1
        runs = campaign.recommend(spec.count("batch", batch))
        runs["value"] = [task.evaluate(x, due)[0] for x in runs[list(task.space)].to_dict("records")]
        if len(measured := runs[runs["value"].map(math.isfinite)]):
            campaign.add_measurements(measured)


def _factor(task: Task, name: str, p: Any) -> Any:
    import pandas as pd
    from baybe import parameters

    if not isinstance(p, lipray.Choice):
        raise ValueError(f"BayBE is run on choices only, and {name!r} is none.")
    if name in task.features:
        table = pd.DataFrame(task.features[name], index=list(p.values)).rename(columns=str)
        return parameters.CustomDiscreteParameter(name, table, decorrelate=False)
    return (parameters.NumericalDiscreteParameter if p.ordered else parameters.CategoricalParameter)(name, p.values)
