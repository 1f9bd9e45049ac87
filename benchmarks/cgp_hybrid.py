"""The hybrid's gain over plain pruning, and the cost of a learned constant: 200 noisy evaluations, 30 seeds."""

import time

from lipray_bench import make_problem, median_regrets, sweep

PLAIN, HYBRID = "cgp,lipschitz=known,noise=known", "cgp-hybrid,lipschitz=known,noise=known"

for name in ("branin", "rosenbrock,d=2", "rosenbrock,d=4"):
    text = f"{name},range_noise=0.01"
    guessing = f"cgp-adaptive,initial_lipschitz={make_problem(text).lipschitz / 100},noise=known"
    runs = sweep([text], [PLAIN, HYBRID, guessing], range(21, 51), 200, folder="out/cgp_hybrid", tag=str(time.time()))
    if errors := [run.error for run in runs if run.error]:
        raise SystemExit(errors[0])
    (medians,) = median_regrets(runs).values()
    plain, hybrid, adaptive = (medians[solver] for solver in (PLAIN, HYBRID, guessing))
    print(
        f"{name:16} median regret: cgp {plain:.4g}, cgp-hybrid {hybrid:.4g} (gain {1 - hybrid / plain:.0%}), "
        f"cgp-adaptive from L/100 {adaptive:.4g}"
    )
