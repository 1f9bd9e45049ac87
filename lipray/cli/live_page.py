"""`lipray report --watch`: the page is written again as its stores grow, and reloads itself until they are done."""

import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import typer

from lipray.cli.console import FAILED, note
from lipray.cli.listings import one_line
from lipray.cli.watching import Pace, activity_sentence, ended_by_signals, polls
from lipray.report.comparison import page_about
from lipray.report.frame import Page, check_destination, save
from lipray.report.markup import html
from lipray.results.result import summary_of
from lipray.results.wording import stop_sentence
from lipray.study.follower import Activity, Follower

_LEAST_PAUSE = 2.0  # seconds between two pages


def keep_current(stores: Mapping[str, str], output: Path) -> None:
    """`stores` has each store as it was typed, by its name on the page."""
    followers = {name: Follower(store) for name, store in stores.items()}
    if any(follower.path.parent == output.resolve().parent for follower in followers.values()):
        output.parent.mkdir(parents=True, exist_ok=True)  # as the run would, which may not have begun
    check_destination(output)
    pace = Pace(_LEAST_PAUSE)
    page = None
    seen = None
    try:
        with ended_by_signals():
            for _ in polls(list(followers.values())):
                state = [(follower.revision, follower.activity) for follower in followers.values()]
                if state == seen or not pace.is_due:
                    continue
                with pace.work():
                    notice = f"{_activities(followers)} As of {time.strftime('%H:%M:%S')}; this page reloads itself."
                    page = _page(followers)
                    save(page.html(notice, reloads=True), output)
                if seen is None:
                    print(output, flush=True)
                    note(one_line(f"{_activities(followers)} Open the page in a browser. Ctrl-C stops watching.", None))
                seen = state
            page = _page(followers)
    except BaseException:
        if page:
            with suppress(OSError, ValueError):
                save(
                    page.html("Watching was stopped. This page is not being kept up to date, and the run may go on."),
                    output,
                )
        raise
    killed = [name for name, follower in followers.items() if follower.activity is Activity.KILLED]
    # A reader who has been watching is told of the end. A page that nobody has seen yet is the usual report.
    save(page.html(f"{_endings(followers)} This page is final." if seen or killed else ""), output)
    if seen is None:
        print(output)
    for name in killed:
        note(one_line(f"lipray: {activity_sentence(followers[name], stores[name])}", None))
    if killed:
        raise typer.Exit(FAILED)


def _activities(followers: Mapping[str, Follower]) -> str:
    return " ".join(activity_sentence(follower, name) for name, follower in followers.items())


def _endings(followers: Mapping[str, Follower]) -> str:
    sentences = []
    for name, follower in followers.items():
        sentences.append(activity_sentence(follower, name))
        if follower.activity is Activity.ENDED:
            sentences.append(stop_sentence(summary_of(follower.result())))
    return " ".join(sentences)


def _page(followers: Mapping[str, Follower]) -> Page:
    if results := {name: follower.result() for name, follower in followers.items() if follower.ledger}:
        return page_about(results)
    return Page(", ".join(followers), [html.heading("There is no study yet.")], {}, {"studies": []})
