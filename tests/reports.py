"""Results to report on, and the words of a page."""

import base64
import gzip
import html
import json
import re

import numpy as np

import lipray
from lipray.report import write_report

BOX = [(-5, 5), (-5, 5)]


def cone(x):
    return float(np.linalg.norm(x - [1, 2]))


def studied(objective, space=BOX, budget=30, method="random", **options):
    with lipray.Study(space, budget=budget, method=method, seed=0, **options) as study:
        while trial := study.ask():
            study.tell(trial, objective(trial.x))
        return study.result()


def page_of(result, folder):
    write_report(result, folder / "report.html")
    return without_assets((folder / "report.html").read_text("utf-8"))


def without_assets(page):
    return re.sub(r"<style>.*?</style>|<script>.*?</script>", "", page, flags=re.DOTALL)


def data_of(page):
    """What the page's script gets."""
    return json.loads(gzip.decompress(base64.b64decode(re.search(r'<script id="data"[^>]*>([^<]*)', page)[1])))


def columns_of(page):
    """Each column of the table of trials, by id."""
    columns = data_of(page)["studies"][0]["columns"]
    return {column["name"]: dict(zip(columns[0]["values"], column["values"], strict=True)) for column in columns}


def marks(page, description):
    """The trials that a click can open in one chart, each with its place in thousandths of the axes."""
    chart = re.search(rf"""aria-label="{re.escape(description)}" data-marks='([^']*)'""", page)
    return chart and {trial: (x, y) for _, *lists in json.loads(chart[1]) for trial, x, y in zip(*lists, strict=True)}


def words(page, section="answer"):
    """What a reader sees in a section; None if the page has no such section."""
    found = re.search(rf'<section id="{section}">(.*?)</section>', page, re.DOTALL)
    inline = found and re.sub(r"</?(b|em|code|button)\b[^>]*>", "", found[1])
    return found and " ".join(html.unescape(re.sub(r"<[^>]+>", " ", inline)).split())
