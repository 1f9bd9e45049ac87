import math
import pickle
import time

import optuna
import pytest
from optuna.testing import pytest_samplers as suite
from optuna.trial import TrialState

import lipray
from lipray.integrations.optuna import LipraySampler, prior_from
from lipray.methods import Proposal

pytestmark = pytest.mark.filterwarnings("error::lipray.LiprayWarning")
optuna.logging.set_verbosity(optuna.logging.ERROR)


class TestOptunasOwnSuite(
    suite.BasicSamplerTestCase, suite.RelativeSamplerTestCase, suite.MultiObjectiveSamplerTestCase
):
    @pytest.fixture
    def sampler(self):
        return lambda: LipraySampler(seed=0)


class Listener:
    """Random search that keeps what each of its phases was told."""

    def __init__(self):
        self.problems, self.outcomes = [], []

    def start(self, problem, rng):
        self.problems.append(problem)
        self.outcomes, self.rng = [], rng
        return self

    def ask(self, pending, remaining):
        return Proposal(self.rng.random(self.problems[-1].domain.dim))

    def tell(self, outcome):
        self.outcomes.append(outcome)


def bowl(trial):
    return (trial.suggest_float("x", -5, 5) - 1) ** 2 + (
        math.log10(trial.suggest_float("y", 1e-4, 1, log=True)) + 2
    ) ** 2


def run(objective, trials, sampler=None, n_jobs=1, **options):
    study = optuna.create_study(sampler=sampler or LipraySampler(seed=0), **options)
    study.optimize(objective, trials, n_jobs=n_jobs, catch=ArithmeticError)
    return study


def points(study):
    return [tuple(trial.params.items()) for trial in study.trials]


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_it_finds_the_optimum_in_either_direction(direction, sign):
    assert abs(run(lambda trial: sign * bowl(trial), 35, direction=direction).best_value) < 1e-3


def test_a_seed_repeats_a_study():
    assert points(run(bowl, 10)) == points(run(bowl, 10))
    first, other = (points(run(bowl, 10, LipraySampler(seed=seed, method="random"))) for seed in (1, 2))
    assert not set(first) & set(other)


@pytest.mark.parametrize(("budget", "ends"), [(None, [50, 150, 350]), (70, [70, 150, 350])])
def test_phases_double_without_a_budget_and_past_it(budget, ends):
    listener = Listener()
    study = run(bowl, 160, LipraySampler(seed=0, budget=budget, method=listener))
    assert [problem.known + problem.budget for problem in listener.problems] == ends
    assert [outcome.value for outcome in listener.outcomes] == [trial.value for trial in study.trials[:-1]]
    assert len(set(points(study))) == 160


def test_a_conditional_parameter_is_searched_and_not_drawn_at_random():
    def objective(trial):
        if trial.suggest_categorical("kind", ["a", "b"]) == "a":
            return 1 + trial.suggest_float("u", -1, 1) ** 2
        return (trial.suggest_float("v", -10, 10) - 3) ** 2

    assert run(objective, 45).best_value < 1e-4


def learners(trial):
    learner = trial.suggest_categorical("learner", ["linear", ("svm", 1), "net"])
    loss = trial.suggest_float("shared", 0, 1)
    if learner != "linear":
        loss += trial.suggest_float("penalty", 0, 1)
    if learner == "net":
        for layer in range(1, trial.suggest_int("layers", 1, 3) + 1):
            loss += trial.suggest_float(f"width{layer}", 0, 1)
    scaled = trial.suggest_categorical("scaled", [True, False])
    return loss + (trial.suggest_float("gamma", 0, 1) if scaled and learner == ("svm", 1) else 0)


@pytest.mark.filterwarnings("ignore:Choices for a categorical")
def test_conditions_are_inferred_and_then_every_proposal_has_just_the_parameters_asked_for():
    study = run(learners, 80, optuna.samplers.RandomSampler(0))
    failed = study.ask()
    failed.suggest_categorical("learner", ["linear", ("svm", 1), "net"])
    study.tell(failed, state=TrialState.FAIL)  # it ended before it asked for the rest, which says nothing
    listener = Listener()
    study.sampler = LipraySampler(seed=0, budget=200, method=listener)
    for _ in range(40):
        trial = study.ask()
        study.tell(trial, learners(trial))
        assert trial.relative_params == trial.params
    assert len(listener.problems) == 1


def test_pruned_trials_show_the_conditions_too():
    def objective(trial):
        kind = trial.suggest_categorical("kind", ["a", "b", "c"])
        trial.report(trial.suggest_int(f"size of {kind}", 1, 4) + 10 * "abc".index(kind), step=0)
        if trial.should_prune():
            raise optuna.TrialPruned
        return trial.params["size of a"]

    study = run(objective, 12, pruner=optuna.pruners.ThresholdPruner(upper=5))
    assert (len(set(points(study))), len(study.get_trials(states=[TrialState.PRUNED]))) == (12, 8)


def test_no_two_trials_differ_only_in_a_parameter_that_neither_asked_for():
    def objective(trial):
        kind = trial.suggest_categorical("kind", ["a", "b", "c"])
        return trial.suggest_int(f"size of {kind}", 1, 5) if kind != "c" else 9

    assert len(set(points(run(objective, 11)))) == 11


def test_a_parameter_that_is_added_later_is_searched_everywhere():
    study = run(lambda trial: trial.suggest_categorical("kind", [0, 1, 2]) + trial.suggest_int("n", 0, 9), 8)

    def edited(trial):
        earlier = trial.suggest_categorical("kind", [0, 1, 2]) + trial.suggest_int("n", 0, 9)
        return earlier + (trial.suggest_float("new", -9, 9) - 2) ** 2 - 5

    study.optimize(edited, 50)
    assert study.best_value < -4.99


def test_a_range_that_depends_on_another_parameter():
    def objective(trial):
        top = trial.suggest_float("top", 1, 10)
        return (top - 4) ** 2 / 2 - trial.suggest_float("under", 0, top)

    study = run(objective, 50)
    assert all(trial.params["under"] <= trial.params["top"] for trial in study.trials)
    assert study.best_value < -4.45  # the optimum, -4.5, lies where under = top = 5


def test_the_search_follows_an_edited_range():
    study = run(lambda trial: (trial.suggest_float("x", 0, 1) - 25) ** 2, 10)
    study.optimize(lambda trial: (trial.suggest_float("x", 20, 30) - 25) ** 2, 20)
    assert study.best_value < 1e-3


def test_failed_and_pruned_trials_teach_but_never_lead():
    listener = Listener()
    study = optuna.create_study(sampler=LipraySampler(seed=0, method=listener))
    space = {"x": optuna.distributions.FloatDistribution(0, 1)}
    for value in (1.0, 2.0, 3.0, math.inf):
        study.tell(study.ask(space), value)
    study.tell(study.ask(space), state=TrialState.FAIL)
    for report in (None, -100.0, 7.0):
        trial = study.ask(space)
        if report:
            trial.report(report, 0)
        study.tell(trial, state=TrialState.PRUNED)
    study.ask(space)
    assert [outcome.value for outcome in listener.outcomes] == [1, 2, 3, None, None, None, 2, 7]


def test_one_search_learns_from_every_bracket_of_hyperband():
    def objective(trial):
        value = bowl(trial)
        for step in range(9):
            trial.report(value + 1 / (step + 1), step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return value

    listener = Listener()
    study = run(objective, 30, LipraySampler(seed=0, method=listener), pruner=optuna.pruners.HyperbandPruner(1, 9))
    assert study.get_trials(states=[TrialState.PRUNED])
    assert (len(listener.problems), len(listener.outcomes)) == (1, 29)


def test_constraints_steer_the_search():
    def objective(trial):
        x, y = trial.suggest_float("x", -2, 2), trial.suggest_float("y", -2, 2)
        trial.set_constraint("disc", x * x + y * y - 1)
        return x + y

    feasible = [trial.value for trial in run(objective, 40).trials if trial.constraints["disc"] <= 0]
    assert min(feasible) < -math.sqrt(2) + 0.03


def test_threads_share_one_search():
    def slow(trial):
        value = bowl(trial)
        time.sleep(0.01)
        return value

    study = run(slow, 60, n_jobs=4)
    assert len(study.get_trials(states=[TrialState.COMPLETE])) == 60
    assert len(set(points(study))) >= 59  # one may test for noise
    assert study.best_value < 1e-2


def test_a_method_that_must_wait_does_not_hold_optuna_up():
    study = run(bowl, 1, LipraySampler(seed=0, method="sequool"))
    for _ in range(20):
        bowl(study.ask())
    assert len(set(points(study))) == 21


def test_samplers_with_one_seed_on_one_storage_learn_from_each_other(tmp_path):
    storage = optuna.storages.JournalStorage(optuna.storages.journal.JournalFileBackend(str(tmp_path / "log")))
    listener = Listener()
    first = run(bowl, 2, LipraySampler(seed=0, method="random"), storage=storage, study_name="shared")
    second = optuna.load_study(study_name="shared", storage=storage, sampler=LipraySampler(seed=0, method=listener))
    for study in (first, second) * 5:
        study.optimize(bowl, 1)
    assert len(set(points(first))) == 12
    assert [outcome.value for outcome in listener.outcomes] == [trial.value for trial in first.trials[:-1]]


def test_a_pickled_study_goes_on_and_an_enqueued_trial_counts():
    study = run(bowl, 5, LipraySampler(seed=0, method=Listener()))
    study = pickle.loads(pickle.dumps(study))
    study.enqueue_trial({"x": 1.0, "y": 0.01})
    study.optimize(bowl, 2)
    assert [outcome.value for outcome in study.sampler._options["method"].outcomes][5:] == [0]


def test_a_sampler_serves_a_second_study_of_the_same_name():
    sampler = LipraySampler(seed=0, method="random")
    run(bowl, 3, sampler, study_name="again")
    study = run(lambda trial: trial.suggest_int("x", 0, 4), 5, sampler, study_name="again")
    assert sorted(trial.value for trial in study.trials) == [0, 1, 2, 3, 4]


@pytest.mark.filterwarnings("ignore:Choices for a categorical")
@pytest.mark.parametrize("choices", [["1", 1, None], [(1, 2), (3, 4), len], [8, 16, 32], [True, False, "auto"]])
def test_each_choice_is_tried_once_and_then_optuna_goes_on(choices):
    study = run(lambda trial: choices.index(trial.suggest_categorical("c", choices)), 5)
    assert sorted(trial.value for trial in study.trials[:3]) == [0, 1, 2]
    assert len(study.get_trials(states=[TrialState.COMPLETE])) == 5


@pytest.mark.parametrize(
    ("options", "named"),
    [({"method": "atuo"}, "auto"), ({"budget": 0}, "budget"), ({"seed": -1}, "seed"), ({"method": "cgp"}, "lipschitz")],
)
def test_bad_options_are_refused_before_any_trial(options, named):
    with pytest.raises(ValueError, match=named):
        LipraySampler(**options)


def test_an_optuna_study_warm_starts_a_run():
    def objective(trial):
        x, kind = trial.suggest_float("x", -5, 5), trial.suggest_categorical("kind", ["a", "b", "c"])
        if x > 4:
            raise ArithmeticError
        return 10 - (x - 1) ** 2 - (kind != "a")

    study = run(objective, 40, optuna.samplers.RandomSampler(0), direction="maximize")
    space = {"x": (-3, 5), "kind": lipray.Choice(["a", "b"])}
    with pytest.warns(lipray.LiprayWarning, match=r"left out \d+ of .* outside the range of 'kind'"):
        prior = prior_from(study, space)
    usable = [t for t in study.trials if -3 <= t.params["x"] <= 4 and t.params["kind"] != "c"]
    assert prior == [(trial.params, trial.value) for trial in usable]

    result = lipray.maximize(
        lambda p: 10 - (p["x"] - 1) ** 2 - (p["kind"] != "a"), space, budget=8, prior=prior, seed=0
    )
    assert (result.nfev, len(result.trials)) == (8, 8 + len(usable))
    assert result.fun > study.best_value
    with pytest.raises(ValueError, match="'z'"):
        prior_from(study, {"z": (0, 1)})


def test_a_conditional_study_warm_starts_a_conditional_run():
    def objective(trial):
        is_svm = trial.suggest_categorical("kind", ["svm", "tree"]) == "svm"
        return trial.suggest_float("C", 0, 1) if is_svm else trial.suggest_int("depth", 1, 8)

    study = run(objective, 30, optuna.samplers.RandomSampler(0))
    flat = {"kind": lipray.Choice(["svm", "tree"]), "C": lipray.Float(0, 1), "depth": lipray.Int(1, 8)}
    with pytest.warns(lipray.LiprayWarning, match="""left out 30 of 30 .* when="kind == 'svm'" for 'C'"""):
        assert prior_from(study, flat) == []
    space = flat | {
        "C": lipray.Float(0, 1, when="kind == 'svm'"),
        "depth": lipray.Int(1, 8, when="kind == 'tree'"),
        "new": lipray.Float(0, 1, default=0.5),
    }
    prior = prior_from(study, space)
    assert prior == [(trial.params | {"new": 0.5}, trial.value) for trial in study.trials]
    assert lipray.Study(space, budget=1, prior=prior).result().fun == study.best_value
    with pytest.warns(lipray.LiprayWarning, match="also differ in .*'depth'.*, which the space lacks"):
        prior_from(study, {"kind": flat["kind"]})


def test_it_searches_for_a_constrained_front_which_can_be_a_prior():
    def objective(trial):
        a = trial.suggest_float("a", 0, 1)
        waste = (trial.suggest_float("b", 0, 1) - 0.3) ** 2
        trial.set_constraint("small", a - 0.4)
        return math.sqrt(a) - waste, a + waste

    study = optuna.create_study(directions=["maximize", "minimize"], sampler=LipraySampler(seed=0, budget=40))
    study.optimize(objective, n_trials=40)
    assert sum(abs(trial.params["b"] - 0.3) < 0.1 for trial in study.best_trials) >= 8
    space = {"a": (0, 1), "b": (0, 1)}
    with pytest.warns(lipray.LiprayWarning, match="infeasible"):
        prior = prior_from(study, space)
    front = lipray.Study(space, goals={"gain": "maximize", "cost": "minimize"}, prior=prior, budget=1).result().front
    assert {tuple(trial.values.values()) for trial in front} == {tuple(t.values) for t in study.best_trials}


@pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
def test_a_prior_goes_to_the_goals_by_name_where_the_study_has_names():
    study = optuna.create_study(directions=["maximize", "minimize"])
    study.set_metric_names(["gain", "cost"])
    study.optimize(lambda trial: (trial.suggest_float("a", 0, 1) * 0 + 7, 2), n_trials=1)
    space = {"a": (0, 1)}
    run = lipray.Study(space, goals={"cost": "minimize", "gain": "maximize"}, prior=prior_from(study, space), budget=1)
    assert run.result().trials[0].values == {"gain": 7, "cost": 2}
