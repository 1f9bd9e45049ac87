"""A small study of each kind. With a release installed, `python studies.py OUT.json` keeps its stores for the tests.

Each entry of that file has the store as SQL, and the answer and the trials as that release read them.
"""

import json
import os
import signal
import sqlite3
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import lipray
from lipray import Choice, Float, Int

BOX = [(0, 1)] * 2
PROGRAM_FILES = {"deck.txt": "{x}\n", "sim.sh": "cat deck.txt\n"}


def bowl(x, centre):
    if x[0] > 0.8:
        return None
    return {"value": float(((x - centre) ** 2).sum()), "size": x[1]}


def training(x):
    for step in range(4):
        lipray.current_trial().report(x[0] + 1 / (step + 1), step=step)
    return x[0] + 0.25


def fatal(x):
    if __name__ == "__main__" and lipray.current_trial().id == 2:
        os.kill(os.getpid(), signal.SIGKILL)
    return x[0]


def plain(**options):
    known = [([0.1, 0.1], {"value": 0.08, "size": 0.1})]
    centre = np.array([0.3, 0.3])
    return lipray.minimize(bowl, BOX, args=(centre,), constraints="size <= 0.9", prior=known, x0=[0.9, 0.5], **options)


def killed(**options):
    return lipray.minimize(fatal, BOX, **options)


def conditional(**options):
    space = {"kind": Choice(["sgd", None]), "momentum": Float(0, 1, when="kind == 'sgd'"), "n": Int(1, 3, default=1)}
    return lipray.maximize(lambda x: x.get("momentum", 0.5) + x["n"], space, **options)


def pruned(budget, **options):
    return lipray.minimize(training, BOX, step_budget=8 * budget, **options)


def goals(**options):
    return lipray.optimize(lambda x: (x[0], x[0] - x[1]), BOX, goals={"a": "minimize", "b": "maximize"}, **options)


def fit(**options):
    return lipray.least_squares(lambda x: [x[0] - 0.3, x[1] - 0.6, x[0] * x[1] - 0.2], BOX, **options)


def _shell(*lines):
    for line in lines:
        subprocess.run([sys.executable, "-m", "lipray", *line.split()], check=True, capture_output=True)


def _make(kind):
    if kind == "program":
        for name, text in PROGRAM_FILES.items():
            Path(name).write_text(text)
        _shell("run --param x=0.5:1.5 --budget 3 --store run.db --template deck.txt -- sh {root}/sim.sh")
    elif kind == "by_hand":
        _shell("init run.db --param t=20:80:step=0.5 --param salt=a,b --budget 8 --maximize", "ask run.db -n 2")
        _shell("tell run.db 0 3.5")
    elif child := os.fork():
        os.waitpid(child, 0)
    else:
        globals()[kind](budget=4, seed=0, store="run.db")
        os._exit(0)
    result = lipray.load("run.db").to_dict()
    db = sqlite3.connect("run.db")
    header = [f"PRAGMA {n} = {db.execute(f'PRAGMA {n}').fetchone()[0]};" for n in ("application_id", "user_version")]
    trials = [{name: part for name, part in trial.items() if name != "folder"} for trial in result["trials"]]
    return {"sql": "\n".join([*header, *db.iterdump()]), "trials": trials} | {
        n: result[n] for n in ("x", "fun", "nfev")
    }


if __name__ == "__main__":
    out = Path(sys.argv[1]).resolve()
    kinds = ["plain", "killed", "program", "by_hand"]
    made = {}
    for kind in kinds + (["conditional", "pruned", "goals", "fit"] if hasattr(lipray, "optimize") else []):
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            made[kind] = _make(kind)
    out.write_text("{\n" + ",\n".join(f'"{kind}": {json.dumps(store)}' for kind, store in made.items()) + "\n}\n")
