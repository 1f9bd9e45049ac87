"""Six jobs on six hosts share one study. One starts late, and two are killed, the driver among them.

It prints what it saw as JSON. Each trial waits for a permit, so nothing here depends on the machine's speed.
"""

import json
import os
import stat
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

import lipray
from cluster.hosts import NETWORK, attempts_to_leave, listening_on, make_hosts, processes_on
from processes import wait_until

JOB = """
import json, os, socket, sys, time
import lipray

def objective(x):
    trial, host = lipray.current_trial().id, socket.gethostname()
    lipray.current_trial().report(1.0)
    with open(f"running/{host}", "w") as file:
        file.write(str(trial))
    while not os.path.exists(f"permit/{trial}"):
        time.sleep(0.1)
    return {"value": (x[0] - 0.3) ** 2, "host": host}

options = {"budget": 16, "store": "run.db", "join": True, "retries": 0, "prune": False} | json.loads(sys.argv[1])
result = lipray.minimize(objective, [(0, options.pop("high", 1))], **options)
print(json.dumps([result.nfev, result.fun, result.stop_reason, str(result.trials[0].folder)]))
"""
KNOCK = "import ray, sys; ray._raylet.GcsClient(address=sys.argv[1]).get_all_node_info(timeout=60)"
NAMES = ["a", "b", "c", "d", "e", "f"]
hosts = make_hosts([*NAMES, "other"])
Path("job.py").write_text(JOB)
Path("running").mkdir()
Path("permit").mkdir()
os.environ.update(SLURM_CPUS_PER_TASK="1", OMP_NUM_THREADS="1")
jobs = {}
seen = {}


def start(host, **options):
    with open(f"{host}.out", "w") as out:
        return subprocess.Popen([*hosts[host], sys.executable, "job.py", json.dumps(options)], stdout=out, stderr=out)


def output(host):
    return Path(f"{host}.out").read_text()


def running_on(names):
    """The trial of each of these hosts, once all of them have one that is not yet permitted to end."""

    def trials():
        found = {name: path.read_text() for name in names if (path := Path("running", name)).exists()}
        return {name: int(k) for name, k in found.items() if k and not Path("permit", k).exists()}

    wait_until(lambda: len(trials()) == len(names) or any(job.poll() for job in jobs.values()), 240)
    assert len(trials()) == len(names)
    return trials()


def permit(trials):
    for trial in trials:
        Path("permit", str(trial)).touch()


def stored():
    return [trial.to_dict() for trial in lipray.load("run.db").trials if trial.status == "ok"]


def head():
    return json.loads(Path("run.db.join").read_text())


def driver():
    return NAMES[int(head()["address"].removeprefix(NETWORK).partition(":")[0]) - 1]


jobs |= {name: start(name) for name in NAMES[:5]}
permit(running_on(jobs).values())
wait_until(lambda: len(stored()) == 5)
running_on(jobs)
wait_until(lambda: sum(bool(trial.curve) for trial in lipray.load("run.db").trials) == 10)  # live, from every host
seen["stored before"] = stored()
seen["mode"] = stat.S_IMODE(Path("run.db.join").stat().st_mode)
seen["token in the store"] = head()["token"].encode() in Path("run.db").read_bytes()

stranger = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": "0" * 64, "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
knock = [*hosts["other"], sys.executable, "-c", KNOCK, head()["address"]]
refused = start("other", high=2)
seen["wrong token"] = subprocess.run(knock, env=os.environ | stranger, capture_output=True, text=True).stderr
refused.wait()
seen["another space"] = output("other")

# Only the driver's own process is killed, so its guard must end the rest.
first = driver()
jobs.pop(first).kill()
wait_until(lambda: not processes_on(first))
for path in Path("running").iterdir():
    path.unlink()
running_on(jobs)
seen["drivers"] = [first, driver()]

# A job that lends is ended as by a scheduler, its newest processes first. The late one finds a trial waiting for it.
lost = next(name for name in jobs if name != driver())
for process in sorted(processes_on(lost), key=lambda process: -process.pid):
    with suppress(psutil.NoSuchProcess):
        process.terminate()
        time.sleep(0.02)
jobs.pop(lost).wait()
jobs["f"] = start("f")
running_on(jobs)

permit(range(16))
seen["exits"] = [job.wait() for job in jobs.values()]
seen["outputs"] = [output(name) for name in jobs]
seen["stored"] = stored()
seen["token after the end"] = head()["token"]
before = Path("run.db").read_bytes()
start("other").wait()
seen["after the end"] = [output("other"), Path("run.db").read_bytes() == before]

Path("permit/0").unlink()
alone = start("other", join=False, store=None, workers=1, budget=1)
running_on(["other"])
seen["listening without join"] = listening_on("other")
permit([0])
alone.wait()

wait_until(lambda: not any(map(processes_on, hosts)), 30)
seen["attempts to leave"] = sum(map(attempts_to_leave, hosts))
seen["processes"] = [
    p.name() for p in psutil.process_iter() if p.pid not in (1, os.getpid()) and p.status() != "zombie"
]
seen["folders"] = len(list(Path("/run/tmp").glob("lipray-*")))
print(json.dumps(seen))
