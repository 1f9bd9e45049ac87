"""What surrounds the sections of any page, and its way to the disk."""

import base64
import hashlib
import re
import time
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

from lipray.files import write_atomically
from lipray.report.markup import text
from lipray.version import __version__

# Should any text ever slip through unescaped, the browser still runs nothing of it and fetches nothing.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
# How the pages of every release begin.
_EARLIER_PAGE = re.compile(
    "<!doctype html>.*Content-Security-Policy.*( · lipray|>lipray report)</title>".encode(), re.S
)
_HEAD_BYTES = 8192


class Page(NamedTuple):
    """`title` is plain text. `top` and the sections, by their names, are HTML; an empty section is left out."""

    title: str | None
    top: str
    sections: dict[str, str]

    def html(self, notice: str = "", *, reloads: bool = False) -> str:
        """`notice` is plain text above it all. A page that `reloads` has the one script, which does that."""
        shown = [(name.lower().replace(" ", "-"), name, body) for name, body in self.sections.items() if body]
        links = "".join(f'<a href="#{anchor}">{name}</a>' for anchor, name, _ in shown)
        bodies = "\n".join(f'<section id="{anchor}"><h2>{name}</h2>{body}</section>' for anchor, name, body in shown)
        policy = _POLICY
        script = ""
        if reloads:
            source = _asset("reload.js")
            policy += f"; script-src 'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"
            script = f"<script>{source}</script>"
        if notice:
            notice = f'<p id="notice" class="{"live" if reloads else "still"}">{text(notice, 2000)}</p>'
        return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{text(f"{self.title} · lipray" if self.title else "lipray report")}</title>
<style>{_asset("style.css")}</style>
</head>
<body>
<header><span><b>lipray</b> {text(self.title or "report")}</span><nav>{links}</nav></header>
<main>{notice}
<section id="answer">{self.top}</section>
{bodies}
</main>
<footer>Written by lipray {__version__} on {time.strftime("%Y-%m-%d at %H:%M UTC", time.gmtime())}.</footer>
{script}</body>
</html>
"""


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text("utf-8")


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
