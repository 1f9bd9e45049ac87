"""The best result in a given number of trials: lipray beside the peers that do best on each kind of problem.

python benchmarks/equal_trials.py --data DATA [bbob] [tuning] [designs] [fronts] [reactions]

It needs: pip install pymoo && pip install --no-deps bocode
"""

import argparse

import numpy as np
from comparing import RATIO, best_forms, compared, losses, parsed, regret_among, row

from lipray_bench import Problem, Run, expand
from lipray_bench.fronts import MissedHypervolume
from lipray_bench.measures import design_score
from results import Table, publish

OURS = {"lipray": ["auto"]}


def bbob(given: argparse.Namespace) -> Table | None:
    columns = OURS | {"SLSQP": ["slsqp"], "lq-CMA-ES": ["lq-cma-es"]}
    cases = {f"d = {d}": f"bbob,d={d}" for d in (2, 5, 10)} | {"d = 5, with 1% noise": "bbob,d=5,relative_noise=0.01"}
    cases, budget = ({"a bowl": "sphere,d=2,shift"}, 10) if given.tiny else (cases, "50d")
    runs = {name: compared(given, [suite], columns, 3, budget, early_end=True) for name, suite in cases.items()}
    if given.peers_only:
        return None

    def score(run: Run) -> float:
        return run.score

    shown = {name: best_forms(own, columns, score) for name, own in runs.items()}
    rows = [row(name, own, score, best=max) for name, own in shown.items()]
    method = (
        "The share of 51 targets, from 10² to 10⁻⁸ above the optimum, that a run reaches in 50 evaluations for each "
        "dimension. BBOB's 24 functions, three instances of each. The peers restart when they converge."
    )
    return Table("Test functions", method, ["score", *columns, RATIO], rows, losses(shown.values(), score, max, 2))


def tuning(given: argparse.Namespace) -> Table | None:
    columns = OURS | {"TPE": ["optuna-tpe,group"], "random": ["random"]}
    cases = {
        "networks, XGBoost and trees": "yahpo",
        "a choice among six learners": "yahpo-super",
    }
    cases, budget = ({"a formula": "branin,integer"}, 10) if given.tiny else (cases, 100)
    runs = {name: compared(given, [suite], columns, 8, budget) for name, suite in cases.items()}
    if given.peers_only:
        return None
    regret = regret_among(runs.values())
    shown = {name: best_forms(own, columns, regret) for name, own in runs.items()}
    rows = [row(name, own, regret) for name, own in shown.items()]
    method = (
        "Regret after 100 trials on 14 tasks of YAHPO Gym (0: best known; 1: median configuration), 8 seeds, beside "
        "Optuna's grouped multivariate TPE."
    )
    return Table("Tuning models", method, ["regret", *columns, RATIO], rows, losses(shown.values(), regret))


def designs(given: argparse.Namespace) -> Table | None:
    # The peers depend on the outputs' units, so they get them scaled. `inside` takes back the limits' tolerance.
    peers = {"COBYQA": ["cobyqa,inside=1e-4"], "SLSQP": ["slsqp,inside=1e-4,weight=10"]}
    plain, scaled, budget = ("spring", "spring", 10) if given.tiny else ("design-cec", "design-cec,scaled", "10d+10")
    runs = compared(given, [scaled], peers, 3, budget) | compared(given, [plain], OURS, 3, budget)
    if given.peers_only:
        return None
    shown = best_forms(runs, OURS | peers, design_score)
    # These are versions of the textbook designs that the search was tuned on.
    seen = tuple(f"cec-design,number={number}," for number in (15, 17, 18, 19, 32))
    unseen = [[run for run in own if not f"{run.problem},".startswith(seen)] for own in shown]
    rows = [row(name, own, design_score, best=max) for name, own in (("all 15", shown), ("the ten unseen", unseen))]
    rows.append(
        ["runs with no feasible point", *(f"{sum(r.value is None for r in own)} of {len(own)}" for own in shown), ""]
    )
    method = (
        "Designs of the CEC 2020 suite, with 3 to 14 parameters and 1 to 15 limits on outputs; 3 seeds. The share of "
        "nine targets, 50% to 0.1% above the best known value, that a feasible point reaches in 10·(d + 1) "
        "evaluations. Five resemble designs that lipray was tuned on."
    )
    return Table(
        "Designs with limits", method, ["score", *OURS, *peers, RATIO], rows, losses([shown], design_score, max, 2)
    )


def constrained(name: str) -> Problem:
    """One of pymoo's problems with two goals and some constraints."""
    from pymoo.problems import get_problem

    source = get_problem(name)
    limits = tuple(f"g{k}" for k in range(source.n_ieq_constr))

    def function(x: np.ndarray) -> dict[str, float]:
        outputs = np.hstack(source.evaluate(np.asarray(x), return_values_of=["F", "G"]))
        return dict(zip(("a", "b", *limits), outputs.tolist(), strict=True))

    return Problem(function, list(zip(source.xl, source.xu, strict=True)), goals=("a", "b"), constraints=limits)


# Tasks that shaped no constant, with the form of TPE that is better on the practice suite of their kind.
# NSGA-II's population was picked there too.
FRONTS = {
    "7 tasks of YAHPO Gym": (
        [
            *(f"lcbench,task={task},goals=val_accuracy+val_cross_entropy" for task in (167104, 168329, 189862)),
            *(f"rbv2-xgboost,task={task},goals=acc+memory" for task in (1040, 1461)),
            *(f"rbv2-rpart,task={task},goals=acc+memory" for task in (1049, 1485)),
        ],
        "optuna-tpe",
    ),
    "6 of bbob-biobj, at d = 2 and 10": (
        [f"bbob-biobj-{n},d={d},instance=3" for n in range(5, 56, 10) for d in (2, 10)],
        "optuna-tpe,group",
    ),
    "4 of pymoo's, with constraints": (
        [f"equal_trials:constrained,name={name}" for name in ("bnh", "srn", "ctp1", "ctp2")],
        "optuna-tpe,group",
    ),
}


def fronts(given: argparse.Namespace) -> Table | None:
    cases, budget = ({"a formula": (["constr"], "optuna-tpe")}, 10) if given.tiny else (FRONTS, 100)
    shown = {}
    for name, (problems, tpe) in cases.items():
        columns = OURS | {"TPE": [tpe], "NSGA-II": ["optuna-nsga2,population=6"]}
        shown[name] = list(compared(given, problems, columns, 4, budget).values())
    if given.peers_only:
        return None
    missed = MissedHypervolume([run for runs in shown.values() for own in runs for run in own])
    rows = [row(name, own, missed) for name, own in shown.items()]
    method = (
        "The hypervolume that a run's front misses after 100 evaluations, against the front of all runs together; two "
        "goals, 4 seeds. Optuna's samplers have the settings that did best on other tasks."
    )
    return Table("Several goals", method, ["missed hypervolume", *columns, RATIO], rows, losses(shown.values(), missed))


def reactions(given: argparse.Namespace) -> Table | None:
    columns = {"lipray": ["auto,batch=5"], "TPE": ["optuna-tpe,batch=5"], "random": ["random,batch=5"]}
    if given.tiny:
        runs = {"a formula": compared(given, ["branin,candidates=50"], columns, 2, 15)}
    else:
        runs = {name.replace("-", " "): compared(given, [name], columns, 20, 40) for name in expand(["reactions"])}
    if given.peers_only:
        return None

    def shortfall(run: Run) -> float:
        return float(np.mean(run.regret_after(range(3, 9), rounds=True)))

    shown = {name: best_forms(own, columns, shortfall) for name, own in runs.items()}
    rows = [row(name, own, shortfall, digits=1) for name, own in shown.items()]
    method = (
        "Two full tables of measured reactions, searched in batches of 5 by the compounds' names alone; 20 seeds. The "
        "figure is how far the best yield so far falls short of the table's best, as a mean over batches 3 to 8. "
        "lipray was tuned on these tables, with other seeds."
    )
    return Table(
        "Reactions in batches",
        method,
        ["points of yield", *columns, RATIO],
        rows,
        losses(shown.values(), shortfall, digits=1),
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (bbob, tuning, designs, fronts, reactions)}
    given = parsed(__doc__, parts)
    publish(given, filter(None, [parts[name](given) for name in given.parts]))
