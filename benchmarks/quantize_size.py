"""`lipray quantize --size 101MB` at the sizes of `make quantize`: its CPU time, and its model in plain transformers.

python benchmarks/quantize_size.py WIKITEXT_FOLDER [--bits N]
"""

import json
import resource
import subprocess
import sys

import numpy as np
from quantize_judge import SIZES, TEXTS, increase, interval, parser, resampled, run_all, settings_of


def run(settings, target):
    """The job reports on one text, as `make quantize` does."""
    options = SIZES | target | {"seed": settings.seed, "calibration": settings.calibration[0]}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    command = [sys.executable, "scripts/quantize.py", settings.model, f"--out={settings.out}", *flags]
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([*command, f"--eval={settings.eval[0]}"], check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return {
        "minutes": (after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime) / 60,
        "bytes": json.loads((settings.out / "lipray.json").read_text())["saved"]["bytes"],
    }


def main():
    options = parser(__doc__)
    options.add_argument("--size", default="101MB")
    options.add_argument("--bits", type=int, help="in groups of 64, in place of --size")
    options.set_defaults(seeds=[0])
    given = options.parse_args()
    target = {"bits": given.bits, "group_size": 64} if given.bits else {"size": given.size}
    tasks = [(settings_of(given, f"size-{given.bits or given.size}-{seed}", seed=seed), target) for seed in given.seeds]
    runs = list(run_all(run, tasks, given.processes).values())
    for found in runs:
        print(f"{found['bytes']:,} bytes in {found['minutes']:.1f} CPU minutes")
    for text in TEXTS:
        before, after = (np.exp(resampled(runs, text, key)[0]) for key in ("original", "loss"))
        print(
            f"{text}: perplexity {after:.2f} for {before:.2f}, {interval(increase(runs, text), 1)}% more; "
            f"KL {interval(resampled(runs, text, 'kl'), 4)}"
        )


if __name__ == "__main__":
    main()
