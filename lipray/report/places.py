"""Where the search went and what it learned of the space: the map, the learned directions and the trust regions."""

from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, ListedColormap
from matplotlib.patches import Rectangle
from numpy.typing import NDArray
from scipy.stats import rankdata

from lipray.bounds.gap import Gap
from lipray.report.drawing import Chart, label, spread_out
from lipray.report.importance import Importance, leading
from lipray.report.looks import BOUND, MUTED, RULED_OUT
from lipray.report.markup import Blocks, brief, html
from lipray.report.run import Run
from lipray.results.findings import Region
from lipray.results.wording import gap_figure
from lipray.space.parameters import Array, Choice, Parameter
from lipray.words import counted, number, percent

_FORBIDDEN = "#a07bd033"
# The worst fade into the page, whether that is light or dark.
_BEST_TO_WORST = LinearSegmentedColormap.from_list("ranks", ["#1a85ffff", "#5b93d6a0", "#8b95a350"])
_MOST_CELLS_ACROSS = 400
_PAIRS = 4e8  # every cell is held against every result
_MOST_DIRECTIONS = 6
_MOST_ENTRIES = 6
_MOST_REGIONS = 30
_REMEDY = "A proof takes the options lipschitz and noise, and results that do not contradict them."


def map_section(run: Run, importance: Importance) -> Blocks:
    if len(names := _pair(run, importance)) < 2:
        return []
    whole = len(run.space.axes) == 2
    chart = Chart(600, 560)
    for axis, name in zip("xy", names, strict=True):
        chart.span(axis, run.space.parameters[name])
        chart.axes.set(**{f"{axis}label": label(name, 60)})
    shaded = _shade(chart, run) if whole else []
    ranks = np.zeros(len(run.trials))
    ranks[run.good] = rankdata(run.sign * run.values[run.good], "min") - 1
    x, y = (spread_out(run, name) for name in names)
    x = np.where(run.active[names[1]], x, np.nan)
    chart.trials(run, x, y, None if run.several_goals else _BEST_TO_WORST(ranks / max(len(run.good) - 1, 1)))
    if run.answer is not None:
        chart.answer(run, x[run.answer], y[run.answer])
    keys = list(chart.keys)
    if not run.several_goals:
        keys = [("ranks", "trials, from best to worst") if key[0] == "dot" else key for key in keys]
    keys += shaded + _outline_regions(chart, run, names)
    words = [html.paragraph(sentence) for sentence in _map_in_words(run, names, shaded)]
    return [html.box("map", [chart.drawn("Where the trials lie"), html.box("beside", [words, html.legend(keys)])])]


def _pair(run: Run, importance: Importance) -> list[str]:
    """The two parameters to draw. Both are active at the answer, or without one, in the first trial."""
    row = run.answer or 0
    axes = set(run.space.axis_names)  # an equality leaves a dependent parameter no freedom
    together = [name for name in run.varied if run.active[name][row] and name in axes]
    ranges = [name for name in together if not isinstance(run.space.parameters[name], Choice)]
    return leading(run, importance, 2, among=ranges if len(ranges) > 1 else together)


def _is_certified(run: Run) -> bool:
    return run.result.gap is not None and run.result.gap.kind == "certified"


def _map_in_words(run: Run, names: list[str], shaded: list[tuple[str, str]]) -> Blocks:
    first, second = (html.bold(brief(name, 60)) for name in names)
    which = "Every trial" if all(run.active[name].all() for name in names) else "Every trial that had both"
    words: Blocks = [[f"{which}, by ", first, " and ", second, "."]]
    if len(dependent := [name for name in run.space.varied_names if name not in run.space.axis_names]) == 1:
        words.append([html.bold(brief(dependent[0], 60)), " follows from the equality."])
    if len(run.space.axes) > 2:
        count = len(run.space.varied_names)
        words.append(f"These are two of {count:,} parameters, so trials that are close here may differ in others.")
    elif run.several_goals:
        words.append("The front's points show which settings the best trade-offs take.")
    elif not _is_certified(run):
        remedy = "" if any(isinstance(axis, Choice) or axis.when for axis in run.space.axes) else _REMEDY
        words.append(f"No place is ruled out, because nothing is proved. {remedy}")
    elif "ruled-out" in dict(shaded):
        words.append(
            "The optimum is not in the grey area: given the constants, the results nearby are too poor for the "
            "objective to beat the best one there. It may be anywhere in the rest, which can include specks too "
            "small to draw."
        )
    else:
        words.append("The results do not yet rule out any place that is large enough to see.")
    return words


def _cells(parameter: Parameter, most: int) -> tuple[Array, Array]:
    """The edges of a row of cells in the parameter's numbers, and their middles in the cube."""
    if 0 < parameter.levels <= most or isinstance(parameter, Choice):
        numbers = parameter.level_numbers(np.arange(0, parameter.levels, -(-parameter.levels // most), dtype=float))
        ends = (-0.5, parameter.levels - 0.5) if isinstance(parameter, Choice) else (numbers[0], numbers[-1])
        return np.r_[ends[0], numbers[:-1] / 2 + numbers[1:] / 2, ends[1]], parameter.places(numbers)
    edges = (np.geomspace if parameter.log else np.linspace)(parameter.low, parameter.high, most + 1)
    places = parameter.places(edges)
    return edges, (places[:-1] + places[1:]) / 2


def excluded_cells(run: Run) -> tuple[tuple[Array, Array], NDArray[np.bool_], NDArray[np.bool_]]:
    """For two parameters, a grid's edges, the cells whose middle is ruled out, and those where it is not allowed."""
    domain = run.settings.domain
    certified = _is_certified(run)
    most = int(min(_MOST_CELLS_ACROSS, np.sqrt(_PAIRS / len(run.trials)) + 1)) if certified else _MOST_CELLS_ACROSS
    (x_edges, across), (y_edges, up) = (_cells(parameter, most) for parameter in run.space.axes)
    points = domain.snap(np.stack(np.meshgrid(across, up), axis=-1).reshape(-1, 2))
    forbidden = ~domain.allowed(points)
    ruled_out = run.summary.evidence.ruled_out(points) & ~forbidden if certified else np.zeros_like(forbidden)
    return (x_edges, y_edges), ruled_out.reshape(len(up), -1), forbidden.reshape(len(up), -1)


def _shade(chart: Chart, run: Run) -> list[tuple[str, str]]:
    edges, ruled_out, forbidden = excluded_cells(run)
    areas = [
        (ruled_out, RULED_OUT, "ruled-out", "ruled out (certified)"),
        (forbidden, _FORBIDDEN, "forbidden", "breaks a constraint"),
    ]
    keys = []
    for cells, colour, look, meaning in areas:
        if cells.any():
            grid = np.ma.masked_equal(cells.astype(float), 0)
            chart.axes.pcolormesh(*edges, grid, cmap=ListedColormap([colour]), rasterized=True, zorder=1)
            keys.append((look, meaning))
    return keys


def _outline_regions(chart: Chart, run: Run, names: list[str]) -> list[tuple[str, str]]:
    keys = {}
    for k, region in _listed_regions(run):
        centre = run.space.named(region.centre)
        if not all(name in centre for name in names):
            continue
        (left, right), (bottom, top) = (_reach(run.space.parameters[n], centre[n], region.radius) for n in names)
        active = region.state == "active"
        look: dict[str, Any] = {"color": BOUND if active else MUTED, "linestyle": "-" if active else ":"}
        chart.axes.add_patch(
            Rectangle((left, bottom), right - left, top - bottom, fill=False, linewidth=1.5, zorder=3, **look)
        )
        chart.axes.annotate(str(k), (left, top), (3, -12), textcoords="offset points", color=look["color"])
        keys["region" if active else "region ended"] = "trust region" if active else "parked or eliminated region"
    return list(keys.items())


def _reach(parameter: Parameter, value: object, radius: float) -> Array:
    if not parameter.holds(value):  # the bounds have moved since
        return np.full(2, np.nan)
    place = parameter.places(np.array([parameter.number(value)]))[0]
    ends = parameter.numbers(np.clip([place - radius, place + radius], 0, 1))
    return ends + np.array([-0.4, 0.4]) if isinstance(parameter, Choice) else ends


def _listed_regions(run: Run) -> list[tuple[int, Region]]:
    """The best regions, with their numbers."""
    numbered = list(enumerate(run.result.regions or [], 1))
    numbered.sort(key=lambda pair: np.inf if pair[1].best is None else run.sign * pair[1].best)
    return numbered[:_MOST_REGIONS]


def _local_gap(region: Region) -> Blocks:
    if region.gap is None:
        return ["not known"]
    return [gap_figure(Gap(region.gap, np.nan, region.kind)), " ", html.badge(region.kind)]


def regions_section(run: Run) -> Blocks:
    if not (regions := run.result.regions):
        return []
    rows = [
        [
            str(k),
            region.state,
            "none" if region.best is None else html.bold(run.value(region.best)),
            _local_gap(region),
            f"±{number(100 * region.radius, 3)}%",
            run.point(region.centre),
        ]
        for k, region in _listed_regions(run)
    ]
    words = (
        "The method searches boxes around good points. A local gap says how much better that box alone may get, and "
        "nothing of the rest of the space. The size is a share of each parameter's range."
    )
    if len(regions) > len(rows):
        words += f" These are the best {len(rows)} of {len(regions):,}."
    return [html.note(words), html.table(["Region", "State", "Best value", "Local gap", "Size", "Centre"], rows)]


def directions_section(run: Run) -> Blocks:
    if (subspace := run.result.subspace) is None:
        return []
    panels = []
    for k, (direction, weight) in enumerate(
        zip(subspace.directions[:_MOST_DIRECTIONS], subspace.weights, strict=False)
    ):
        order = np.argsort(-np.abs(direction))[: min(_MOST_ENTRIES, np.sum(np.abs(direction) >= 0.005))]
        rows = [(brief(run.space.names[j], 40), abs(direction[j]), f"{direction[j]:+.2f}") for j in order]
        if (rest := float(np.linalg.norm(np.delete(direction, order)))) >= 0.005:
            rows.append((html.soft("all others"), rest, f"{rest:.2f}"))
        panels.append(html.figure(f"Direction {k + 1}", f"(weight {percent(weight)})", html.bars(rows)))
    words = (
        f"The method estimated that the value varies mainly along {counted(len(subspace.directions), 'direction')} "
        f"among {counted(len(run.space.axes), 'parameter')}. A direction has length 1 in the parameters' own units "
        "(log10 of them on a log scale); these are its largest entries."
    )
    return [html.note(words), html.box("panels", panels)]
