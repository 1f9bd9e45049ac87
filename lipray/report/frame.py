"""What surrounds the sections of any page, and its way to the disk."""

import base64
import gzip
import hashlib
import json
import re
import time
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

from markupsafe import Markup

from lipray.files import write_atomically
from lipray.report.markup import Blocks, render
from lipray.version import __version__

_STYLES = ("tabulator/tabulator_simple.min.css", "style.css")
_SCRIPTS = ("tabulator/tabulator.min.js", "common.js", "trial.js", "table.js", "parallel.js", "model.js", "page.js")
# How the pages of every release begin.
_EARLIER_PAGE = re.compile(
    "<!doctype html>.*Content-Security-Policy.*( · lipray|>lipray report)</title>".encode(), re.S
)
_HEAD_BYTES = 8192


class Page(NamedTuple):
    """A section without content is left out. `data` is what the script shows: see `records.py` and `model.py`."""

    title: str | None
    top: Blocks
    sections: dict[str, Blocks]
    data: dict[str, Any]

    def html(self, notice: str = "", *, reloads: bool = False) -> str:
        """`notice` stays in view wherever the reader is."""
        script = Markup(f"/*\n{_assets('tabulator/LICENSE')}*/\n{_assets(*_SCRIPTS)}")
        data = json.dumps(self.data, separators=(",", ":"), allow_nan=False).encode()
        page = render(
            "page.html",
            title=self.title,
            top=self.top,
            sections=[(name.lower().replace(" ", "-"), name, body) for name, body in self.sections.items() if body],
            notice=notice,
            reloads=reloads,
            style=Markup(_assets(*_STYLES)),
            script=script,
            script_hash=_base64(hashlib.sha256(script.encode()).digest()),
            data=_base64(gzip.compress(data, compresslevel=4)),
            version=__version__,
            now=time.strftime("%Y-%m-%d at %H:%M UTC", time.gmtime()),
        )
        return str(page)


def _assets(*names: str) -> str:
    return "\n".join((files(__package__) / "assets" / name).read_text("utf-8") for name in names)


def _base64(data: bytes) -> Markup:
    return Markup(base64.b64encode(data).decode())


def check_destination(path: Path) -> None:
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name a file, such as {path / 'report.html'}.")
    if not path.parent.is_dir():
        raise ValueError(f"The folder {path.parent} does not exist. Make it, or write the report elsewhere.")
    if path.is_file():
        with path.open("rb") as file:
            start = file.read(_HEAD_BYTES)
        if start and not _EARLIER_PAGE.match(start):
            what = "a database" if start.startswith(b"SQLite format 3") else "no report of lipray's"
            raise ValueError(f"{path} is {what}, and a report would destroy it. Name another file.")


def save(html: str, path: Path) -> None:
    """An earlier page at `path` is replaced in one step, and no other file ever is."""
    check_destination(path)
    write_atomically(path, html.encode(), durably=False)
