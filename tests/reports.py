"""Results to report on, and the words of a page."""

import html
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
    return (folder / "report.html").read_text("utf-8")


def words(page, section="answer"):
    """What a reader sees in a section; None if the page has no such section."""
    found = re.search(rf'<section id="{section}">(.*?)</section>', page, re.DOTALL)
    inline = found and re.sub(r"</?(b|em|code)\b[^>]*>", "", found[1])
    return found and " ".join(html.unescape(re.sub(r"<[^>]+>", " ", inline)).split())
