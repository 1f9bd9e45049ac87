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
from markupsafe import Markup
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray
from PIL import Image

from lipray.models.numerics import own_arithmetic
from lipray.report.looks import ANSWER, BEST, FRONT, TRIAL, look_of
from lipray.report.markup import Blocks, brief, html
from lipray.report.run import Run
from lipray.report.spans import TRIALS, Effort
from lipray.results.digits import digits_between
from lipray.results.status import Status
from lipray.space.parameters import Array, Choice, Parameter
from lipray.words import number

_INK = "#5a6472"
_GRID = "#e6e9ee"
_PAPER = "#fffffe"
_THEMED = {_INK: "var(--soft)", _GRID: "var(--line)", _PAPER: "var(--card)", BEST: "var(--best)"}

MOST_SHAPES = 500  # more marks than this become one picture
LETTER = 7  # pixels
PHONE = 345  # a wider chart is drawn again at this width
_MARK_CELL = 4  # pixels; of crowded trials, a click finds the top one in each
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
        fits_a_phone: if not, it scrolls sideways there.
    """

    def __init__(self, width: int, height: int, canvas: Figure | None = None, *, bottom: int = 46) -> None:
        self.width = width
        self.height = height
        self._bottom = bottom
        self._figure = canvas or Figure(dpi=72)
        self.axes = self._figure.add_axes((0, 0, 1, 1))
        self.keys: dict[tuple[str, str], Artist | None] = {}
        self.title = ""
        self.aside = ""
        self.fits_a_phone = True
        self._choices: dict[str, Sequence[object]] = {}
        self._tips: list[tuple[float, float, str]] = []
        self._marks: dict[int, list[Array]] = {}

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
        start, end = ticks.get_view_interval()
        digits = digits_between(start, end)
        zero = 0.0 if log else 1e-9 * (end / 2 - start / 2)
        # Each label is whole, since a shared multiplier or offset is easily missed.
        ticks.set_major_formatter(lambda value, _: _tick(value if abs(value) > zero else 0.0, digits))
        if not log or 1 < high / low < 4:
            ticks.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
        else:
            ticks.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high / low < 100 else (1,), numticks=6))

    def follow(self, effort: Effort) -> None:
        """Lay what a run has spent along the x axis."""
        self.limit("x", 0, effort.totals[-1] or 1)
        self.axes.set_xlabel(label(effort.unit, 40))
        if effort.unit == TRIALS:
            self.axes.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
            self.axes.xaxis.set_major_formatter("{x:,.0f}")

    def span(self, axis: str, parameter: Parameter) -> None:
        """Lay a parameter's whole range along an axis."""
        if isinstance(parameter, Choice):
            self.list_choices(axis, parameter.options)
            return
        self.limit(axis, parameter.low, parameter.high, log=parameter.log)
        if parameter.step and 1 < parameter.levels <= 7:
            levels = parameter.level_numbers(np.arange(parameter.levels, dtype=float))
            if max(len(number(level, 15)) for level in levels.tolist()) <= 5:
                getattr(self.axes, f"{axis}axis").set_ticks(levels)

    def list_choices(self, axis: str, options: Sequence[object]) -> None:
        self.axes.set(**{f"{axis}lim": (-0.5, len(options) - 0.5)})
        self._choices[axis] = options
        self._label_choices(axis, (self.width if axis == "x" else self.height) - 84)

    def _label_choices(self, axis: str, length: int) -> float:
        """As many as fit, and slanted if need be. The result is the height that they then take."""
        options = self._choices[axis]
        shown = range(0, len(options), -(-len(options) // (length // 19)))
        labels = [label(options[k], _LONGEST_CHOICE) for k in shown]
        needed = LETTER * max(map(len, labels))
        is_slanted = axis == "x" and needed >= length / len(shown)
        slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if is_slanted else {}
        getattr(self.axes, f"set_{axis}ticks")(shown, labels, **slant)
        return 0.64 * needed + (36 if self.axes.get_xlabel() else 16) if is_slanted else 0.0

    def _lay_out(self, width: int, height: int) -> None:
        """Leave room for the labels, and have no more of them than fit."""
        across, up = self.axes.xaxis, self.axes.yaxis
        left = max(_longest_label(up) + (36 if self.axes.get_ylabel() else 12), 40)
        room = width - left - 18
        bottom = max(self._bottom, self._label_choices("x", max(room, 19)) if "x" in self._choices else 0)
        if isinstance(locator := across.get_major_locator(), ticker.MaxNLocator):
            locator.set_params(nbins=int(np.clip(room / (_longest_label(across) + 14), 1, 6)))
        self._figure.set_size_inches(width / 72, height / 72)
        self.axes.set_position((left / width, bottom / height, room / width, 1 - (bottom + 18) / height))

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
        order = np.concatenate([np.setdiff1d(np.arange(len(x)), run.good), run.ranked[::-1]])  # the best lie on top
        dots = (
            {"color": TRIAL}
            if colours is None
            else {"color": colours[order[(on_scale & ~on_front)[order]]], "alpha": None}
        )
        kinds = [
            *_marks_without_a_value(run, shown),
            _Marks(good & (y > high), "above", "off the scale", {"color": TRIAL, "marker": "^", "linewidth": 0}),
            _Marks(good & (y < low), "below", "off the scale", {"color": TRIAL, "marker": "v", "linewidth": 0}),
            _Marks(on_scale & ~on_front, "dot", "trial", {**dots, "linewidth": 0}),
            _Marks(on_front, "front", "on the front", {"color": FRONT, "linewidth": 0, "alpha": 1}),
        ]
        count = int(shown.sum())
        size = float(np.clip(500 / np.sqrt(max(count, 1)), 3, 38))
        usual: dict[str, Any] = {"s": size, "linewidth": size / 28, "alpha": 0.75, "rasterized": count > MOST_SHAPES}
        for layer, marks in reversed(list(enumerate(kinds))):
            if marks.rows.any():
                style = usual | marks.style | {"clip_on": False, "zorder": 2 + layer / len(kinds)}
                rows = order[marks.rows[order]]
                self.key(marks.key, marks.meaning, self.axes.scatter(x[rows], placed[rows], **style))
        order = np.append(order, run.front)
        self.mark(run, run.ids[order], x[order], placed[order])

    def answer(self, run: Run, x: float, y: float) -> None:
        y = float(np.clip(y, *self.axes.get_ylim()))
        mark = self.axes.scatter([x], [y], s=75, marker="D", color=ANSWER, edgecolor=_PAPER, zorder=5, clip_on=False)
        self.key("answer", run.answer_words, mark)
        self.mark(run, run.ids[run.answer], x, y)

    def mark(self, run: Run, ids: ArrayLike, x: ArrayLike, y: ArrayLike) -> None:
        """A click at one of these places opens its trial. Later ones lie on top."""
        self._marks.setdefault(run.place, []).append(
            np.column_stack(np.broadcast_arrays(*map(np.atleast_1d, (ids, x, y))))
        )

    def tip(self, x: float, y: float, words: str) -> None:
        self._tips.append((x, y, words))

    def html(self, description: str, *, with_legend: bool = True) -> Blocks:
        return [html.figure(self.title, self.aside, self.drawn(description), self.keys if with_legend else ())]

    def drawn(self, description: str) -> Blocks:
        """Without a title or a legend."""
        if self.width <= PHONE or not self.fits_a_phone:
            drawings = [self._svg(self.width, self.height, "" if self.fits_a_phone else "broad")]
        else:
            drawings = [self._svg(self.width, self.height, "desk"), self._svg(PHONE, min(self.height, PHONE), "phone")]
        return [html.chart(description, drawings, [[place, *self._places(place)] for place in self._marks])]

    def _places(self, place: int) -> list[list[int]]:
        """The ids of a run's marks, and where they lie, in thousandths of the axes' width and height."""
        marks = np.concatenate(self._marks[place])
        marks[:, 1:] = 1000 * (self.axes.transScale + self.axes.transLimits).transform(marks[:, 1:])
        marks = np.rint(marks[(abs(marks[:, 1:] - 500) <= 501).all(axis=1)])[::-1].astype(int)
        if len(marks) > 10 * MOST_SHAPES:
            cells = marks[:, 1:] * [self.width, self.height] // (1000 * _MARK_CELL)
            marks = marks[np.sort(np.unique(cells @ [1, 10_000], return_index=True)[1])]
        return marks.T.tolist()

    def _svg(self, width: int, height: int, look: str) -> Markup:
        self._lay_out(width, height)
        drawn = io.BytesIO()
        self._figure.savefig(drawn, format="svg", dpi=144, transparent=True)
        root = ElementTree.fromstring(drawn.getvalue())
        _fit_for_page(root)
        box = self.axes.get_position().bounds * np.array([width, height, width, height])
        box[1] = height - box[1]
        root.attrib = {"viewBox": root.attrib["viewBox"], "class": look, "data-axes": str(box.round(1).tolist())}
        layer = ElementTree.SubElement(root, "g", {"class": "tips"})
        for x, y, words in self._tips:
            across, up = self.axes.transData.transform((x, y))
            if np.isfinite(across + up):
                spot = ElementTree.SubElement(layer, "circle", cx=f"{across:.1f}", cy=f"{height - up:.1f}", r="6")
                ElementTree.SubElement(spot, "title").text = brief(words, 300)
        return Markup(ElementTree.tostring(root, "unicode"))  # which has escaped its text


def _tick(value: float, digits: int) -> str:
    return re.sub(r"e\+?(-?)0*", r"e\1", number(float(value), digits))


def _longest_label(axis: Any) -> int:
    low, high = sorted(axis.get_view_interval())
    places = axis.get_majorticklocs()
    labels = zip(places, axis.get_major_formatter().format_ticks(places), strict=True)
    return LETTER * max((len(words) for place, words in labels if low <= place <= high), default=0)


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
    return brief(" ".join(str(words).split()), most)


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
