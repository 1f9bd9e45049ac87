"""Each parameter against the value, and which of them matter."""

import numpy as np

from lipray.report.drawing import Chart, spread_out, value_range
from lipray.report.importance import Importance, leading
from lipray.report.markup import bars, figure, legend, note, percent, text
from lipray.report.run import Run

_MOST_PANELS, _MOST_BARS = 12, 12


def section(run: Run, importance: Importance) -> str:
    names = leading(run, importance, _MOST_PANELS)
    if np.isfinite(run.values).sum() < 2 or not names:
        return ""
    low, high, log = value_range(run)
    few = len(names) in (1, 2, 4)
    panels, keys = [], []
    for name in names:
        chart, x = Chart(530 if few else 345, 240 if few else 215, bottom=26), spread_out(run, name)
        chart.span("x", run.space.parameters[name])
        chart.limit("y", low, high, log=log)
        keys = chart.trials(run, x, run.values)
        if run.answer is not None and run.result.fun is not None:
            keys.append(chart.answer(x[run.answer], run.result.fun))
        panels.append(figure(text(name, 80), chart.svg(f"The value against {name}")))
    words = f"The value against each parameter; {'higher' if run.maximizing else 'lower'} is better."
    if (count := len(run.space.axis_names)) > 1:
        words += " The other parameters vary too, which spreads the marks."
    if count > len(names):
        ranked = importance.shares or run.result.subspace
        which = f"{len(names)} that seem to matter most" if ranked else f"first {len(names)}"
        words += f" Of {count:,} parameters, these are the {which}."
    return f'{note(words)}<div class="{"pair" if few else "panels"}">{"".join(panels)}</div>{legend(keys)}'


def importance_section(importance: Importance) -> str:
    if not importance.shares:
        return note(f"It cannot be told which parameters matter: {importance.reason}.") if importance.reason else ""
    shares = list(importance.shares.items())
    rows = [(text(name, 60), share, percent(share)) for name, share in shares[:_MOST_BARS]]
    if rest := sum(share for _, share in shares[_MOST_BARS:]):
        rows.append(("<em>all others</em>", rest, percent(rest)))
    words = (
        "Each parameter's share in how much the value varies over the places that were tried, alone or together with "
        f"others. It is estimated from a model that explains {percent(importance.explained)} of the variation in "
        "held-out results. A parameter with a small share may still matter close to the optimum."
    )
    return note(words) + bars(rows)
