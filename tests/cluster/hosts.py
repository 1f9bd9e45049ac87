"""Several hosts on this machine: network namespaces on one bridge, with no way out.

A test runs a script under `isolated`, and that script makes the hosts. All of its processes end with it.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import psutil

ISOLATED = ["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
NETWORK = "10.99.0."


def can_isolate(*tools):
    if not all(map(shutil.which, ("unshare", "nsenter", "ip", *tools))) or os.geteuid():
        return False
    probe = "ip link add name a type veth peer name b && ip link add name c type bridge"
    return subprocess.run([*ISOLATED, "sh", "-c", probe], capture_output=True).returncode == 0


def isolated(script, folder, *args):
    """What the script printed last, as JSON."""
    paths = [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")]
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, paths)),
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
    }
    command = [*ISOLATED, "bash", "-c", '"$@"; exit', "init", sys.executable, str(Path(__file__).with_name(script))]
    done = subprocess.run([*command, *args], cwd=folder, env=environment, capture_output=True, text=True)
    logs = "".join(f"\n{log.name}:\n{log.read_text()[-2000:]}" for log in sorted(folder.glob("*.out")))
    assert done.returncode == 0, done.stdout + done.stderr + logs
    return json.loads(done.stdout.splitlines()[-1])


def shell(command):
    done = subprocess.run(command, shell=True, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
    return done.stdout


def make_hosts(names):
    """The command prefix that runs a program on each host. The k-th has the address NETWORK + k, from 1."""
    assert os.getppid() == 1 and not shell("ip route"), __doc__
    shell("mount -t tmpfs none /run && mkdir /run/netns /run/tmp && ip link set lo up")
    shell(f"ip link add name hub type bridge && ip addr add {NETWORK}254/24 dev hub && ip link set hub up")
    os.environ["TMPDIR"] = "/run/tmp"
    for number, name in enumerate(names, 1):
        shell(
            f"ip netns add {name} && ip link add name to-{name} type veth peer name eth0 netns {name} && "
            f"ip link set to-{name} master hub up && ip -n {name} addr add {NETWORK}{number}/24 dev eth0 && "
            f"ip -n {name} link set eth0 up && ip -n {name} link set lo up"
        )
    named = 'hostname "$0" && exec "$@"'
    return {
        name: ["nsenter", f"--net=/run/netns/{name}", "unshare", "--uts", "sh", "-c", named, name] for name in names
    }


def processes_on(name):
    return [psutil.Process(int(pid)) for pid in shell(f"ip netns pids {name}").split() if psutil.pid_exists(int(pid))]


def listening_on(name):
    """The addresses at which a host takes connections."""
    ends = (line.split()[3] for line in shell(f"nsenter --net=/run/netns/{name} ss -Hltn").splitlines())
    return sorted({end.rpartition(":")[0].strip("[]").removeprefix("::ffff:") for end in ends})


def attempts_to_leave(name):
    """How often a host tried to reach an address off the bridge. The kernel counts that, also for C++ and UDP."""
    lines = shell(f"nsenter --net=/run/netns/{name} cat /proc/net/snmp").splitlines()
    return int(dict(zip(lines[0].split(), lines[1].split(), strict=True))["OutNoRoutes"])
