"""A report's size, and the CPU time to write it: report_size.py [TRIALS] [PARAMETERS]."""

import sys
import time
from pathlib import Path

import numpy as np

import lipray
from lipray.report import write_report


def main(trials: int = 100_000, parameters: int = 12) -> None:
    weights = 0.5 ** np.arange(parameters)
    with lipray.Study([(-1, 1)] * parameters, budget=trials, method="random", seed=0) as study:
        while batch := study.ask_many(64):
            for trial in batch:
                study.tell(trial, None if trial.x[0] > 0.9 else weights @ trial.x**2)
        result = study.result()
    page = Path("out/report-size.html")
    page.parent.mkdir(exist_ok=True)
    began = time.process_time()
    write_report(result, page)
    seconds, megabytes = time.process_time() - began, page.stat().st_size / 1e6
    print(f"{trials:,} trials, {parameters} parameters: {megabytes:.1f} MB in {seconds:.1f} s of CPU")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
