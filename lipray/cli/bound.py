"""`lipray bound`: how much better it can get, given a table of experiments or a store."""

import json
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from lipray.results.result import Result
    from lipray.space.space import Space


def bound(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A table of experiments, or a store.")],
    target: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The table's column of results, or one of a store's goals.")
    ] = None,
    maximize: Annotated[
        bool | None, typer.Option("--maximize/--minimize", help="Which way is better (minimize by default).")
    ] = None,
    param: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=RANGE", help="A column's range, as for run; by default that of its cells. Repeats."),
    ] = None,
    ignore: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="A column that is no parameter. Repeats.")
    ] = None,
    when: Annotated[
        list[str] | None,
        typer.Option(metavar="'NAME: CONDITION'", help="When a column is active; by default as its empty cells imply."),
    ] = None,
    default: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="What a column's empty cells stand for. Repeats.")
    ] = None,
    law: Annotated[
        str,
        typer.Option(metavar="NAME", help="linear, exponential, logarithmic, power, lipschitz or working-hotelling."),
    ] = "auto",
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Estimate how much better the result can get, and where to try next."""
    from lipray.cli.experiments import TableOptions, read_experiments

    options = TableOptions(target, param or [], ignore or [], when or [], default or [])
    experiments = read_experiments(file, maximize, options)
    figures = experiments.figures(law)
    print(json.dumps(figures, allow_nan=False) if as_json else _in_words(figures, experiments.result))


def _in_words(figures: dict[str, Any], result: "Result") -> str:
    from lipray.results.digits import digits_among
    from lipray.results.result import summary_of
    from lipray.results.wording import bound_figure, gap_text

    gap = result.gap
    space = summary_of(result).settings.space
    digits = digits_among(trial.value for trial in result.trials)
    lines = {"best": f"{figures['best']:.{digits}g} at {_point(figures['x'], space)}"}
    if gap is None:
        lines["gap"] = f"none: {figures['reason']}"
    else:
        strength = "estimated, not proved" if gap.kind == "estimated" else "certified"
        maximizing = figures["direction"] == "maximize"
        figure = bound_figure(gap, -1 if maximizing else 1, digits=digits)
        lines["bound"] = f"{figure}: the optimum is not {'above' if maximizing else 'below'} this ({strength})"
        lines["gap"] = gap_text(gap)
    lines["held"] = f"at {figures['coverage']:.0%} of the rows kept out of the fit ({figures['law']} bound on each row)"
    lines["try next"] = "no untried point was found" if figures["next"] is None else _point(figures["next"], space)
    lines["rows"] = str(figures["rows"])
    return "\n".join(f"{label:<9} {text}" for label, text in lines.items())


def _point(x: dict[str, Any] | list[float], space: "Space") -> str:
    from lipray.results.digits import parameter_text

    named = x if isinstance(x, dict) else dict(zip(space.names, x, strict=True))
    return ", ".join(
        f"{name}={repr(v) if isinstance(v, str) else parameter_text(space.parameters[name], v)}"
        for name, v in named.items()
    )
