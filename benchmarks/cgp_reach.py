"""How many evaluations "cgp" needs to certify a gap: the median of three seeds, on the unit cube."""

import numpy as np

import lipray

MOST = 3000
CASES = {
    "cone, L=1.2": (1, 1.2, 0, 0.01),
    "cone, L=2": (1, 2, 0, 0.01),
    "cone, L=5": (1, 5, 0, 0.01),
    "cone, L=2, noise=0.01, tolerance 0.1": (1, 2, 0.01, 0.1),
    "bowl, tight L": (2, None, 0, 0.01),
}


def evaluations(dim: int, power: int, lipschitz: float | None, noise: float, tolerance: float, seed: int) -> float:
    rng = np.random.default_rng(seed)
    tip = rng.uniform(0.2, 0.8, dim)
    result = lipray.minimize(
        lambda x: np.linalg.norm(x - tip) ** power + noise * rng.normal(),
        [(0, 1)] * dim,
        budget=MOST,
        method="cgp",
        lipschitz=lipschitz or 2 * np.linalg.norm(np.maximum(tip, 1 - tip)),
        noise=noise,
        tolerance=tolerance,
        seed=seed,
    )
    if result.stop_reason == "interrupted":
        raise KeyboardInterrupt
    return result.nfev if result.stop_reason == "tolerance" else np.inf


for name, case in CASES.items():
    needed = []
    for dim in range(1, 7):
        runs = [evaluations(dim, *case, seed) for seed in range(2)]
        needed.append(np.inf if min(runs) == np.inf else np.median([*runs, evaluations(dim, *case, 2)]))
        if needed[-1] > MOST / 3:
            break
    print(f"{name:38}", *(f"d={dim}: {count:<6.0f}" for dim, count in enumerate(needed, 1)), flush=True)
