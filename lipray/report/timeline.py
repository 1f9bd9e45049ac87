"""Which worker ran which trial, and when."""

import heapq
import re

import numpy as np
from matplotlib.collections import PolyCollection

from lipray.report.drawing import MOST_SHAPES, Chart, label
from lipray.report.looks import MUTED, OF_ANSWER, look_of
from lipray.report.markup import Blocks, html
from lipray.report.run import Run
from lipray.report.spans import Spans
from lipray.space.parameters import Array
from lipray.words import counted, duration, percent, time_unit

_MOST_LABELS = 24


def workers_at_once(run: Run) -> int:
    """A resumed run has other workers than the first, and so has one that lost a worker. They count as the same."""
    return len(_relays(_lifetimes(run.spans)))


def section(run: Run) -> Blocks:
    spans = run.spans
    if len(spans.trials) < 2 or not spans.ends.max():
        return []
    names, lanes = _lanes(spans)
    unit, seconds = time_unit(spans.ends.max())
    labels = [label(name, 18) for name in names] if len(names) <= _MOST_LABELS else []
    height = 64 + int(np.clip(26 * len(names), 40, 480))
    chart = Chart(1060, height)
    axes = chart.axes
    axes.set(
        xlim=(0, 1.005 * spans.ends.max() / seconds), ylim=(len(names) - 0.5, -0.5), xlabel=f"{unit} from the start"
    )
    axes.set_yticks(range(len(labels)), labels)
    axes.grid(False, axis="y")

    starts = spans.starts / seconds
    pixel = spans.ends.max() / seconds / 1000
    # A sliver between neighbours shows where one trial ends, and the shortest still gets a pixel.
    ends = np.maximum(spans.ends / seconds - pixel, starts + pixel)
    corners = np.array([(starts, lanes - 0.38), (ends, lanes - 0.38), (ends, lanes + 0.38), (starts, lanes + 0.38)])
    looks = [OF_ANSWER if trial is run.result.best_trial else look_of(trial.status) for trial in spans.trials]
    keys = []
    for look in sorted(dict.fromkeys(looks), key=lambda look: look is OF_ANSWER):  # the answer lies on top
        boxes = list(corners.transpose(2, 0, 1)[[other == look for other in looks]])
        axes.add_collection(PolyCollection(boxes, color=look.colour, linewidth=0, rasterized=len(looks) > MOST_SHAPES))
        keys.append((f"box {look.name}-box", run.answer_words if look is OF_ANSWER else look.words))
    for cut in spans.cuts[:MOST_SHAPES]:
        axes.axvline(cut / seconds, color=MUTED, linestyle=":")
    counts = 1 + ((ends - starts) // (16 * pixel)).astype(int)  # a long bar is marked all along
    bars = np.repeat(np.arange(len(counts)), counts)
    middles = (np.arange(len(bars)) - (np.cumsum(counts) - counts)[bars] + 0.5) / counts[bars]
    ids = np.array([trial.id for trial in spans.trials])
    chart.mark(run, ids[bars], starts[bars] + (ends - starts)[bars] * middles, lanes[bars])
    return [html.note(_in_words(spans)), chart.drawn("When each trial ran"), html.legend(keys)]


def _lifetimes(spans: Spans) -> dict[str, tuple[float, float]]:
    """Each worker's time from its first trial to its last, the earliest worker first."""
    lifetimes: dict[str, tuple[float, float]] = {}
    for trial, start, end in zip(spans.trials, spans.starts.tolist(), spans.ends.tolist(), strict=True):
        if trial.worker:
            first, last = lifetimes.get(trial.worker, (start, end))
            lifetimes[trial.worker] = (first, max(last, end))
    return lifetimes


def _relays(lifetimes: dict[str, tuple[float, float]]) -> list[list[str]]:
    """The workers in as few groups as can be, where each of a group began after the one before it had ended."""
    relays: list[list[str]] = []
    free_at: list[tuple[float, int]] = []
    for worker, (first, last) in lifetimes.items():
        if free_at and free_at[0][0] <= first:
            relay = heapq.heappop(free_at)[1]
        else:
            relay = len(relays)
            relays.append([])
        relays[relay].append(worker)
        heapq.heappush(free_at, (last, relay))
    return sorted(relays, key=lambda workers: _natural_order(workers[0]))


def _lanes(spans: Spans) -> tuple[list[str], Array]:
    """A lane for each worker and its successors. Trials that name none share as few more as keep them apart."""
    relays = _relays(_lifetimes(spans))
    names = [workers[0] if len(workers) == 1 else f"{workers[0]} +{len(workers) - 1}" for workers in relays]
    lane_of = {worker: lane for lane, workers in enumerate(relays) for worker in workers}
    lanes = []
    free_at: list[tuple[float, int]] = []
    for trial, start, end in zip(spans.trials, spans.starts.tolist(), spans.ends.tolist(), strict=True):
        if trial.worker:
            lanes.append(lane_of[trial.worker])
            continue
        if free_at and free_at[0][0] <= start:
            lanes.append(heapq.heappop(free_at)[1])
        else:
            lanes.append(len(names))
            names.append("")
        heapq.heappush(free_at, (end, lanes[-1]))
    return names, np.array(lanes, float)


def _natural_order(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name)


def _in_words(spans: Spans) -> str:
    done = np.array([trial.finished is not None for trial in spans.trials])
    lengths = spans.ends - spans.starts
    words = []
    if done.any():
        median = duration(float(np.median(lengths[done])))
        longest = duration(lengths[done].max())
        words.append(f"The median trial took {median}, and the longest {longest}.")
    if lifetimes := _lifetimes(spans):
        workers = len(_relays(lifetimes))
        if (present := sum(last - first for first, last in lifetimes.values())) > 0:
            busy = lengths[[bool(trial.worker) for trial in spans.trials]].sum()
            who = f"their first trials to their last, the {workers:,} workers were"
            if workers == 1:
                who = "its first trial to its last, the worker was"
            words.append(f"From {who} busy for {percent(min(busy / present, 1.0))} of the time.")
        if len(lifetimes) > workers:
            words.append("A worker that took over from another, as after a resume, shares its lane.")
    else:
        words.append("Each bar runs from when a trial was asked to when it was told.")
    if spans.paused:
        pauses = counted(len(spans.cuts), "pause")
        words.append(f"Dotted lines stand for {pauses} with nothing running, {duration(spans.paused)} in all.")
    return " ".join(words)
