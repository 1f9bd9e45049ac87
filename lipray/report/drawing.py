"""Charts: Matplotlib draws them, and they go into the page as SVG whose text and colours the page can style."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple
from xml.etree import ElementTree

import matplotlib.style
import numpy as np
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from numpy.typing import NDArray
from PIL import Image

from lipray.models.numerics import own_arithmetic
from lipray.report.looks import ANSWER, FRONT, TRIAL, look_of
from lipray.report.markup import figure, printable, text
from lipray.report.run import Rows, Run
from lipray.results.status import Status
from lipray.space.parameters import Array, Choice, Parameter

_INK = "#5a6472"
_GRID = "#e6e9ee"
_PAPER = "#fffffe"
_THEMED = {_INK: "var(--soft)", _GRID: "var(--line)", _PAPER: "var(--card)"}

MOST_SHAPES = 500  # more marks than this become one picture
LETTER = 7  # pixels
_MOST_TIPS = 300
_LONGEST_CHOICE = 14  # letters
_EARLY_TRIALS = 16
_LOG_SPAN = 300  # positive numbers that span this ratio, and crowd at the low end, go on a log scale
_PLOT_WIDTH = 1100  # pixels, like the page's
_TITLE_AND_LEGEND = 50
_LARGEST = 1e300  # Matplotlib's own arithmetic overflows near the largest float

_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "lipray",
    "text.parse_math": False,
    "font.size": 11.5,
    "axes.unicode_minus": False,
    "axes.formatter.limits": (-4, 6),
    "axes.grid": True,
    "axes.axisbelow": True,
    **{f"axes.spines.{side}": False for side in ("top", "right", "left", "bottom")},
    **{f"{axis}tick.{kind}.size": 0 for axis in "xy" for kind in ("major", "minor")},
    **{f"{axis}tick.major.pad": 6 for axis in "xy"},
    **dict.fromkeys(("xtick.color", "ytick.color", "text.color", "axes.labelcolor"), _INK),
    "grid.color": _GRID,
    "grid.linewidth": 1,
}


@contextmanager
def house_style() -> Iterator[None]:
    """The report's look, whatever the user's own Matplotlib settings are."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")  # a browser will
        yield


class _Marks(NamedTuple):
    """Trials that look alike, with the class of their key in the style sheet."""

    rows: NDArray[np.bool_]
    key: str
    meaning: str
    style: dict[str, Any]


def _marks_without_a_value(run: Run, shown: NDArray[np.bool_]) -> Iterator[_Marks]:
    for status in Status:
        if status.means.finished and not status.means.evidence:
            look = look_of(status)
            hollow = {"color": "none", "edgecolor": look.colour}
            style = hollow if look.marker == "o" else {"color": look.colour, "marker": look.marker}
            yield _Marks(shown & (run.statuses == status.value), f"{look.name}-mark", look.words, style)


class Chart:
    """One pair of axes: alone for the page, or on a `canvas` that it shares. Sizes are in pixels of the page.

    Attributes:
        keys: the legend: classes in the style sheet, each with its meaning.
    """

    def __init__(
        self, width: int, height: int, canvas: Figure | None = None, *, left: int = 66, bottom: int = 46
    ) -> None:
        self.width = width
        self.height = height
        self._figure = canvas or Figure((width / 72, height / 72), dpi=72)
        self.axes = self._figure.add_axes(
            (left / width, bottom / height, 1 - (left + 18) / width, 1 - (bottom + 18) / height)
        )
        self.keys: dict[tuple[str, str], Artist | None] = {}
        self.title = ""
        self.aside = ""
        self._tips: list[tuple[float, float, str]] = []

    def name(self, title: str, aside: str = "") -> None:
        self.title = label(title, 80)
        self.aside = label(aside, 70)

    def key(self, look: str, meaning: str, artist: Artist | None = None) -> None:
        self.keys[look, meaning] = artist

    def limit(self, axis: str, low: float, high: float, *, log: bool = False) -> None:
        """Show from `low` to `high` on the axis "x" or "y", with a little room at both ends."""
        low, high = np.clip([low, high], 1 / _LARGEST if log else -_LARGEST, _LARGEST)
        if log:
            room = 10 ** (0.04 * (np.log10(high) - np.log10(low)) or 0.5)
            self.axes.set(**{f"{axis}scale": "log", f"{axis}lim": (low / min(room, 1e4), high * min(room, 1e4))})
        else:
            room = max(0.04 * (high - low), 1e-15 * abs(high)) if high > low else 0.05 * abs(high) or 1.0
            self.axes.set(**{f"{axis}lim": (low - room, high + room)})
        ticks = getattr(self.axes, f"{axis}axis")
        ticks.set_minor_locator(ticker.NullLocator())
        if not log or 1 < high / low < 4:
            ticks.set_major_locator(
                ticker.MaxNLocator(5 if axis == "x" and self.width < 400 else 6, steps=[1, 2, 5, 10])
            )
            ticks.set_major_formatter(ticker.ScalarFormatter())
        else:
            ticks.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high / low < 100 else (1,), numticks=6))
            ticks.set_major_formatter(lambda value, _: f"{value:g}".replace("e-0", "e-").replace("e+0", "e"))

    def count_trials(self, run: Run) -> None:
        self.limit("x", min(run.steps[0], 1), max(run.result.nfev, 2))
        self.axes.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
        self.axes.xaxis.set_major_formatter("{x:,.0f}")
        self.axes.set_xlabel("trials finished")

    def span(self, axis: str, parameter: Parameter) -> None:
        """Lay a parameter's whole range along an axis."""
        ticks = getattr(self.axes, f"{axis}axis")
        if isinstance(parameter, Choice):
            self._list_choices(axis, parameter)
            return
        self.limit(axis, parameter.low, parameter.high, log=parameter.log)
        if parameter.step and 1 < parameter.levels <= 7:
            levels = parameter.level_numbers(np.arange(parameter.levels, dtype=float))
            ticks.set_ticks(levels, [f"{level:g}" for level in levels])

    def _list_choices(self, axis: str, parameter: Choice) -> None:
        """Long labels get room at the cost of the plot, and slant if they do not fit side by side."""
        self.axes.set(**{f"{axis}lim": (-0.5, parameter.levels - 0.5)})
        length = (self.width if axis == "x" else self.height) - 84
        shown = range(0, parameter.levels, -(-parameter.levels // (length // 19)))
        labels = [label(parameter.options[k], _LONGEST_CHOICE) for k in shown]
        needed = LETTER * max(map(len, labels))
        box = self.axes.get_position()
        if axis == "y":
            self.axes.set_yticks(shown, labels)
            box.x0 = max(box.x0, (needed + 36) / self.width)
        elif needed < length / len(shown):
            self.axes.set_xticks(shown, labels)
        else:
            self.axes.set_xticks(shown, labels, rotation=40, ha="right", rotation_mode="anchor")
            box.y0 = (0.64 * needed + 16) / self.height
        self.axes.set_position(box)

    def trials(self, run: Run, x: Array, y: Array, colours: Array | None = None) -> None:
        """Mark each trial that has an `x`. One off the scale or without `y` goes on the edge."""
        low, high = self.axes.get_ylim()
        placed = np.clip(np.nan_to_num(y, nan=low if run.maximizing else high), low, high)
        shown = np.isfinite(x)
        good = np.zeros(len(x), bool)
        good[run.good] = shown[run.good]
        on_scale = good & (y == placed)
        on_front = np.zeros(len(x), bool)
        on_front[run.front] = on_scale[run.front]
        colour = TRIAL if colours is None else colours[on_scale & ~on_front]
        kinds = [
            *_marks_without_a_value(run, shown),
            _Marks(good & (y > high), "above", "off the scale", {"color": TRIAL, "marker": "^", "linewidth": 0}),
            _Marks(good & (y < low), "below", "off the scale", {"color": TRIAL, "marker": "v", "linewidth": 0}),
            _Marks(on_scale & ~on_front, "dot", "trial", {"color": colour, "linewidth": 0}),
            _Marks(on_front, "front", "on the front", {"color": FRONT, "linewidth": 0, "alpha": 1}),
        ]
        count = int(shown.sum())
        size = float(np.clip(500 / np.sqrt(max(count, 1)), 3, 38))
        usual: dict[str, Any] = {"s": size, "linewidth": size / 28, "alpha": 0.75, "rasterized": count > MOST_SHAPES}
        for layer, marks in reversed(list(enumerate(kinds))):
            if marks.rows.any():
                style = usual | marks.style | {"clip_on": False, "zorder": 2 + layer / len(kinds)}
                self.key(marks.key, marks.meaning, self.axes.scatter(x[marks.rows], placed[marks.rows], **style))
        for row in _rows_with_tips(run, shown):
            self.tip(x[row], placed[row], run.tip(run.trials[row]))

    def answer(self, run: Run, x: float, y: float) -> None:
        y = float(np.clip(y, *self.axes.get_ylim()))
        mark = self.axes.scatter([x], [y], s=75, marker="D", color=ANSWER, edgecolor=_PAPER, zorder=5, clip_on=False)
        self.key("answer", run.answer_words, mark)

    def tip(self, x: float, y: float, words: str) -> None:
        self._tips.append((x, y, words))

    def html(self, description: str, *, with_legend: bool = True) -> str:
        caption = text(self.title) + (f" <em>{text(self.aside)}</em>" if self.aside else "")
        return figure(caption, self.svg(description), self.keys if with_legend else ())

    def svg(self, description: str) -> str:
        drawn = io.BytesIO()
        self._figure.savefig(drawn, format="svg", dpi=144, transparent=True)
        root = ElementTree.fromstring(drawn.getvalue())
        _fit_for_page(root)
        root.attrib = {"viewBox": root.attrib["viewBox"], "role": "img", "aria-label": printable(description, 200)}
        layer = ElementTree.SubElement(root, "g", {"class": "tips"})
        for x, y, words in self._tips:
            across, up = self.axes.transData.transform((x, y))
            if np.isfinite(across + up):
                spot = ElementTree.SubElement(layer, "circle", cx=f"{across:.1f}", cy=f"{self.height - up:.1f}", r="6")
                ElementTree.SubElement(spot, "title").text = printable(words, 300)
        return ElementTree.tostring(root, "unicode")


def as_figure(draw: Callable[[Figure], Sequence[Chart]], if_empty: str, *, one_legend: bool = False) -> Figure:
    """The charts that `draw` puts on a canvas, in rows as on the page, with their titles and legends."""
    with own_arithmetic(), house_style():
        canvas = Figure(layout="constrained", dpi=90)
        if not (charts := draw(canvas)):
            raise ValueError(if_empty)
        columns = min(len(charts), max(_PLOT_WIDTH // charts[-1].width, 1))
        wide = [chart for chart in charts if chart.width * columns > _PLOT_WIDTH]
        narrow = [chart for chart in charts if chart not in wide]
        rows = [[chart] for chart in wide] + [narrow[k : k + columns] for k in range(0, len(narrow), columns)]
        heights = [row[0].height + _TITLE_AND_LEGEND for row in rows]
        canvas.set_size_inches(max(sum(chart.width for chart in row) for row in rows) / 90, sum(heights) / 72)
        grid = canvas.add_gridspec(len(rows), columns, height_ratios=heights)
        for r, row in enumerate(rows):
            for c, chart in enumerate(row):
                chart.axes.set_subplotspec(grid[r, :] if chart in wide else grid[r, c])
                chart.axes.set_in_layout(True)
                chart.axes.set_title(f"{chart.title} {chart.aside}".strip(), loc="left", fontsize="medium")
                if not one_legend:
                    _add_legend(chart.axes, [chart], loc="best", fontsize="small", edgecolor=_GRID)
        if one_legend:
            _add_legend(canvas, charts, loc="outside lower left", ncols=4, frameon=False)
        canvas.draw_without_rendering()  # ticks are made at the first drawing, and must be made in this style
        return canvas


def _add_legend(place: Any, charts: Sequence[Chart], **style: Any) -> None:
    if artists := {meaning: artist for chart in charts for (_, meaning), artist in chart.keys.items() if artist}:
        place.legend(list(artists.values()), list(artists), **style)


def keys_of(charts: Sequence[Chart]) -> list[tuple[str, str]]:
    """For one legend under several charts."""
    return list(dict.fromkeys(key for chart in charts for key in chart.keys))


def label(words: object, most: int) -> str:
    return printable(" ".join(str(words).split()), most)


def spread_out(run: Run, name: str) -> Array:
    """A parameter's numbers, with the trials of each choice set a little apart so that they do not hide each other."""
    numbers = run.numbers[name]
    if not isinstance(run.space.parameters[name], Choice):
        return numbers
    return numbers + np.random.default_rng(run.space.names.index(name)).uniform(-0.22, 0.22, len(numbers))


def spans_decades(numbers: Array) -> bool:
    low = numbers.min()
    high = numbers.max()
    return bool(low > 0 and high > _LOG_SPAN * low and np.median(numbers) < high / 10)


def value_range(run: Run) -> tuple[float, float, bool]:
    counted = np.isfinite(run.heights)
    if len(run.good):  # the values that break a constraint may then lie off the scale
        counted &= np.isnan(run.values)
        counted[run.good] = True
    low, high, log = range_without_outliers(run.heights[counted], run.sign)
    on_front = np.clip(run.values[run.front], -_LARGEST, _LARGEST)  # poor in this goal, maybe, but no outliers
    return on_front.min(initial=low), on_front.max(initial=high), log


def range_without_outliers(values: Array, sign: float) -> tuple[float, float, bool]:
    """The least and the greatest value to show, and whether on a log scale. Far outliers on the bad side are cut."""
    values = np.clip(values, -_LARGEST, _LARGEST)
    costs = sign * values
    # The spread is judged on the early trials, because later ones crowd near the best.
    early = costs[:_EARLY_TRIALS]
    if sign > 0 and costs.min() > 0 and np.quantile(early, 0.9) > 100 * np.median(early):
        return values.min(), values.max(), True
    best = costs.min()
    typical = max(np.quantile(costs, 0.75), np.median(early))
    worst = costs[costs <= best + 4 * (typical - best)].max() if typical > best else costs.max()
    low, high = sorted((sign * best, sign * worst))
    return low, high, False


def _rows_with_tips(run: Run, shown: NDArray[np.bool_]) -> Rows:
    """The best come last, and so lie on top."""
    others = np.setdiff1d(np.flatnonzero(shown), run.good)[: _MOST_TIPS // 3]
    ranked = np.concatenate([run.front, run.ranked[~np.isin(run.ranked, run.front)]])
    best = ranked[shown[ranked]][: _MOST_TIPS - len(others)]
    return np.concatenate([others, best[::-1]])


def _fit_for_page(root: ElementTree.Element) -> None:
    """Drop what a file needs and a page does not, and leave the font and the neutral colours to the style sheet."""
    for parent in list(root.iter()):
        parent.tag = parent.tag.rpartition("}")[2]
        parent[:] = [child for child in parent if not child.tag.endswith(("}metadata", "}style"))]
        parent.attrib = {name.rpartition("}")[2]: value for name, value in parent.attrib.items()}
        parent.tail = None
        if parent.tag != "text":
            parent.text = None
        if parent.tag == "g":
            parent.attrib.pop("id", None)
        if parent.tag == "image":
            parent.set("href", _with_few_colours(parent.attrib["href"]))
        if style := parent.get("style"):
            style = re.sub(r"font(-family|-size)?:[^;]*;? ?", "", style)
            parent.set("style", re.sub(r"#[0-9a-f]{6}", lambda colour: _THEMED.get(colour[0], colour[0]), style))


def _with_few_colours(address: str) -> str:
    """A PNG in a data address, with a palette, which takes a fraction of the space."""
    head, _, data = address.partition(",")
    small = io.BytesIO()
    Image.open(io.BytesIO(base64.b64decode(data))).quantize(64).save(small, "png")
    return f"{head},{base64.b64encode(small.getvalue()).decode()}"
