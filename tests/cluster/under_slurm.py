"""A SLURM of two nodes with two cores each, and the uses of it that the docs show. It prints what it saw as JSON.

The arguments name the uses to try. Each trial waits for a permit, so nothing here depends on the machine's speed.
"""

import json
import os
import re
import secrets
import subprocess
import sys
import time
from pathlib import Path

import psutil

import lipray
from cluster.hosts import NETWORK, attempts_to_leave, make_hosts, shell
from processes import wait_until

DOCS = (Path(__file__).parents[2] / "docs" / "clusters.md").read_text()
HERE = Path.cwd()
SLURM = f"""
ClusterName=test
SlurmctldHost=control({NETWORK}254)
SlurmUser=root
AuthInfo=socket=/run/munge.socket
StateSaveLocation=/run/slurm
SlurmdSpoolDir=/run/slurm/%n
SlurmdPidFile=/run/slurm/%n.pid
SlurmctldLogFile={HERE}/slurmctld.log
SlurmdLogFile={HERE}/%n.log
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ProctrackType=proctrack/linuxproc
TaskPlugin=task/affinity
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
MessageTimeout=10
NodeName=n1 NodeAddr={NETWORK}1 CPUs=2
NodeName=n2 NodeAddr={NETWORK}2 CPUs=2
PartitionName=all Nodes=ALL Default=YES
"""
SIMULATE = """#!/bin/sh
echo "$SLURM_JOB_ID $SLURMD_NODENAME" > "$1/running/$2.new" && mv "$1/running/$2.new" "$1/running/$2"
until [ -e "$1/permit" ]; do sleep 0.1; done
echo "$3"
"""
STUDY = """
command = "./simulate {root} {trial.id} {x}"
budget = 8
retries = 0
method = "random"
params.x = "0:1"
"""


def start_slurm():
    hosts = make_hosts(["n1", "n2"])
    Path("hosts").write_text(f"127.0.0.1 localhost\n{NETWORK}1 n1\n{NETWORK}2 n2\n{NETWORK}254 control\n")
    Path("slurm.conf").write_text(SLURM)
    Path("/run/munge.key").touch(0o600)
    Path("/run/munge.key").write_bytes(secrets.token_bytes(128))
    os.environ |= {"SLURM_CONF": str(HERE / "slurm.conf"), "OMP_NUM_THREADS": "1"}
    shell("mount --bind hosts /etc/hosts && mkdir /run/slurm")
    files = "--key-file=/run/munge.key --socket=/run/munge.socket --pid-file=/run/munge.pid --seed-file=/run/munge.seed"
    shell(f"/usr/sbin/munged --force {files} --log-file={HERE}/munged.log --origin={NETWORK}254")
    shell("unshare --uts sh -c 'hostname control && /usr/sbin/slurmctld'")
    for name, prefix in hosts.items():
        subprocess.run([*prefix, "/usr/sbin/slurmd", "-N", name], check=True)
    wait_until(lambda: shell("sinfo -h -o '%D %t'") == "2 idle\n")


def enter_study(name):
    folder = HERE / name
    (folder / "running").mkdir(parents=True)
    os.chdir(folder)
    Path("simulate").write_text(SIMULATE)
    Path("simulate").chmod(0o755)
    Path("study.toml").write_text(STUDY)


def documented(pattern):
    """A block of the docs, made to fit this cluster."""
    (block,) = [block for block in re.findall(r"^```\w+\n(.*?)^```", DOCS, re.S | re.M) if pattern in block]
    return block.replace("/shared/", "").replace("1-20", "1-4").replace("--nodes=4", "--nodes=2")


def running():
    """The job and the node of each trial's latest attempt."""
    return {path.name: path.read_text().split() for path in Path("running").glob("*[0-9]")}


def queued():
    return shell("squeue -h -o %A").split()


def wait_for(condition):
    """No job may fail meanwhile."""

    def is_met():
        time.sleep(0.3)
        assert not shell("squeue -h --states=FAILED"), [path.read_text() for path in Path().glob("slurm-*.out")]
        return condition()

    wait_until(is_met, 240)


def outcome():
    wait_for(lambda: not queued())
    return {
        "statuses": [trial.error or trial.status for trial in lipray.load("run.db").trials],
        "outputs": [path.read_text() for path in sorted(Path().glob("slurm-*.out"))],
    }


def driver_among(jobs):
    for process in psutil.process_iter(["name"]):
        if process.info["name"] == "gcs_server" and (job := process.environ()["SLURM_JOB_ID"]) in jobs:
            return job
    return None


def cancel(job):
    """Its own number, to scancel, would mean the whole array for the array's last job."""
    shell(f"scancel {shell('squeue -h -o %A:%i').partition(job + ':')[2].split()[0]}")
    wait_for(lambda: job not in queued())


def array():
    """Three jobs fit. A lender is cancelled, which lets the fourth in, and then the driver is."""
    enter_study("array")
    blocker = shell("sbatch --parsable --output=/dev/null --wrap 'sleep 1000'").strip()
    shell(documented("--array"))
    wait_for(lambda: len(running()) == 3)
    jobs = {job for job, _ in running().values()}
    first = driver_among(jobs)
    lender = min(jobs - {first})
    cancel(lender)
    wait_for(lambda: len({job for job, _ in running().values()} - {lender}) == 3)
    cancel(first)
    wait_for(lambda: driver_among(queued()))
    Path("permit").touch()
    shell(f"scancel {blocker}")
    return outcome() | {"jobs at first": len(jobs)}


def nodes():
    enter_study("nodes")
    Path("job.sh").write_text(documented("#SBATCH --nodes"))
    shell("sbatch job.sh")
    wait_for(lambda: len(running()) == 4)
    places = sorted(node for _, node in running().values())
    Path("permit").touch()
    return outcome() | {"nodes": places}


def queue():
    """lipray is killed while its jobs are in the queue, and then resumed."""
    enter_study("queue")
    Path("job.sh").write_text(f'#!/bin/sh\n{Path.cwd()}/simulate {Path.cwd()} "${{PWD##*/}}" "$1" > value.txt\n')
    command = documented("--job-alive").replace("--budget 200", "--budget 3").replace("--workers 20", "--workers 2")
    first = subprocess.Popen(f"exec {command}", shell=True, stdout=subprocess.DEVNULL)
    wait_for(lambda: len(running()) == 2 or first.poll() is not None)
    before = running()
    first.kill()
    Path("permit").touch()
    shell("lipray resume run.db")
    trials = lipray.load("run.db").trials
    return outcome() | {
        "values are the points": [trial.value for trial in trials] == [trial.x["x"] for trial in trials],
        "submitted once": before.items() <= running().items(),
    }


def job_states():
    """The answers to the documented question, also while the controller is down."""
    from lipray.runtime.programs.scheduler import job_state

    def state(job):
        question = re.search(r"--job-alive \"sh -c '(.*?)'\"", DOCS)[1].replace("{job.id}", job)
        return job_state(["sh", "-c", question], HERE, os.environ).name

    job, held = (shell(f"sbatch --parsable {flag} -o /dev/null --wrap 'sleep 1000'").strip() for flag in ("", "--hold"))
    states = {"running": state(job), "held": state(held), "unknown": state("99999")}
    shell(f"scancel {job} {held}")
    wait_until(lambda: not queued())
    states["cancelled"] = state(job)
    shell("scontrol shutdown slurmctld")
    wait_until(lambda: "slurmctld" not in [process.name() for process in alive()])
    Path(os.environ["SLURM_CONF"]).write_text(SLURM.replace("MessageTimeout=10", "MessageTimeout=1"))
    return states | {"controller down": state(job)}


def alive():
    return [process for process in psutil.process_iter(["status"]) if process.info["status"] != "zombie"]


def leftovers():
    others = (process for process in alive() if process.pid not in (1, os.getpid()))
    names = [process.name() for process in others if not process.name().startswith(("slurm", "munge"))]
    return names + [path.name for path in Path("/run/tmp").glob("lipray-*")]


start_slurm()
seen = {use: globals()[use]() for use in sys.argv[1:]}
wait_until(lambda: not leftovers(), 30)
print(json.dumps(seen | {"attempts to leave": sum(map(attempts_to_leave, ["n1", "n2"]))}))
