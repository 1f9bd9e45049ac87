"""The CPU time of a proposal with several goals, with the study's share. The problem is DTLZ2 with 10 parameters.

python benchmarks/fronts_cost.py
"""

import time

import numpy as np

import lipray
from lipray_bench.problems import make_problem

RUNS = ((3, 550), (6, 550), (2, 2000))  # goals and trials
WINDOW = 100


def milliseconds(goals: int, trials: int) -> tuple[list[float], int]:
    """The time of each ask with its tell, and the size of the last front."""
    problem = make_problem(f"dtlz2,goals={goals},d=10")
    study = lipray.Study(problem.space, goals=dict.fromkeys(problem.goals, "minimize"), budget=trials, seed=0)
    clock = [time.process_time()]
    while trial := study.ask():
        study.tell(trial, problem.function(trial.x))
        clock.append(time.process_time())
    return list(1e3 * np.diff(clock)), len(study.result().front)


if __name__ == "__main__":
    print("| goals | trials | on the front | mean ms | the longest |\n| --- | --- | --- | --- | --- |")
    for goals, trials in RUNS:
        times, size = milliseconds(goals, trials)
        last = times[-WINDOW:]
        print(
            f"| {goals} | {trials - WINDOW} to {trials} | {size} | {np.mean(last):.0f} | {max(last):.0f} |", flush=True
        )
