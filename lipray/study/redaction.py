"""Errors go into reports and tables, which get passed around. So they hold nothing of a command's arguments."""

import re

_OUTPUT = "\nThe end of its "
_COMMAND = re.compile(r"\nCommand: .*")
_SECRET = re.compile(
    r"""((?:key|token|secret|password)=|(?<!\S)--[\w-]{0,40}(?:key|token|secret|password) |Bearer )\S+"""
    r"|(://[^\s/:@]{0,100}:)[^\s/@]+(?=@)",
    re.IGNORECASE,
)


def without_secrets(output: str) -> str:
    """A program may print its own arguments, as argparse and `set -x` do."""
    return _SECRET.sub(r"\1\2***", output)


def without_command(error: str) -> str:
    """A stored error, without the line in which earlier releases gave the program's whole command."""
    cause, heading, output = error.partition(_OUTPUT)
    cause, found = _COMMAND.subn("", cause)
    return without_secrets(cause + heading + output) if found else error
