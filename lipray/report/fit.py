"""A fit: the answer against the data, its standard errors, and their correlations."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from lipray.report.drawing import MOST_SHAPES, Chart, as_figure, label, spans_decades
from lipray.report.looks import ANSWER, BEST, BOUND, FAILED, MUTED, TRIAL
from lipray.report.markup import Blocks, brief, html
from lipray.report.run import Run
from lipray.results.fit import Fit, curves_of, outlier_mask
from lipray.results.fit_errors import Mask
from lipray.results.fit_wording import estimates, fit_remarks, outliers_sentence
from lipray.results.fitted import FittedCurve
from lipray.space.parameters import Array
from lipray.words import counted

_MOST_CURVES = 12
_MOST_ROWS = 100
_MOST_CORRELATED = 14  # a wider matrix does not fit on the page
_MOST_MARKS = 4000
_MOST_ERROR_BARS = 200


def section(run: Run) -> Blocks:
    if (fit := run.result.fit) is None:
        return []
    curves = curves_of(fit)
    words = (
        f"The answer's {counted(len(fit.residuals), 'residual')}. If they follow a curve, the model lacks something."
    )
    if curves:
        words = "The answer against the measured data. Residuals that follow a curve show what the model lacks."
    if len(curves) > _MOST_CURVES:
        words += f" Of {len(curves):,} curves, these are the {_MOST_CURVES} that fit worst."
    if outliers := outliers_sentence(fit):
        words += f" {brief(outliers, 2000)}"
    charts = [chart.html(f"{chart.title} {chart.aside}") for chart in _charts(fit, None)]
    return [html.note(words), html.box("pair", charts) if curves else charts, _errors(fit), _correlations(fit)]


def plot(run: Run) -> Figure:
    fit = run.result.fit
    if_empty = "There is no fit to draw. It takes a study of residuals, as from least_squares, with a good trial."
    return as_figure(lambda canvas: _charts(fit, canvas) if fit else [], if_empty)


def _charts(fit: Fit, canvas: Figure | None) -> list[Chart]:
    is_outlier = outlier_mask(fit)
    if not (curves := curves_of(fit)):
        return [_residuals_alone(fit.residuals, is_outlier, canvas)]
    if len(curves) > _MOST_CURVES:
        curves = sorted(curves, key=lambda curve: -float(np.mean(curve.residuals**2)))[:_MOST_CURVES]
    return [draw(curve, is_outlier[curve.rows], canvas) for curve in curves for draw in (_curve, _its_residuals)]


def _curve(curve: FittedCurve, is_outlier: Mask, canvas: Figure | None) -> Chart:
    chart = _chart_along(curve.x, curve.on, 530, canvas)
    chart.name(curve.name)
    both = np.concatenate([curve.measured, curve.fitted])
    both = both[np.isfinite(both)]
    chart.limit("y", both.min(), both.max(), log=bool(both.min() > 0) and (curve.log or spans_decades(both)))
    rows = _thinned(curve.x, curve.residuals)
    x = curve.x[rows]
    if curve.sigma is not None and len(rows) <= _MOST_ERROR_BARS:
        chart.axes.errorbar(x, curve.measured[rows], curve.sigma[rows], linestyle="none", color=TRIAL, linewidth=1)
    chart.key("dot", "measured", _dots(chart, x, curve.measured[rows]))
    style: dict[str, Any] = {"color": ANSWER, "linewidth": 1.8, "zorder": 3, "rasterized": len(x) > MOST_SHAPES}
    chart.key("curve answer-box", "fitted", *chart.axes.plot(x, curve.fitted[rows], **style))
    _mark_outliers(chart, x, curve.measured[rows], is_outlier[rows])
    return chart


def _its_residuals(curve: FittedCurve, is_outlier: Mask, canvas: Figure | None) -> Chart:
    chart = _chart_along(curve.x, curve.on, 530, canvas)
    chart.name("Residuals", "(fitted less measured)" if curve.sigma is None else "(fitted less measured, over sigma)")
    _draw_residuals(chart, curve.x, curve.residuals, is_outlier)
    return chart


def _residuals_alone(residuals: Array, is_outlier: Mask, canvas: Figure | None) -> Chart:
    positions = np.arange(len(residuals), dtype=float)
    chart = _chart_along(positions, "position in the array", 1060, canvas)
    chart.name("Residuals")
    _draw_residuals(chart, positions, residuals, is_outlier)
    return chart


def _chart_along(x: Array, name: str, width: int, canvas: Figure | None) -> Chart:
    chart = Chart(width, 270, canvas)
    chart.limit("x", x.min(), x.max(), log=spans_decades(x))
    chart.axes.set_xlabel(label(name, 50))
    return chart


def _draw_residuals(chart: Chart, x: Array, residuals: Array, is_outlier: Mask) -> None:
    largest = float(abs(residuals).max())
    chart.limit("y", -largest, largest)
    chart.axes.axhline(0, color=MUTED, linewidth=1)
    rows = _thinned(x, residuals)
    _dots(chart, x[rows], residuals[rows])
    _mark_outliers(chart, x[rows], residuals[rows], is_outlier[rows])


def _mark_outliers(chart: Chart, x: Array, y: Array, is_outlier: Mask) -> None:
    if is_outlier.any():
        style: dict[str, Any] = {"marker": "x", "s": 42, "rasterized": is_outlier.sum() > MOST_SHAPES}
        marks = chart.axes.scatter(x[is_outlier], y[is_outlier], color=FAILED, zorder=4, **style)
        chart.key("failed-mark", "outlier", marks)


def _dots(chart: Chart, x: Array, y: Array) -> Artist:
    style: dict[str, Any] = {"s": np.clip(200 / np.sqrt(len(x)), 3, 26), "rasterized": len(x) > MOST_SHAPES}
    return chart.axes.scatter(x, y, color=TRIAL, linewidth=0, alpha=0.85, zorder=2, **style)


def _thinned(x: Array, residuals: Array) -> Any:
    """Rows by rising x. Of very many, an even selection and those that fit worst, so that no outlier is lost."""
    order = np.argsort(x, kind="stable")
    if len(order) <= _MOST_MARKS:
        return order
    kept = np.zeros(len(order), bool)
    kept[np.linspace(0, len(order) - 1, _MOST_MARKS).astype(int)] = True
    kept[np.argsort(abs(residuals[order]))[-_MOST_MARKS // 100 :]] = True
    return order[kept]


def _errors(fit: Fit) -> Blocks:
    rows = estimates(fit)
    words = (
        "Standard errors, estimated from the slopes of the residuals at the answer and from their scatter, "
        f"with {counted(fit.degrees_of_freedom, 'degree')} of freedom."
    )
    if len(rows) > _MOST_ROWS:
        words += f" These are the first {_MOST_ROWS} of {len(rows):,} parameters."
    cells = [[brief(row.name, 60), brief(row.value, 60), row.error] for row in rows[:_MOST_ROWS]]
    remarks = [html.paragraph(brief(remark, 2000)) for remark in fit_remarks(fit)]
    return [
        html.heading("Errors"),
        html.note(words),
        remarks,
        html.table(["parameter", "value", "standard error"], cells),
    ]


def _correlations(fit: Fit) -> Blocks:
    shown = np.flatnonzero(np.isfinite(fit.correlations.diagonal()))
    if len(shown) < 2:
        return []
    words = "Near 1 or −1, the data fix a combination of two parameters much better than either alone."
    if len(shown) > _MOST_CORRELATED:
        strongest = np.sort(abs(fit.correlations[np.ix_(shown, shown)]), axis=1)[:, -2]
        words += f" Of {len(shown):,} parameters, these are the {_MOST_CORRELATED} with the strongest correlations."
        shown = np.sort(shown[np.argsort(-strongest, kind="stable")[:_MOST_CORRELATED]])
    names = [brief(fit.names[k], 16) for k in shown]
    rows = [
        [names[row], *(_tinted(fit.correlations[k, j]) if j < k else "" for j in shown[:-1])]
        for row, k in enumerate(shown)
    ]
    return [html.heading("Correlations"), html.note(words), html.table(["", *names[:-1]], rows[1:])]


def _tinted(correlation: float) -> str:
    colour = f"{BEST if correlation > 0 else BOUND}{round(140 * correlation**2):02x}"
    return html.tinted(f"{correlation:+.2f}", colour)
