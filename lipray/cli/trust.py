"""A store names something to run. It is shown, and what another user stored runs only with this one's consent."""

import getpass
import json
import os
import shlex
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lipray.cli.console import note
from lipray.cli.listings import one_line

USER = "user"  # in a store's launch: who last started it


def this_user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return str(os.getuid())


def launch_lines(launch: Mapping[str, Any], store: Path) -> list[str]:
    """All that `resume` would run, and where."""
    steps = launch.get("commands") or filter(None, [launch.get("command")])
    lines = [shlex.join(step["command"] if isinstance(step, Mapping) else step) for step in steps]
    if "objective" in launch:
        lines.append(launch["objective"] + (f" with args {json.dumps(launch['args'])}" if "args" in launch else ""))
    if "job_alive" in launch:
        lines.append(f"and, to ask about its job: {shlex.join(launch['job_alive'])}")
    lines += [f"with {key} {', '.join(launch[key])}" for key in ("templates", "copy") if key in launch]
    lines.append(f"from the folder {os.path.normpath(store.parent / launch['root'])}")
    if "address" in launch:
        lines.append(f"on the Ray cluster at {launch['address']}")
    return ["It runs:", *(f"  {one_line(line, None)}" for line in lines)]


def require_consent(launch: Mapping[str, Any], store: Path, *, is_trusted: bool) -> None:
    """Earlier releases stored no user. Their stores are asked about at a terminal, and else go by the file's owner."""
    note("\n".join(launch_lines(launch, store)))
    if is_trusted or launch.get(USER) == this_user():
        return
    origin = f"was last run by {launch[USER]!r}" if USER in launch else "does not say who last ran it"
    if sys.stdin and sys.stdin.isatty() and sys.stderr.isatty():
        print(f"{store.name} {origin}. Run this? [y/N] ", end="", file=sys.stderr, flush=True)
        if sys.stdin.readline().strip().lower() in ("y", "yes"):
            return
    elif USER not in launch and (not hasattr(os, "getuid") or store.stat().st_uid == os.getuid()):
        return
    raise ValueError(f"{store} {origin}, so nothing was run. If you trust what it runs, add --trust.")
