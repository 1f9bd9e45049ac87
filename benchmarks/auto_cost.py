"""The default method's CPU time for each evaluation at d = 10, study included, beside Optuna's GP sampler."""

from lipray_bench import summarize, sweep

# Functions that no solver finishes early. Optuna's cost rises with every trial, so its short run flatters it.
PROBLEMS = ["bbob-12,d=10", "bbob-17,d=10", "bbob-21,d=10"]

for solver, budget in (("auto", 500), ("auto", 5000), ("optuna-gp", 80)):
    summary = summarize(sweep(PROBLEMS, solver, [21], budget))[solver]
    print(f"{solver:10} {budget:5} evaluations: {summary.cpu_ms:.2f} ms each, {summary.errors} crashed", flush=True)
