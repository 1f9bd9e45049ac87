"""Benchmarks: solvers × problems × seeds, for lipray's methods and their peers."""

from lipray_bench.cache import stored_runs
from lipray_bench.cells import Run
from lipray_bench.outputs import write_outputs
from lipray_bench.problems import Problem, expand, make_problem
from lipray_bench.runner import sweep
from lipray_bench.scores import median_regrets, score_after, summarize
from lipray_bench.task import Task

__all__ = [
    "Problem",
    "Run",
    "Task",
    "expand",
    "make_problem",
    "median_regrets",
    "score_after",
    "stored_runs",
    "summarize",
    "sweep",
    "write_outputs",
]
