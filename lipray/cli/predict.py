"""`lipray predict`: what a point is expected to give."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lipray.cli.console import note
from lipray.cli.options import AsJson, Store

if TYPE_CHECKING:
    from lipray.results.prediction import Prediction
    from lipray.space.space import Space
    from lipray.study.settings import Settings

_WITHIN_NINETY_PERCENT = 1.645  # standard deviations of a normal distribution


def predict(
    store: Store,
    point: Annotated[
        list[str],
        typer.Argument(metavar="NAME=VALUE...", help="A value for each active parameter.", show_default=False),
    ],
    as_json: AsJson = False,
) -> None:
    """Say what a point is expected to give, and how far its result may lie from that."""
    from lipray.results.prediction import Predictions
    from lipray.results.result import summary_of
    from lipray.study.study import load

    summary = summary_of(load(store))
    space = summary.settings.space
    given = _read_point(point, space)
    predictions = Predictions(summary)
    x = predictions.read(given, "The point")
    [prediction] = predictions.at([x])
    if as_json:
        print(json.dumps({"x": space.to_list(x) if space.is_box else x, **asdict(prediction)}, allow_nan=False))
    else:
        print("\n".join(_lines(prediction, summary.settings)))
    if prediction.note:
        note(f"lipray: warning: {prediction.note}")


def _read_point(words: list[str], space: "Space") -> Any:
    from lipray.cli.specs import named, parse_setting
    from lipray.errors import suggestion

    given: dict[str, Any] = {}
    for name, text in (named(word, "A=45") for word in words):
        if name not in space.parameters:
            raise ValueError(f"The study has no parameter {name!r}. {suggestion(name, space.names)}")
        if name in given:
            raise ValueError(f"The point names {name!r} twice. Give one point at a time.")
        given[name] = parse_setting(text, space.parameters[name])
    if not space.is_box:
        return given
    if lacking := [name for name in space.names if name not in given]:
        raise ValueError(f"The point lacks {', '.join(map(repr, lacking))}. Give every parameter a value.")
    return [given[name] for name in space.names]


def _lines(prediction: "Prediction", settings: "Settings") -> list[str]:
    from lipray.cli.listings import fact_lines

    facts = {}
    for name in settings.goal_names or [settings.value_name]:
        figures = (prediction.mean, prediction.sd, prediction.explained)
        mean, sd, explained = (each[name] for each in figures) if settings.several_goals else figures
        reach = _WITHIN_NINETY_PERCENT * sd
        ends = [_possible(end, settings) for end in (mean - reach, mean + reach)]
        low, high, middle, spread = (_rounded(each, sd) for each in (*ends, mean, sd))
        facts[name] = f"{middle} ± {spread}; 9 in 10 from {low} to {high} (estimated; explains {explained:.0%})"
    return fact_lines(facts)


def _possible(value: float, settings: "Settings") -> float:
    lowest = settings.lowest_possible
    return value if lowest is None or settings.aim is not None else settings.sign * max(settings.sign * value, lowest)


def _rounded(number: float, sd: float) -> str:
    """To the second digit of the standard deviation."""
    if not sd:
        return f"{number:.6g}"
    power = int(f"{sd:.1e}".partition("e")[2])
    return f"{round(number, 1 - power) + 0.0:.{max(1 - power, 0)}f}" if -6 < power < 9 else f"{number:.6g}"
