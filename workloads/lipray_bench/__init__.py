"""Benchmarks: solvers × problems × seeds, for lipray's methods and their peers."""

from lipray_bench.problems import Problem, expand, make_problem

__all__ = ["Problem", "expand", "make_problem"]
